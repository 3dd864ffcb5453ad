//! Adding arenas, and giving their free space back.

use core::fmt;
use core::ops::{Range, RangeInclusive};
use core::sync::atomic::Ordering::{Relaxed, Release};

use super::address_map::TablePages;
use super::arena::{Arena, MAX_SPAN_BYTES};
use super::{ArenaRef, Arenas, Grain, Manager, Owner, Want, bytes_of, units_of};
use crate::bits::ones;
use crate::heap::{PAGE_BYTES, Source, addresses, slice};
use crate::{NodeId, Platform};

const MAX_ARENA_BYTES: usize = 1 << 30;
/// Smaller arenas from a source are fine. Slabs of several classes would soon use one up.
const LEAST_COARSE_BYTES: usize = 1 << 20;
/// The same for a seed, which may be all that the heap ever has.
const LEAST_COARSE_SEED_BYTES: usize = 2 << 20;

/// Why an arena could not be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GrowError {
    /// The source has no such block, or no room for its bookkeeping.
    OutOfMemory,
    /// A seed is smaller than 4 KiB, or an arena is no power of two from 4 KiB to 1 GiB.
    BadSize,
    /// The heap has a seed already.
    AlreadySeeded,
}

impl fmt::Display for GrowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "no free block of that size",
            Self::BadSize => {
                "a seed needs 4 KiB or more, and an arena a power of two from 4 KiB to 1 GiB"
            }
            Self::AlreadySeeded => "the heap has a seed already",
        })
    }
}

impl core::error::Error for GrowError {}

impl<P: Platform, S: Source> Arenas<P, S> {
    fn take_bookkeeping(&self, bytes: usize) -> Option<Range<usize>> {
        let bytes = bytes.next_multiple_of(PAGE_BYTES);
        let start = self.source.take_bookkeeping(bytes)?.expose_provenance().get();
        self.bookkeeping_bytes.fetch_add(bytes, Relaxed);
        Some(start..start + bytes)
    }

    fn give_back_bookkeeping(&self, memory: Range<usize>) {
        self.bookkeeping_bytes.fetch_sub(memory.len(), Relaxed);
        self.give_back(memory);
    }

    /// Callers pass only what came from the source and has just left the last table that knew it.
    fn give_back(&self, memory: Range<usize>) {
        // SAFETY: so nothing can reach it any more.
        unsafe { self.source.give_back(slice(memory)) };
    }
}

impl<P: Platform, S: Source> TablePages for &Arenas<P, S> {
    fn take_table(&mut self) -> Option<usize> {
        self.take_bookkeeping(PAGE_BYTES).map(|page| page.start)
    }

    fn give_back_table(&mut self, page: usize) {
        self.give_back_bookkeeping(page..page + PAGE_BYTES);
    }
}

impl<P: Platform, S: Source> Manager<'_, P, S> {
    #[cold]
    pub(super) fn seed_pending_region(&mut self) {
        if let Some(region) = self.directory.pending_region.take() {
            let start = region.0.cast::<u8>().expose_provenance();
            // SAFETY: whoever made the heap gave it the region. If that is too small, the heap
            // stays empty and every request fails, which is all that a `const` can report.
            let _ = unsafe { self.seed(start..start + region.0.len()) };
        }
    }

    /// # Safety
    ///
    /// `region` is writable and the heap's for ever.
    pub(in crate::heap) unsafe fn seed(&mut self, region: Range<usize>) -> Result<(), GrowError> {
        if self.arenas.seed().is_some() {
            return Err(GrowError::AlreadySeeded);
        }
        if region.len() < PAGE_BYTES {
            return Err(GrowError::BadSize);
        }
        let grain =
            if region.len() < LEAST_COARSE_SEED_BYTES { Grain::Fine } else { Grain::Coarse };
        let unit = 1 << grain.shift();
        let start = region.start.next_multiple_of(unit);
        let mut span = start..(region.end / unit * unit).min(start.saturating_add(MAX_SPAN_BYTES));
        let bookkeeping_bytes = Arena::bookkeeping_bytes(&span, grain);
        let bookkeeping = self.arenas.take_bookkeeping(bookkeeping_bytes).unwrap_or_else(|| {
            let tail = region.end - bookkeeping_bytes..region.end;
            span.end = span.end.min(tail.start / unit * unit);
            tail
        });
        let node = self
            .arenas
            .source
            .nodes_by_distance(P::node())
            .first()
            .copied()
            .unwrap_or(NodeId::FIRST);
        // SAFETY: the bookkeeping was measured for a span at least this long, and is never freed.
        let arena =
            unsafe { Arena::create(&span, grain, self.directory.next_id, node, bookkeeping) };
        self.arenas.seed.store(arena.to_bits(), Release);
        self.enlist(arena);
        Ok(())
    }

    /// Adds exactly `bytes`.
    pub(in crate::heap) fn grow_by(&mut self, bytes: usize, node: NodeId) -> Result<(), GrowError> {
        if !bytes.is_power_of_two() || !(PAGE_BYTES..=MAX_ARENA_BYTES).contains(&bytes) {
            return Err(GrowError::BadSize);
        }
        self.grow(bytes..=bytes, node).ok_or(GrowError::OutOfMemory)
    }

    /// Adds the largest block that the source has, if that can hold `want`.
    #[cold]
    pub(in crate::heap) fn grow_for(&mut self, want: Want, node: NodeId) -> Option<()> {
        self.grow(1usize.checked_shl(want.order())?.max(PAGE_BYTES)..=MAX_ARENA_BYTES, node)
    }

    fn grow(&mut self, mut bytes: RangeInclusive<usize>, node: NodeId) -> Option<()> {
        while !bytes.is_empty() {
            let block = addresses(self.arenas.source.take_arena(bytes.clone(), node)?);
            if let Some(Owner::Arena(arena)) = self.arenas.owner_of(block.start) {
                self.trace_part("regain", arena, &block);
                self.stock(arena, block);
                return Some(());
            }
            if self.add_arena(&block, node).is_some() {
                return Some(());
            }
            // The block may have been all that was left. Half of it leaves room for bookkeeping.
            self.arenas.give_back(block.clone());
            bytes = *bytes.start()..=block.len() / 2;
        }
        None
    }

    fn add_arena(&mut self, span: &Range<usize>, node: NodeId) -> Option<()> {
        let grain = if span.len() < LEAST_COARSE_BYTES { Grain::Fine } else { Grain::Coarse };
        let bookkeeping = self.arenas.take_bookkeeping(Arena::bookkeeping_bytes(span, grain))?;
        // SAFETY: it was measured for this span, and goes back only with the arena.
        let arena = unsafe {
            Arena::create(span, grain, self.directory.next_id, node, bookkeeping.clone())
        };
        let entered =
            self.arenas.map.insert(span.start, span.len(), Owner::Arena(arena), &mut self.arenas);
        match entered {
            Some(()) => self.enlist(arena),
            None => self.arenas.give_back_bookkeeping(bookkeeping),
        }
        entered
    }

    fn enlist(&mut self, arena: ArenaRef) {
        self.directory.next_id += 1;
        self.directory.totals.arenas += 1;
        self.rack(arena.node, arena.grain).put(arena, 0);
        self.trace_arena("add", arena);
        self.stock(arena, arena.span.clone());
    }

    fn stock(&mut self, arena: ArenaRef, memory: Range<usize>) {
        let mut state = arena.state.borrow_mut();
        state.buddy.free_range(units_of(&memory, arena.grain), self.watch(arena));
        state.owned_bytes += memory.len();
        drop(state);
        self.arenas.owned_bytes.fetch_add(memory.len(), Relaxed);
        self.reshelve(arena);
    }

    /// Gives back the free blocks of `least_bytes` or more, on one node or on all.
    #[cold]
    pub(in crate::heap) fn trim(&mut self, only: Option<NodeId>, least_bytes: usize) {
        let least_shelf = least_bytes.ilog2();
        for node in NodeId::all().filter(|&node| only.is_none_or(|only| node == only)) {
            for grain in [Grain::Fine, Grain::Coarse] {
                for shelf in ones(self.rack(node, grain).stocked >> least_shelf << least_shelf) {
                    for arena in self.rack(node, grain).shelves[shelf as usize].iter() {
                        self.trim_arena(arena, least_shelf);
                    }
                }
            }
        }
        self.directory.peak_used_bytes = self.directory.totals.used_bytes;
    }

    fn trim_arena(&mut self, arena: ArenaRef, least_shelf: u32) {
        if Some(arena) == self.arenas.seed() {
            return;
        }
        let mut state = arena.state.borrow_mut();
        let is_empty = state.used_bytes == 0;
        let least_order = if is_empty { 0 } else { least_shelf - arena.grain.shift() };
        let mut next = 0;
        while let Some(block) = state.buddy.next_free(next, least_order) {
            next = block.end();
            let memory = bytes_of(block.units(), arena.grain);
            if !(is_empty || S::TAKES_PARTS_BACK) {
                // SAFETY: the block is free, and stays so while we hold the lock.
                unsafe { self.arenas.source.purge(slice(memory)) };
                continue;
            }
            state.buddy.take_range(block.units(), ());
            state.owned_bytes -= memory.len();
            self.arenas.owned_bytes.fetch_sub(memory.len(), Relaxed);
            self.trace_part("return", arena, &memory);
            self.arenas.give_back(memory);
        }
        drop(state);
        if is_empty { self.remove_arena(arena) } else { self.reshelve(arena) }
    }

    fn remove_arena(&mut self, arena: ArenaRef) {
        self.trace_part("remove", arena, &arena.span);
        self.directory.totals.arenas -= 1;
        self.rack(arena.node, arena.grain).take_down(arena);
        self.arenas.map.remove(arena.span.start, arena.span.len(), &mut self.arenas);
        self.arenas.give_back_bookkeeping(arena.bookkeeping.clone());
    }
}
