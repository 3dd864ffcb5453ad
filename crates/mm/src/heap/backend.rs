//! The slow paths: what a call tries, in order, once the CPU's cache cannot serve it.

use core::alloc::Layout;
use core::ops::Range;

use super::arenas::Arenas;
use super::batch::Spill;
use super::caches::{Caches, Chore, MORE_SEATS_BYTES, SEAT_BYTES};
use super::classes::{Class, MAX_CLASS_BYTES, exact, rounded};
use super::mappings::Mappings;
use super::store::{Locked, State, Store};
use super::{NotAllocated, PAGE_BYTES, Source, UNIT_BYTES, pointer};
use crate::{CpuId, NodeId, Platform};

#[repr(C)]
pub(super) struct Backend<P, S> {
    pub(super) caches: Caches<P>,
    pub(super) mappings: Mappings<P>,
    pub(super) store: Store<P, S>,
}

/// How hard a request is tried.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Through the cache, and rounded up to its class if memory is plentiful.
    Usual,
    /// At its exact size, and with no thought for the caches.
    Utmost,
}

impl<P: Platform, S: Source> Backend<P, S> {
    pub(super) const fn new(source: S, region: Option<*mut [u8]>) -> Self {
        Self { caches: Caches::new(), mappings: Mappings::new(), store: Store::new(source, region) }
    }

    /// Its steps cost more and more, and after the last no gap holds the request.
    pub(super) fn allocate(&self, layout: Layout) -> Option<usize> {
        if let address @ Some(_) = self.allocate_or_map(layout) {
            return address;
        }
        // The pause keeps other CPUs from caching again what we bring together.
        let _pause = self.caches.pauses.begin();
        self.flush();
        if let address @ Some(_) = self.allocate_in_arenas(layout, Effort::Utmost) {
            return address;
        }
        if let address @ Some(_) = self.store.search_runs(exact(layout.size()), layout.align()) {
            self.finish(self.store.lock(), Effort::Utmost);
            return address;
        }
        if !S::GROWS {
            return None;
        }
        // Free pages of different arenas can merge only in the source.
        self.store.trim(None);
        if let address @ Some(_) = self.allocate_in_arenas(layout, Effort::Utmost) {
            return address;
        }
        // That attempt may have taken the very frames that a mapping needs.
        self.store.trim(None);
        self.map(layout, Effort::Utmost)
    }

    fn allocate_or_map(&self, layout: Layout) -> Option<usize> {
        let effort = Effort::Usual;
        if layout.size() > S::MAPPING_THRESHOLD {
            return self.map(layout, effort).or_else(|| self.allocate_in_arenas(layout, effort));
        }
        self.allocate_in_arenas(layout, effort).or_else(|| self.map(layout, effort))
    }

    fn allocate_in_arenas(&self, layout: Layout, effort: Effort) -> Option<usize> {
        for &node in self.store.nodes() {
            if let address @ Some(_) = self.allocate_on(node, layout, effort) {
                return address;
            }
        }
        None
    }

    /// Serves a request from one node, where it claims and takes more memory for as long as it can.
    fn allocate_on(&self, node: NodeId, layout: Layout, effort: Effort) -> Option<usize> {
        let align = layout.align();
        loop {
            let mut state = self.store.lock();
            let bytes = block_bytes(&state, layout.size(), effort);
            let mut address = None;
            if effort == Effort::Usual && self.store.is_local(node) {
                address = self.refill(&mut state.arenas, node, bytes, align);
            }
            if address.is_none() {
                address = state.arenas.allocate(bytes, align, node);
            }
            if address.is_none() {
                let run = self.store.extend(&mut state, node, bytes.max(align))?;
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
        arenas: &mut Arenas<S>,
        node: NodeId,
        bytes: usize,
        align: usize,
    ) -> Option<usize> {
        self.caches.refill_and_pop(Class::exactly(bytes)?, align, |batch| {
            arenas.allocate_batch(bytes, align, node, batch);
        })
    }

    fn map(&self, layout: Layout, effort: Effort) -> Option<usize> {
        let is_worth_a_page = layout.size() >= PAGE_BYTES || layout.align() > PAGE_BYTES;
        if S::GROWS && is_worth_a_page {
            self.mappings.map(&self.store.supply, layout, effort == Effort::Utmost)
        } else {
            None
        }
    }

    /// Frees a block into this CPU's cache if it suits that, and otherwise where it came from.
    pub(super) fn free(&self, address: usize) -> Result<(), NotAllocated> {
        let mut state = self.store.lock();
        let Some(block) = state.arenas.block_at(address) else {
            drop(state);
            return self.unmap(address);
        };
        let mut cached = None;
        if self.store.is_local(block.arena.node)
            && let Some(class) = Class::exactly(block.memory.len())
        {
            if S::GROWS {
                self.caches.set_home(block.arena.span());
            }
            cached = self.caches.spill_and_push(class, address, |oldest| {
                self.free_batch(&mut state.arenas, oldest);
            });
        }
        if cached.is_none() {
            state.arenas.free(block);
        }
        self.finish(state, Effort::Usual);
        Ok(())
    }

    /// Frees some of the blocks that are leaving a cache: as many as is quick, and at least one.
    fn free_batch(&self, arenas: &mut Arenas<S>, addresses: &mut Spill<'_>) {
        if let Err(stray) = arenas.free_batch(addresses) {
            self.unmap(stray).unwrap_or_else(|error| error.panic());
        }
    }

    fn unmap(&self, address: usize) -> Result<(), NotAllocated> {
        let mapping = self.mapping_at(address).ok_or(NotAllocated(address))?;
        self.mappings.unmap(&self.store.supply, mapping);
        Ok(())
    }

    /// Resizes a block where it is, or a direct mapping by remapping it. The utmost effort is for when
    /// there is nowhere to move it to: then it may also slide down, with its first `kept_bytes`.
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
            } else if new.size() > S::MAPPING_THRESHOLD && effort == Effort::Usual {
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
            if effort == Effort::Usual || start < arena.start_of_run_at(address) {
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
        match effort {
            Effort::Usual if new.size() <= MAX_CLASS_BYTES => None,
            Effort::Usual => self.mappings.remap(supply, mapping, new),
            Effort::Utmost => {
                self.mappings.remap(supply, mapping, new).or(is_enough.then_some(address))
            }
        }
    }

    /// Ends every call that has changed the arenas: lets go of the lock, then sees to what the change
    /// has made due.
    #[inline(never)]
    fn finish(&self, mut state: Locked<'_, P, S>, effort: Effort) {
        self.caches.note_odd_blocks(state.arenas.odd_blocks != 0);
        if effort == Effort::Utmost {
            return;
        }
        let wants_trim = S::GROWS && state.has_fallen_for(&self.store.supply.source);
        let chore = self.caches.review(&state.budget, state.room());
        drop(state);
        match chore {
            Some(Chore::Make(cpu)) => _ = self.make_cache(cpu),
            Some(Chore::Flush(cpu)) => self.flush_cache(cpu),
            Some(Chore::FlushAll) => self.flush(),
            None => {}
        }
        if wants_trim {
            self.store.trim(None);
        }
    }

    /// Makes `cpu` a cache, if it has none and the budget has room for one.
    #[cold]
    pub(super) fn make_cache(&self, cpu: CpuId) -> Option<()> {
        if !self.caches.is_open(cpu) {
            // A thief may have had to leave the old one.
            self.flush_cache(cpu);
        }
        let mut state = self.store.lock();
        if self.caches.lacks_seats_for(cpu) {
            let memory = match S::GROWS {
                true => self.store.supply.take_bookkeeping(MORE_SEATS_BYTES)?,
                false => state.arenas.regions.take_lobby(2 * SEAT_BYTES)?,
            };
            // SAFETY: neither is ever given back, and the lock keeps others from adding seats.
            unsafe { self.caches.add_seats(memory) };
        }
        let room = state.room();
        let plan = self.caches.plan(&mut state.budget, room, cpu)?;
        drop(state);
        let (nodes, layout) =
            (self.store.nodes(), Layout::from_size_align(plan.block_bytes(), UNIT_BYTES));
        let block = self.allocate_on(*nodes.first()?, layout.ok()?, Effort::Utmost)?;
        let mut state = self.store.lock();
        // SAFETY: the block is new, and has the planned size.
        let is_installed =
            unsafe { self.caches.install(&mut state.budget, plan, block, nodes.len() == 1) };
        drop(state);
        if is_installed { Some(()) } else { self.free(block).ok() }
    }

    /// Frees every CPU's cached blocks and the caches themselves, then joins the regions that were
    /// waiting for room.
    #[cold]
    pub(super) fn flush(&self) {
        let _pause = self.caches.pauses.begin();
        // Whoever has not seen the pause has made its cache by the time we get the lock.
        drop(self.store.lock());
        for cpu in self.caches.cpus() {
            self.flush_cache(cpu);
        }
        self.store.join_regions(0..usize::MAX);
    }

    pub(super) fn flush_cache(&self, cpu: CpuId) {
        while self.caches.cache_address(cpu).is_some() {
            let State { budget, arenas, .. } = &mut *self.store.lock();
            let free = |blocks: &mut Spill<'_>| self.free_batch(arenas, blocks);
            if !self.caches.flush_step(budget, cpu, free) {
                return;
            }
        }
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
        if S::GROWS { self.mappings.starting_at(address) } else { None }
    }
}

fn block_bytes<S: Source>(state: &State<S>, size: usize, effort: Effort) -> usize {
    let is_rounded = effort == Effort::Usual && state.room().allows_rounding();
    if is_rounded { rounded(size) } else { exact(size) }
}
