//! The slow paths: what a call tries, in order, once the CPU's cache cannot serve it.

use core::alloc::Layout;
use core::ops::Range;

use super::arenas::Arenas;
use super::batch::{Move, Spill};
use super::caches::{Caches, HAS_SHELVES};
use super::classes::{Class, MAX_CLASS_BYTES, MAX_EXACT_BYTES, exact, rounded};
use super::depot;
use super::lanes::{self, Lanes};
use super::mappings::Mappings;
use super::store::{Glimpse, State, Store};
use super::upkeep::Payer;
use super::{NotAllocated, PAGE_BYTES, Source, UNIT_BYTES, pointer};
use crate::pages::Stage;
use crate::{NodeId, Platform};

#[repr(C)]
pub(super) struct Backend<P, S> {
    pub(super) caches: Caches<P>,
    pub(super) mappings: Mappings<P>,
    pub(super) store: Store<P, S>,
}

/// How hard an attempt at a request tries. They come in this order.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Through the cache, and with what the source has at hand.
    Usual,
    /// In any gap that holds the exact size, before the source's slow path.
    Exact,
    /// After a step of the source's slow path, if it has one.
    InTurn(Stage),
    /// With all that the heap can bring together by itself.
    Utmost,
}

impl Effort {
    /// Whether memory is so short that no block is rounded up to its class, and any may be moved or mapped.
    pub(super) fn is_desperate(self) -> bool {
        !matches!(self, Self::Usual | Self::Exact | Self::InTurn(Stage::Early))
    }
}

impl<P: Platform, S: Source> Backend<P, S> {
    pub(super) const fn new(source: S, region: Option<*mut [u8]>) -> Self {
        Self { caches: Caches::new(), mappings: Mappings::new(), store: Store::new(source, region) }
    }

    pub(super) fn allocate(&self, layout: Layout, effort: Effort) -> Option<usize> {
        match effort {
            Effort::Utmost => self.allocate_at_last(layout),
            Effort::Exact if S::GROWS => self.allocate_in_gap(layout),
            _ if S::GROWS && effort.is_desperate() => self.allocate_or_map(layout, effort),
            _ if layout.size() > S::MAPPING_THRESHOLD => self.map(layout, effort),
            _ => self.allocate_in_arenas(layout, effort),
        }
    }

    /// Only for a request that the nearest node could not serve though nobody had the turn.
    fn allocate_in_gap(&self, layout: Layout) -> Option<usize> {
        self.store.past_turns(Effort::Exact)?;
        let node = self.store.nodes().first().filter(|_| layout.size() <= S::MAPPING_THRESHOLD)?;
        let (bytes, mut state) = (exact(layout.size()), self.store.lock());
        let mut address = state.arenas.allocate(bytes, layout.align(), *node);
        if address.is_none() && layout.align() > UNIT_BYTES && self.store.nodes().len() == 1 {
            drop(state);
            address = self.store.search_runs(bytes, layout.align());
            state = self.store.lock();
        }
        self.finish(state, Effort::Exact);
        address
    }

    /// After these steps, no gap holds the request.
    fn allocate_at_last(&self, layout: Layout) -> Option<usize> {
        // The pause keeps other CPUs from caching again what we bring together.
        let _pause = self.caches.pauses.begin();
        let mut payer = Payer { bytes: exact(layout.size()), align: layout.align(), address: None };
        self.flush_for(Some(&mut payer));
        let Payer { bytes, align, address } = payer;
        let address = address
            .or_else(|| self.allocate_in_arenas(layout, Effort::Utmost))
            .or_else(|| self.store.search_runs(bytes, align));
        if address.is_some() {
            self.finish(self.store.lock(), Effort::Utmost);
            return address;
        }
        if !self.store.may_grow(Effort::Utmost) {
            return None;
        }
        // Free pages of different arenas can merge only in the source.
        self.store.trim(None);
        let address = self.allocate_or_map(layout, Effort::Utmost);
        if address.is_none() {
            // An arena that was committed in vain may hold all that the source had left.
            self.store.trim(None);
        }
        address
    }

    fn allocate_or_map(&self, layout: Layout, effort: Effort) -> Option<usize> {
        if layout.size() > S::MAPPING_THRESHOLD {
            return self.map(layout, effort).or_else(|| self.allocate_in_arenas(layout, effort));
        }
        if let address @ Some(_) = self.allocate_in_arenas(layout, effort) {
            return address;
        }
        // That may have taken the very frames that a mapping needs.
        self.store.trim(None);
        self.map(layout, effort)
    }

    fn allocate_in_arenas(&self, layout: Layout, effort: Effort) -> Option<usize> {
        for &node in self.store.nodes() {
            if self.store.may_use(node, effort)
                && let address @ Some(_) = self.allocate_on(node, layout, effort)
            {
                return address;
            }
        }
        None
    }

    /// Serves a request from one node, where it claims and takes more memory for as long as it can.
    fn allocate_on(&self, node: NodeId, layout: Layout, effort: Effort) -> Option<usize> {
        let (align, past_turns) = (layout.align(), self.store.past_turns(effort)?);
        let mut has_flushed = false;
        loop {
            let mut state = self.store.lock();
            // Even a turn that is over may have trimmed away what our earlier steps claimed.
            if self.store.past_turns(effort)? != past_turns {
                return None;
            }
            let bytes = block_bytes(&state, layout.size(), effort);
            let lanes = self.store.lanes(&state, node, effort);
            let lane = lanes.choose(&state, bytes, align);
            let mut address = None;
            if effort == Effort::Usual && self.store.is_local(node) {
                address = self.refill(&mut state, &lanes, lane, bytes, align);
            }
            if address.is_none() {
                address = state.arenas.allocate(bytes, align, lane);
            }
            if address.is_none() && !has_flushed && depot::could_spare_growth(&state, node) {
                drop(state);
                self.flush_depot(node);
                has_flushed = true;
                continue;
            }
            if address.is_none() {
                let run = self.store.extend(&mut state, lane, bytes.max(align), effort)?;
                address = state.arenas.allocate_in(run, bytes, align);
            }
            if address.is_some() {
                self.finish(state, effort);
                return address;
            }
        }
    }

    fn refill(
        &self,
        state: &mut State<S>,
        lanes: &Lanes<S>,
        lane: NodeId,
        bytes: usize,
        align: usize,
    ) -> Option<usize> {
        let class = Class::exactly(bytes)?;
        if state.is_roomy() {
            self.caches.deepen_if_shallow(class, Move::Refill);
        }
        self.caches.refill_and_pop(class, align, |batch| {
            if depot::withdraw(state, lanes, class, align, batch).is_none() {
                depot::provide(state, lane, batch.0.len() * bytes);
                state.arenas.allocate_batch(bytes, align, lane, batch);
            }
        })
    }

    fn map(&self, layout: Layout, effort: Effort) -> Option<usize> {
        let is_worth_a_page = layout.size() >= PAGE_BYTES || layout.align() > PAGE_BYTES;
        if !is_worth_a_page || !self.store.may_map(effort) {
            return None;
        }
        self.mappings.map(&self.store.supply, layout, effort)
    }

    /// A block that belongs to no class, from this CPU's shelf.
    #[inline]
    pub(super) fn take_from_shelf(&self, layout: Layout) -> Option<usize> {
        let may_be_there =
            HAS_SHELVES && (MAX_EXACT_BYTES + 1..=S::MAPPING_THRESHOLD).contains(&layout.size());
        if may_be_there {
            self.caches.take_from_shelf(exact(layout.size()), layout.align())
        } else {
            None
        }
    }

    /// Frees a block onto this CPU's stack or shelf without the lock, if it can.
    #[inline]
    pub(super) fn try_to_cache(&self, address: usize) -> Option<()> {
        let is_of_use = HAS_SHELVES || S::GROWS;
        let Glimpse { bytes, arena } =
            if is_of_use { self.store.glimpse(address)? } else { return None };
        // The fast path may only have lacked the block's node, or its true size.
        let is_local = arena.is_some_and(|arena| self.store.is_local(arena.node));
        if let Some(arena) = arena.filter(|_| is_local) {
            self.caches.set_home(arena.span());
        }
        if let Some(class) = Class::exactly(bytes) {
            let pushed = self.caches.push(address, class, is_local);
            // Smaller blocks leave a full stack in batches.
            if pushed.is_some() || bytes < PAGE_BYTES {
                return pushed;
            }
        }
        let left = self.caches.put_on_shelf(address, bytes, is_local)?;
        if left != [None; 2] {
            self.free_to_arenas(left);
        }
        Some(())
    }

    #[inline(never)]
    fn free_to_arenas(&self, addresses: [Option<usize>; 2]) {
        let mut state = self.store.lock();
        for address in addresses.into_iter().flatten() {
            let block =
                state.arenas.block_at(address).unwrap_or_else(|| NotAllocated(address).panic());
            state.arenas.free(block);
        }
        self.finish(state, Effort::Usual);
    }

    /// Frees a block into this CPU's cache if it suits that, and otherwise where it came from.
    pub(super) fn free(&self, address: usize) -> Result<(), NotAllocated> {
        self.follow_predecessor(address);
        let mut state = self.store.lock();
        let Some(block) = state.arenas.block_at(address) else {
            drop(state);
            return self.unmap(address);
        };
        let (lane, mut cached) = (block.arena.node, None);
        // A tray is a block of the arenas, so none is cut during another's turn.
        let may_deposit = self.store.past_turns(Effort::Usual).is_some();
        if self.store.is_local(lane)
            && let Some(class) = Class::exactly(block.memory.len())
        {
            // Otherwise a deeper stack would only keep more pages of a structure that is being freed.
            if depot::passes_batches_on(&state, lane) {
                self.caches.deepen_if_shallow(class, Move::Spill);
            }
            cached = self.caches.spill_and_push(class, address, |batch| {
                if !may_deposit || depot::deposit(&mut state, lane, class, batch).is_none() {
                    self.free_batch(&mut state.arenas, batch);
                }
            });
        }
        if cached.is_none() {
            state.arenas.free(block);
        } else if may_deposit
            && depot::lacks_run(&state, lane)
            && let Some(arena) = state.arenas.pools.unclaimed(lane).next()
        {
            self.store.claim(&mut state.arenas, arena);
        }
        self.finish(state, Effort::Usual);
        Ok(())
    }

    /// A thread that begins by freeing a block is likely to carry on the work of the one that made it.
    #[inline]
    fn follow_predecessor(&self, address: usize) {
        if S::IS_ROOMY
            && !S::TAKES_PARTS_BACK
            && P::cpu().is_none()
            && let Some(arena) = self.store.supply.arena_of(address)
        {
            P::suggest_number(lanes::first_number(arena.node));
        }
    }

    /// Frees some of the blocks that are leaving a cache: as many as is quick, and at least one.
    pub(super) fn free_batch(&self, arenas: &mut Arenas<S>, addresses: &mut Spill<'_>) {
        if let Err(stray) = arenas.free_batch(addresses) {
            self.unmap(stray).unwrap_or_else(|error| error.panic());
        }
    }

    fn unmap(&self, address: usize) -> Result<(), NotAllocated> {
        let mapping = self.mapping_at(address).ok_or(NotAllocated(address))?;
        self.mappings.unmap(&self.store.supply, mapping);
        Ok(())
    }

    /// Resizes a block where it is, or a direct mapping by remapping it. With a desperate effort it may
    /// also slide down, with its first `kept_bytes`.
    ///
    /// # Safety
    ///
    /// The caller owns the block at `address`.
    pub(super) unsafe fn resize(
        &self,
        mut address: usize,
        kept_bytes: usize,
        new: Layout,
        effort: Effort,
    ) -> Option<usize> {
        if HAS_SHELVES
            && new.size() > kept_bytes.max(MAX_CLASS_BYTES)
            && let evicted @ Some(_) = self.caches.note_large_growth()
        {
            self.free_to_arenas([evicted, None]);
        }
        loop {
            let mut state = self.store.lock();
            let Some(block) = state.arenas.block_at(address) else {
                drop(state);
                return self.remap(address, new, effort);
            };
            let (arena, old) = (block.arena, block.memory.clone());
            let mut bytes = block_bytes(&state, new.size(), effort);
            if new.size() <= old.len() {
                bytes = bytes.min(old.len());
            } else if new.size() > S::MAPPING_THRESHOLD && !effort.is_desperate()
                || self.store.past_turns(effort).is_none()
            {
                return None;
            }
            let (end, unclaimed) = (arena.end_of_run_at(old.end), arena.unclaimed());
            if bytes <= end - address {
                state.arenas.resize(block, address..address + bytes);
                self.finish(state, effort);
                return Some(address);
            }
            if unclaimed.start == end && bytes <= unclaimed.end - address {
                self.store.claim(&mut state.arenas, arena)?;
                continue;
            }
            let start = end.checked_sub(bytes)? & !(new.align() - 1);
            if !effort.is_desperate() || start < arena.start_of_run_at(address) {
                return None;
            }
            // It covers both places while it moves. The next turn frees what it has left.
            state.arenas.resize(block, start..old.end.max(start + bytes));
            self.finish(state, effort);
            // SAFETY: both places lie in the caller's block.
            unsafe { pointer(address).copy_to(pointer(start), kept_bytes) };
            address = start;
        }
    }

    fn remap(&self, address: usize, new: Layout, effort: Effort) -> Option<usize> {
        let mapping = self.mapping_at(address)?;
        let (supply, is_enough) = (&self.store.supply, mapping.len() >= new.size());
        if !effort.is_desperate() && new.size() <= MAX_CLASS_BYTES
            || !is_enough && !self.store.may_map(effort)
        {
            return None;
        }
        let is_good_as_it_is = is_enough && effort.is_desperate();
        self.mappings.remap(supply, mapping, new).or(is_good_as_it_is.then_some(address))
    }

    /// Whether the block is a mapping that is better remapped on the slow path than copied now.
    pub(super) fn awaits_turn(&self, address: usize, new: Layout, effort: Effort) -> bool {
        !self.store.may_map(effort)
            && !effort.is_desperate()
            && new.size() > MAX_CLASS_BYTES
            && self.mapping_at(address).is_some()
    }

    /// The memory of the live block or direct mapping at `address`, and its arena's number.
    pub(super) fn locate(&self, address: usize) -> Option<(Range<usize>, Option<u64>)> {
        if let Some(block) = self.store.lock().arenas.block_at(address) {
            return Some((block.memory, Some(block.arena.id)));
        }
        Some((self.mapping_at(address)?, None))
    }

    #[inline]
    pub(super) fn granted_bytes(&self, address: usize) -> Option<usize> {
        match self.store.glimpse(address) {
            Some(block) => Some(block.bytes),
            None => Some(self.locate(address)?.0.len()),
        }
    }

    pub(super) fn mapping_at(&self, address: usize) -> Option<Range<usize>> {
        let may_be_mapping = S::GROWS && address.is_multiple_of(PAGE_BYTES);
        if may_be_mapping { self.mappings.starting_at(address) } else { None }
    }
}

fn block_bytes<S: Source>(state: &State<S>, size: usize, effort: Effort) -> usize {
    let is_rounded = !effort.is_desperate() && state.room().allows_rounding();
    if is_rounded { rounded(size) } else { exact(size) }
}
