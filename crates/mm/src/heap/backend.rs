//! What lies behind the fast path: the caches' dealings with the arenas.
//!
//! An empty magazine is *refilled* from the depot or the arenas, and a full one *spills* to them. A cache
//! is made when its CPU has missed a few dozen times, and is *flushed*, with all that it holds, when it is
//! needed elsewhere or has the wrong size.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::address::{PAGE_BYTES, UNIT_BYTES, pointer};
use super::arenas::Arenas;
use super::budget::Spare;
use super::classes::{Class, Sizes, exact};
use super::depot::{Depot, MOST_BLOCK_BYTES};
use super::errors::NotAllocated;
use super::mappings::Mappings;
use super::policy::Policy;
use super::slots::{FIRST_SLOTS, MORE_SLOTS_BYTES, Slot, Slots};
use super::source::Source;
use super::store::{Locked, Store};
use crate::cache::{Cache, Refill, Spill, Theft};
use crate::{CpuId, NodeId, Platform};

/// The most blocks that move under one hold of the lock.
const BATCH_BLOCKS: usize = 64;
/// A refill cuts no more than this.
const REFILL_BYTES: usize = 16 << 10;
/// A CPU's cache is made or reviewed once in this many misses, so one that seldom calls costs nothing.
const MISSES_FOR_A_REVIEW: u8 = 32;

#[repr(C)]
pub(super) struct Backend<P, S, A> {
    pub(super) slots: Slots<P>,
    pub(super) store: Store<P, S, A>,
    pub(super) mappings: Mappings<P>,
}

/// The request that a flush is for. What each step frees is offered to it before the lock goes.
pub(super) struct Waiter {
    pub(super) bytes: usize,
    pub(super) align: usize,
    pub(super) address: Option<usize>,
}

impl<P: Platform, S: Source, A: Policy> Backend<P, S, A> {
    pub(super) const fn new(source: S, policy: A, region: Option<*mut [u8]>) -> Self {
        Self {
            slots: Slots::new(),
            store: Store::new(source, policy, region),
            mappings: Mappings::new(),
        }
    }

    /// Whether such a block is to be aligned to its size, unless it would otherwise fail.
    pub(super) fn is_textbook(bytes: usize) -> bool {
        A::IS_BUDDY && bytes.is_power_of_two()
    }

    /// Whether a cache may take a block of a class's size. A buddy heap's hands out only aligned powers of two.
    #[inline(always)]
    pub(super) fn may_cache(bytes: usize, address: usize) -> bool {
        // With one branch, since sizes often come in no order.
        !A::IS_BUDDY || address & ((bytes - 1) * usize::from(bytes & (bytes - 1) == 0)) == 0
    }

    /// Frees a block into this CPU's cache without the lock, if it can. The block's size is looked up.
    #[inline(always)]
    pub(super) fn try_to_cache(&self, address: usize) -> bool {
        let Some(block) = self.store.find(address) else { return false };
        let Some(class) = Class::exactly(block.bytes) else { return false };
        self.store.is_local(block.node)
            && Self::may_cache(block.bytes, address)
            && self.slots.push(class, address)
    }

    /// Pops a block of `class`, after refilling the magazine if it is empty.
    #[inline]
    pub(super) fn refill(
        &self,
        state: &mut Locked<'_, P, S, A>,
        node: NodeId,
        class: Class,
        align: usize,
    ) -> Option<usize> {
        self.slots.with_magazine(class, |magazine| {
            // Neighbours could not all be aligned, or would take each other's room to grow.
            if class.bytes() & (align - 1) == 0 && class.bytes() <= MOST_BLOCK_BYTES {
                magazine.refill(BATCH_BLOCKS, |batch| Self::fill(state, node, class, align, batch));
            }
            magazine.pop(align - 1)
        })
    }

    fn fill(
        state: &mut Locked<'_, P, S, A>,
        node: NodeId,
        class: Class,
        align: usize,
        batch: &mut Refill<'_>,
    ) {
        if let Some(depot) = state.budget.depot(node)
            && depot.len(class) != 0
        {
            while batch.wanted() != 0
                && let Some(block) = depot.pop(class)
            {
                batch.push(block);
            }
            return;
        }
        let (bytes, wanted) = (class.bytes(), batch.wanted());
        let most = wanted.min(REFILL_BYTES / bytes);
        // One search serves the whole batch.
        if most != 0
            && let Some(mut row) = state.arenas().allocate_row(bytes, align, node, most)
        {
            if let Some(depot) = state.budget.depot(node) {
                depot.missed_bytes = depot.missed_bytes.saturating_add(row.end - row.start);
            }
            while row.start < row.end {
                batch.push(row.start);
                row.start += bytes;
            }
        }
    }

    /// Frees a block into this CPU's cache if it suits that, and otherwise where it came from.
    pub(super) fn free(&self, address: usize) -> Result<(), NotAllocated> {
        let mut state = self.store.lock();
        let Some(block) = state.arenas().block_at(address) else {
            drop(state);
            return self.unmap(address);
        };
        let (node, class) = (block.arena.node, Class::exactly(block.memory.end - address));
        if !class.is_some_and(|class| self.spill_and_push(&mut state, node, class, address)) {
            state.budget.note_freed(block.memory.end - address);
            state.arenas().free(block);
        }
        let wants_trim = S::GROWS && self.has_use_fallen(&mut state, node);
        self.note_miss(state);
        if wants_trim {
            self.shrink();
        }
        Ok(())
    }

    /// Returns whether this CPU's cache took the block.
    #[inline]
    fn spill_and_push(
        &self,
        state: &mut Locked<'_, P, S, A>,
        node: NodeId,
        class: Class,
        address: usize,
    ) -> bool {
        if !self.store.is_local(node) || !Self::may_cache(class.bytes(), address) {
            return false;
        }
        let pushed = self.slots.with_magazine(class, |magazine| {
            magazine.spill(BATCH_BLOCKS, |mut batch| self.deposit(state, node, class, &mut batch));
            magazine.push(address).then_some(())
        });
        pushed.is_some()
    }

    fn has_use_fallen(&self, state: &mut Locked<'_, P, S, A>, node: NodeId) -> bool {
        let (used_bytes, arenas) = (state.set.used_bytes, state.arenas());
        let Some((_, mut lists)) = arenas.set.node(node, arenas.directory) else { return false };
        let idle_bytes = lists.idle_bytes();
        let has_fallen =
            idle_bytes != 0 && self.store.supply.source.wants_trim(idle_bytes, used_bytes);
        if has_fallen {
            lists.set_idle_bytes(0);
        }
        has_fallen
    }

    /// Puts a spilled batch in the depot, where another makes way if need be, or else frees it.
    fn deposit(
        &self,
        state: &mut Locked<'_, P, S, A>,
        node: NodeId,
        class: Class,
        batch: &mut Spill<'_>,
    ) {
        let limit_bytes = self.spare(state).depot_bytes(self.store.nodes().len());
        let is_wanted = class.bytes() <= MOST_BLOCK_BYTES && !self.slots.pauses.any();
        let Some(depot) = state.budget.depot(node).filter(|_| is_wanted) else {
            return self.free_all(&mut state.arenas(), batch);
        };
        for block in batch {
            // SAFETY: it was in a magazine of that class.
            unsafe { depot.push(class, block) };
        }
        if depot.bytes > limit_bytes.min(depot.missed_bytes) {
            self.shrink_depot(state, node);
        } else {
            self.reward(state);
        }
    }

    /// For a miss that a deeper magazine could have spared.
    #[inline]
    pub(super) fn reward(&self, state: &Locked<'_, P, S, A>) {
        if matches!(self.spare(state), Spare::Allowed { .. })
            && let Some(slot) = self.slots.own()
        {
            state.budget.reward(slot);
        }
    }

    /// Starts over after a fall in use. Each cached block may keep several pages from going back.
    #[cold]
    fn shrink(&self) {
        if let Some(cpu) = self.slots.own_number()
            && let Some(slot) = self.slots.get(cpu.index())
        {
            slot.earned_bytes.store(0, Relaxed);
            self.flush_cache(cpu, None);
        }
        self.flush_depots(None, None);
        self.store.trim(None);
    }

    /// Frees a batch of `node`'s depot, and returns whether it had one.
    fn shrink_depot(&self, state: &mut Locked<'_, P, S, A>, node: NodeId) -> bool {
        let (budget, mut arenas) = state.budget_and_arenas();
        let Some(depot) = budget.depot(node) else { return false };
        let Some(class) = depot.next_to_give_way() else { return false };
        self.free_all(
            &mut arenas,
            &mut core::iter::from_fn(|| depot.pop(class)).take(BATCH_BLOCKS),
        );
        true
    }

    /// Frees blocks that leave a cache. A direct mapping that has shrunk may be among them.
    fn free_all(&self, arenas: &mut Arenas<'_, A>, blocks: &mut dyn Iterator<Item = usize>) {
        arenas.free_all(blocks, &|stray| self.unmap(stray).unwrap_or_else(|error| error.panic()));
    }

    fn unmap(&self, address: usize) -> Result<(), NotAllocated> {
        let mapping = self.mapping_at(address).ok_or(NotAllocated(address))?;
        self.mappings.unmap(&self.store.supply, mapping);
        Ok(())
    }

    #[inline]
    pub(super) fn spare(&self, state: &Locked<'_, P, S, A>) -> Spare {
        if S::GROWS && self.store.pages().is_none() {
            return Spare::Allowed { bytes: S::FIRST_GROWTH_BYTES };
        }
        let (owned_bytes, used_bytes) = (state.set.owned_bytes, state.set.used_bytes);
        Spare::Known {
            bytes: (owned_bytes - used_bytes).saturating_add(state.budget.source_bytes),
            used_bytes,
        }
    }

    /// The same after a new look at the page allocator, which reads counters that other CPUs write.
    fn spare_now(&self, state: &mut Locked<'_, P, S, A>) -> Spare {
        if let Some(pages) = self.store.pages() {
            state.budget.source_bytes = pages.spare_bytes();
        }
        self.spare(state)
    }

    /// Ends a call that took the lock in the ordinary way. Now and then, it sees to the caller's cache.
    #[inline]
    pub(super) fn note_miss(&self, state: Locked<'_, P, S, A>) {
        if let Some(cpu) = self.slots.own_number()
            && self.slots.count_miss(cpu).is_multiple_of(MISSES_FOR_A_REVIEW)
        {
            drop(state);
            self.review(cpu);
        }
    }

    /// Gives `cpu` a cache that suits what is spare now, and holds its node's depot to the same.
    #[cold]
    pub(super) fn review(&self, cpu: CpuId) {
        let Some(&node) = self.store.nodes().first() else { return };
        let mut state = self.store.lock();
        let spare = self.spare_now(&mut state);
        let limit_bytes = spare.depot_bytes(self.store.nodes().len());
        let depot_bytes = state.budget.depot(node).map(|depot| depot.bytes);
        let depot_suits = depot_bytes.is_some_and(|bytes| bytes / 2 <= limit_bytes);
        let suits = self.slots.get(cpu.index()).is_some_and(|slot| {
            let budget = &state.budget;
            slot.is_open() && !budget.is_too_large(spare, slot) && !budget.is_too_small(spare, slot)
        });
        drop(state);
        if !depot_suits && depot_bytes.is_some() {
            self.flush_depots(Some(node), None);
        }
        if !suits {
            self.flush_cache(cpu, None);
        }
        if !suits || !depot_suits {
            self.make_cache(cpu, node);
        }
    }

    /// Makes `cpu` a cache and `node` a depot, where they have none.
    fn make_cache(&self, cpu: CpuId, node: NodeId) -> Option<()> {
        // Each is cut and installed under one hold of the lock, so that a flush can always reach it.
        let state = &mut self.store.lock();
        if cfg!(feature = "checked") || self.slots.pauses.any() || self.store.is_turn_taken() {
            return None;
        }
        self.slots.note_nodes(self.store.nodes().len());
        let slot = self.provide_slot(state, cpu)?;
        if slot.cache_address().is_none() {
            let quota_bytes = self
                .spare(state)
                .quota_bytes(state.budget.caches + 1, slot.earned_bytes.load(Relaxed));
            let (own_bytes, item_bytes) = Cache::<Sizes>::measure(quota_bytes);
            let block = self.cut_or_grow(state, exact(own_bytes), UNIT_BYTES, node, S::GROWS)??;
            // SAFETY: the block is new, and is freed only once it has left the slot.
            slot.install(unsafe { Cache::create(pointer(block).cast(), quota_bytes) }, quota_bytes);
            state.budget.caches += 1;
            state.budget.capacity_bytes += exact(own_bytes) + item_bytes;
        }
        if state.budget.depot(node).is_none() {
            let block =
                self.cut_or_grow(state, exact(size_of::<Depot>()), UNIT_BYTES, node, S::GROWS)??;
            // SAFETY: likewise.
            unsafe { state.budget.set_depot(node, Some(Depot::create(block))) };
        }
        Some(())
    }

    /// Cuts a block, after growing if need be. `Some(None)` is growth that was not yet enough.
    #[inline]
    pub(super) fn cut_or_grow(
        &self,
        state: &mut Locked<'_, P, S, A>,
        bytes: usize,
        align: usize,
        node: NodeId,
        may_grow: bool,
    ) -> Option<Option<usize>> {
        let arenas = &mut state.arenas();
        if let address @ Some(_) = arenas.allocate(bytes, align, node) {
            return Some(address);
        }
        if !may_grow {
            return None;
        }
        self.store.supply.grow_for(arenas, bytes, align, node)?;
        Some(arenas.allocate(bytes, align, node))
    }

    /// Slots stay for good, so a page allocator gives them [at the start](Self::add_slots_for) or never.
    fn provide_slot(&self, state: &mut Locked<'_, P, S, A>, cpu: CpuId) -> Option<&Slot> {
        if cpu.index() >= FIRST_SLOTS
            && self.slots.len() == FIRST_SLOTS
            && self.store.pages().is_none()
        {
            let memory = match S::GROWS {
                true => self.store.supply.take_bookkeeping(MORE_SLOTS_BYTES)?,
                false => state.regions.take_reserve(2 * size_of::<Slot>())?,
            };
            // SAFETY: neither is ever given back, and the lock keeps others from adding slots.
            unsafe { self.slots.add_more(memory) };
        }
        self.slots.get(cpu.index())
    }

    pub(super) fn add_slots_for(&self, cpus: usize) {
        let _state = self.store.lock();
        if cpus > FIRST_SLOTS
            && self.slots.len() == FIRST_SLOTS
            && let Some(memory) =
                self.store.supply.take_bookkeeping((cpus - FIRST_SLOTS) * size_of::<Slot>())
        {
            // SAFETY: as in `provide_slot`.
            unsafe { self.slots.add_more(memory) };
        }
    }

    /// Frees every cache and depot with all that they hold, then joins the regions that were waiting for room.
    #[cold]
    pub(super) fn flush(&self, mut waiter: Option<&mut Waiter>) {
        let _pause = self.slots.pauses.begin();
        // Whoever has not seen the pause has made its cache by the time we get the lock.
        drop(self.store.lock());
        self.flush_depots(None, waiter.as_deref_mut());
        for index in 0..self.slots.len() {
            self.flush_cache(CpuId::new(index as u8), waiter.as_deref_mut());
        }
        self.store.join_regions(0..usize::MAX);
    }

    /// Frees the caches that were made in a time of plenty.
    pub(super) fn flush_large_caches(&self) {
        for index in 0..self.slots.len() {
            let Some(slot) = self.slots.get(index).filter(|slot| slot.cache_address().is_some())
            else {
                continue;
            };
            let mut state = self.store.lock();
            let spare = self.spare_now(&mut state);
            if state.budget.is_too_large(spare, slot) {
                drop(state);
                self.flush_cache(CpuId::new(index as u8), None);
            }
        }
    }

    pub(super) fn flush_cache(&self, cpu: CpuId, mut waiter: Option<&mut Waiter>) {
        let Some(slot) = self.slots.get(cpu.index()) else { return };
        let (mut class, mut theft) = (0, Theft::More);
        while theft == Theft::More && slot.cache_address().is_some() {
            let state = &mut self.store.lock();
            if !slot.close::<P>(cpu, P::try_fence_cpu) {
                return;
            }
            theft = slot.steal(&mut class, BATCH_BLOCKS, |_, mut blocks| {
                self.free_all(&mut state.arenas(), &mut blocks)
            });
            if theft == Theft::Complete {
                let (own_bytes, item_bytes) = Cache::<Sizes>::measure(slot.quota_bytes());
                state.budget.caches -= 1;
                state.budget.capacity_bytes -= exact(own_bytes) + item_bytes;
                self.free_all(&mut state.arenas(), &mut Some(slot.uninstall()).into_iter());
            }
            self.offer(state, waiter.as_deref_mut());
        }
    }

    /// Frees the depot of one node or of all.
    #[cold]
    pub(super) fn flush_depots(&self, only: Option<NodeId>, mut waiter: Option<&mut Waiter>) {
        let _pause = self.slots.pauses.begin();
        for node in NodeId::all() {
            let mut has_more =
                only.is_none_or(|only| only == node) && (S::GROWS || node == NodeId::FIRST);
            while has_more {
                let state = &mut self.store.lock();
                has_more = self.shrink_depot(state, node);
                if !has_more {
                    // SAFETY: that leaves the node none.
                    let depot = unsafe { state.budget.set_depot(node, None) };
                    self.free_all(&mut state.arenas(), &mut depot.into_iter());
                }
                self.offer(state, waiter.as_deref_mut());
            }
        }
    }

    fn offer(&self, state: &mut Locked<'_, P, S, A>, waiter: Option<&mut Waiter>) {
        if let Some(Waiter { bytes, align, address: address @ None }) = waiter
            && let Some(&node) = self.store.nodes().first()
        {
            *address = match Self::is_textbook(*bytes) {
                true => state.arenas().allocate(*bytes, *align, node),
                false => state.arenas().allocate_in_long_gap(*bytes, *align, node),
            };
        }
    }

    /// The memory of the live block or direct mapping at `address`, and its arena's number.
    pub(super) fn locate(&self, address: usize) -> Option<(Range<usize>, Option<u64>)> {
        if let Some(block) = self.store.lock().arenas().block_at(address) {
            return Some((block.memory, Some(block.arena.id)));
        }
        Some((self.mapping_at(address)?, None))
    }

    #[inline]
    pub(super) fn granted_bytes(&self, address: usize) -> Option<usize> {
        match self.store.find(address) {
            Some(block) => Some(block.bytes),
            None => Some(self.locate(address)?.0.len()),
        }
    }

    pub(super) fn mapping_at(&self, address: usize) -> Option<Range<usize>> {
        let may_be_mapping = S::GROWS && address.is_multiple_of(PAGE_BYTES);
        if may_be_mapping { self.mappings.starting_at(address) } else { None }
    }
}
