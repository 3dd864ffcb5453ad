//! What lies behind the fast path: the caches' dealings with the depot and the arenas.
//!
//! An empty magazine is *refilled* from the depot or the arenas, and a full one *spills* to them. A cache
//! is made when its CPU has missed a few dozen times, and is *flushed*, with all that it holds, when it is
//! needed elsewhere or has the wrong size.

use super::address::{UNIT_BYTES, pointer};
use super::arenas::Block;
use super::classes::{Class, Sizes, exact};
use super::depot::{Depot, MOST_BLOCK_BYTES};
use super::directory::Found;
use super::errors::NotAllocated;
use super::policy::Policy;
use super::quota::Pressure;
use super::slots::{FIRST_SLOTS, MORE_SLOTS_BYTES, Slot, Slots};
use super::source::Source;
use super::store::{Locked, State, Store};
use crate::cache::{Cache, Theft};
use crate::{CpuId, NodeId, Platform};

/// The most blocks that move under one hold of the lock.
const BATCH_BLOCKS: usize = 64;
/// A refill cuts no more than this.
const REFILL_BYTES: usize = 16 << 10;
/// A CPU's cache is made or reviewed once in this many misses, so one that seldom calls costs nothing.
const MISSES_FOR_A_REVIEW: usize = 32;

#[repr(C)]
pub(super) struct Backend<P, S, A: 'static> {
    pub(super) slots: Slots<P>,
    pub(super) store: Store<P, S, A>,
}

impl<P: Platform, S: Source, A: Policy> Backend<P, S, A> {
    /// Whether a cache may take a block of a class's size. A buddy heap's hands out only aligned powers of two.
    #[inline(always)]
    pub(super) fn may_cache(bytes: usize, address: usize) -> bool {
        // With one branch, since sizes often come in no order.
        !A::IS_BUDDY || address & ((bytes - 1) * usize::from(bytes & (bytes - 1) == 0)) == 0
    }

    /// The class that this CPU's cache would keep a block in.
    #[inline(always)]
    pub(super) fn class_of(&self, address: usize, block: &Found) -> Option<Class> {
        let is_local = !S::GROWS || block.node == self.store.local_node();
        if is_local && Self::may_cache(block.bytes, address) {
            Class::exactly(block.bytes)
        } else {
            None
        }
    }

    #[inline]
    pub(super) fn pressure(&self, state: &State<A>) -> Pressure {
        if S::GROWS && self.store.pages().is_none() {
            return Pressure::Unknown { allowed_bytes: S::FIRST_GROWTH_BYTES };
        }
        let free_bytes = state.set.owned_bytes - state.set.used_bytes;
        Pressure::of(free_bytes.saturating_add(state.source_bytes), state.set.used_bytes)
    }

    /// A block of `bytes` on `node`. If its magazine is empty, that is refilled on the way.
    pub(super) fn allocate(
        &self,
        state: &mut State<A>,
        bytes: usize,
        align: usize,
        node: NodeId,
    ) -> Option<usize> {
        let (mut magazine, mut more) = (None, 0);
        if let Some(class) = Class::exactly(bytes)
            && node == self.store.local_node()
            && let Some(own) = self.slots.magazine(class)
        {
            // Neighbours could not all be aligned, or would take each other's room to grow.
            if bytes & (align - 1) == 0 && bytes <= MOST_BLOCK_BYTES {
                more = own.wanted().min(BATCH_BLOCKS);
            }
            if let Some(chain) = state.depot.chain(node, class) {
                while more != 0
                    && let Some(block) = state.depot.pop(chain)
                {
                    own.push(block);
                    more -= 1;
                }
            }
            if let address @ Some(_) = own.pop(align - 1) {
                return address;
            }
            (magazine, more) = (Some(own), more.min(REFILL_BYTES / bytes).saturating_sub(1));
        }
        let fit = self.store.find_or_grow(state, bytes, align, node)?;
        more = self.store.arenas(state).cut(&fit, more)?;
        if let Some(magazine) = &magazine {
            state.depot.missed_bytes = state.depot.missed_bytes.saturating_add((more + 1) * bytes);
            while more != 0 {
                magazine.push(fit.block.start + more * (fit.block.end - fit.block.start));
                more -= 1;
            }
        }
        Some(fit.block.start)
    }

    /// Frees a block into this CPU's cache if it suits that, and otherwise where it came from.
    pub(super) fn free(&self, address: usize) -> Result<(), NotAllocated> {
        let mut state = self.store.lock();
        let Some(block) = self.store.directory.look_up(address) else {
            drop(state);
            return self.store.unmap(address);
        };
        if !self.spill_and_push(&mut state, address, &block) {
            self.store
                .arenas(&mut state)
                .free(Block { arena: block.arena, memory: address..address + block.bytes });
        }
        let wants_trim = S::GROWS && self.has_use_fallen(&mut state, block.node);
        self.end_miss(state);
        if wants_trim {
            self.start_over();
        }
        Ok(())
    }

    /// Returns whether this CPU's cache took the block.
    #[inline]
    fn spill_and_push(&self, state: &mut State<A>, address: usize, block: &Found) -> bool {
        let Some(class) = self.class_of(address, block) else { return false };
        let Some(magazine) = self.slots.magazine(class) else { return false };
        let chain =
            if self.slots.pauses.any() { None } else { state.depot.chain(block.node, class) };
        for oldest in magazine.spill(BATCH_BLOCKS) {
            match chain {
                // SAFETY: it was in a magazine of that class.
                Some(chain) => unsafe { state.depot.push(chain, oldest) },
                None => self.release(state, oldest),
            }
        }
        magazine.close_up();
        magazine.push(address)
    }

    /// Frees a block that the heap has held back. It may be a direct mapping that has shrunk.
    pub(super) fn release(&self, state: &mut State<A>, address: usize) {
        let mut arenas = self.store.arenas(state);
        match arenas.block_at(address) {
            Some(block) => arenas.free(block),
            None => self.store.unmap(address).unwrap_or_else(|error| error.panic()),
        }
    }

    fn has_use_fallen(&self, state: &mut State<A>, node: NodeId) -> bool {
        let (used_bytes, mut arenas) = (state.set.used_bytes, self.store.arenas(state));
        let idle_bytes = &mut arenas.lists(node).heads.idle_bytes;
        let has_fallen = *idle_bytes > 0
            && self.store.supply.source.wants_trim(idle_bytes.cast_unsigned(), used_bytes);
        *idle_bytes = if has_fallen { 0 } else { *idle_bytes };
        has_fallen
    }

    /// After a fall in use. Each cached block may keep several pages from going back.
    #[cold]
    fn start_over(&self) {
        if let Some(cpu) = self.slots.own_number() {
            self.flush_cache(cpu, true);
        }
        self.flush_depot();
        self.store.trim(NodeId::all());
    }

    /// Ends a call that took the lock in the ordinary way. It holds the depot to its limit, and now and
    /// then sees to the caller's cache.
    pub(super) fn end_miss(&self, mut state: Locked<'_, P, A>) {
        if state.depot.bytes != 0
            && state.depot.bytes > self.pressure(&state).depot_bytes().min(state.depot.missed_bytes)
        {
            self.shrink_depot(&mut state);
        }
        if let Some(cpu) = self.slots.own_number()
            && self.slots.count_miss(cpu).is_multiple_of(MISSES_FOR_A_REVIEW)
        {
            drop(state);
            self.review(cpu);
        }
    }

    /// The quota that a slot would get now, after a new look at the page allocator's counters.
    pub(super) fn quota_bytes(&self, state: &mut State<A>, slot: &Slot) -> usize {
        if let Some(pages) = self.store.pages() {
            state.source_bytes = pages.spare_bytes();
        }
        let cpus = state.caches + usize::from(slot.cache_address().is_none());
        self.pressure(state).quota_bytes(cpus, slot.misses())
    }

    /// Gives `cpu` a new cache, unless the one that it has is within a factor of two of its quota.
    #[cold]
    pub(super) fn review(&self, cpu: CpuId) {
        if let Some(slot) = self.slots.get(cpu.index())
            && slot.is_open()
        {
            let (state, has_bytes) = (&mut *self.store.lock(), slot.quota_bytes());
            let due_bytes = self.quota_bytes(state, slot);
            if has_bytes / 2 < due_bytes
                && due_bytes / 2 < has_bytes
                && state.depot.memory().is_some()
            {
                return;
            }
        }
        self.flush_cache(cpu, false);
        self.make_cache(&mut self.store.lock(), cpu);
    }

    /// Makes `cpu` a cache, and opens the depot. Each is cut and installed under one hold of the lock, so
    /// that a flush can always reach it.
    fn make_cache(&self, state: &mut State<A>, cpu: CpuId) -> Option<()> {
        let (node, mut nodes) = (self.store.local_node(), 1);
        if cfg!(feature = "checked") || self.slots.pauses.any() || !self.store.is_open(node, false)
        {
            return None;
        }
        for node in self.store.nodes() {
            nodes = nodes.max(node.index() + 1);
        }
        self.slots.note_nodes(self.store.nodes().len());
        // Slots stay for good, so a page allocator gives them at the start or never.
        if cpu.index() >= FIRST_SLOTS && self.store.pages().is_none() {
            self.add_slots(state, MORE_SLOTS_BYTES);
        }
        let slot = self.slots.get(cpu.index())?;
        if slot.cache_address().is_none() {
            let quota_bytes = self.quota_bytes(state, slot);
            let (own_bytes, item_bytes) = Cache::<Sizes>::measure(quota_bytes);
            let block = self.cut_own(state, own_bytes, node)?;
            // SAFETY: the block is new, and is freed only once it has left the slot.
            slot.install(unsafe { Cache::create(pointer(block).cast(), quota_bytes) }, quota_bytes);
            state.caches += 1;
            state.capacity_bytes += exact(own_bytes) + item_bytes;
        }
        if state.depot.memory().is_none() {
            // SAFETY: the block is new, and is freed only once the depot has been replaced.
            state.depot = unsafe {
                Depot::open(self.cut_own(state, nodes * Depot::NODE_BYTES, node)?, nodes)
            };
            state.capacity_bytes += nodes * Depot::NODE_BYTES + UNIT_BYTES;
        }
        Some(())
    }

    fn cut_own(&self, state: &mut State<A>, bytes: usize, node: NodeId) -> Option<usize> {
        let fit = self.store.find_or_grow(state, exact(bytes), UNIT_BYTES, node);
        self.store.cut(state, &fit)
    }

    /// Gives CPUs beyond the first few their slots: in `bytes` from the source, or in a region's reserve.
    pub(super) fn add_slots(&self, state: &mut State<A>, bytes: usize) -> Option<()> {
        let regions = &mut state.set.regions;
        (self.slots.len() == FIRST_SLOTS).then_some(())?;
        let memory = if S::GROWS {
            self.store.supply.take_bookkeeping(bytes).map(|start| start..start + bytes)?
        } else {
            regions.is_reserve_taken = regions.reserve.len() >= 2 * size_of::<Slot>();
            regions.is_reserve_taken.then_some(regions.reserve.clone())?
        };
        // SAFETY: neither is ever given back, and the lock keeps others from adding slots.
        unsafe { self.slots.add_more(memory) };
        Some(())
    }

    /// One step of a flush: frees a batch of `cpu`'s cache, or at last the cache. It looks from `class` on.
    /// Returns whether it has freed anything.
    pub(super) fn shrink_cache(&self, state: &mut State<A>, cpu: CpuId, class: &mut usize) -> bool {
        let Some(slot) = self.slots.get(cpu.index()) else { return false };
        if !slot.close::<P>(cpu, P::try_fence_cpu) {
            return false;
        }
        match slot.steal(class, BATCH_BLOCKS) {
            Theft::Batch(blocks) => {
                for block in blocks {
                    self.release(state, block);
                }
            }
            Theft::Complete => {
                let (own_bytes, item_bytes) = Cache::<Sizes>::measure(slot.quota_bytes());
                state.caches -= 1;
                state.capacity_bytes -= exact(own_bytes) + item_bytes;
                self.release(state, slot.uninstall());
            }
            Theft::Incomplete => return false,
        }
        true
    }

    /// The same for the depot.
    pub(super) fn shrink_depot(&self, state: &mut State<A>) -> bool {
        let Some(memory) = state.depot.memory() else { return false };
        let Some(chain) = state.depot.next_to_give_way() else {
            state.depot = Depot::closed();
            state.capacity_bytes -= memory.len() + UNIT_BYTES;
            self.release(state, memory.start);
            return true;
        };
        for _ in 0..BATCH_BLOCKS {
            let Some(block) = state.depot.pop(chain) else { break };
            self.release(state, block);
        }
        true
    }

    /// Frees `cpu`'s cache. If it `forgets_misses`, the next one starts small.
    pub(super) fn flush_cache(&self, cpu: CpuId, forgets_misses: bool) {
        let (Some(slot), mut class) = (self.slots.get(cpu.index()), 0) else { return };
        while slot.cache_address().is_some()
            && self.shrink_cache(&mut self.store.lock(), cpu, &mut class)
        {}
        if forgets_misses {
            slot.set_misses(0);
        }
    }

    pub(super) fn flush_depot(&self) {
        let _pause = self.slots.pauses.begin();
        while self.shrink_depot(&mut self.store.lock()) {}
    }

    /// Frees the depot and every cache, then joins the regions that were waiting for room. What each step
    /// frees is offered to `waiter` before the lock goes.
    #[cold]
    pub(super) fn flush(&self, waiter: &mut dyn FnMut(&mut State<A>)) {
        let (_pause, mut cpu, mut class, mut seams) =
            (self.slots.pauses.begin(), 0, 0, 0..usize::MAX);
        #[cfg(feature = "checked")]
        self.shrink_quarantine(self.store.lock(), 0);
        loop {
            let state = &mut *self.store.lock();
            if !self.shrink_depot(state) {
                while cpu < self.slots.len()
                    && !self.shrink_cache(state, CpuId::new(cpu as u8), &mut class)
                {
                    cpu += 1;
                }
                if cpu == self.slots.len() && !self.store.join_step(state, &mut seams) {
                    return;
                }
            }
            waiter(state);
        }
    }

    /// Frees the oldest blocks in quarantine until it holds at most `bytes`, and reports any write to them.
    #[cfg(feature = "checked")]
    pub(super) fn shrink_quarantine<'a>(&'a self, mut state: Locked<'a, P, A>, bytes: usize) {
        while let Some(block) = state.quarantine.pop_beyond(bytes) {
            state.capacity_bytes -= block.memory.len();
            let damage = block.damage_since_freed();
            self.release(&mut state, block.memory.start);
            drop(state);
            block.report_write_after_free(damage);
            state = self.store.lock();
        }
    }
}
