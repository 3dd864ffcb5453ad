//! Cutting blocks and slabs from arenas, and putting them back.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::ops::Range;

use super::{ArenaRef, Grain, Manager, bytes_of, units_of};
use crate::bits::ones;
use crate::buddy::order_for;
use crate::heap::classes::Class;
use crate::heap::{PAGE_BYTES, Source};
use crate::trace::{Level, emit};
use crate::{NodeId, Platform};

/// Smaller free blocks are not worth a call to the source when it asks for a trim.
const LEAST_IDLE_BLOCK_BYTES: usize = 32 << 10;

/// A block's size, before it is rounded up to an arena's unit, and its alignment.
#[derive(Clone, Copy)]
pub(in crate::heap) struct Want {
    pub(in crate::heap) bytes: usize,
    pub(in crate::heap) align: usize,
}

impl Want {
    #[inline]
    pub(in crate::heap) fn of(class: Class) -> Self {
        Self { bytes: class.bytes(), align: class.align() }
    }

    /// What to ask for as a direct mapping.
    #[inline]
    pub(in crate::heap) fn in_whole_pages(self) -> Option<Layout> {
        Layout::from_size_align(self.bytes.next_multiple_of(PAGE_BYTES), self.align).ok()
    }

    /// The exponent of the smallest power of two that is sure to hold it.
    #[inline]
    pub(in crate::heap) fn order(self) -> u32 {
        order_for(self.bytes.max(self.align))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) enum Search {
    /// An arena with one free block that is large enough, in bounded time.
    Quick,
    /// Also a few runs of neighbouring free blocks, which may be large enough together. That is worth
    /// its time before the heap grows.
    Brief,
    /// Every such run, before a request fails.
    Thorough,
}

impl Search {
    /// How many runs it may visit when no arena has such a block.
    #[inline]
    fn visits(self) -> usize {
        match self {
            Self::Quick => 0,
            Self::Brief => 64,
            Self::Thorough => usize::MAX,
        }
    }
}

impl<P: Platform, S: Source> Manager<'_, P, S> {
    #[inline]
    pub(in crate::heap) fn allocate(
        &mut self,
        want: Want,
        node: NodeId,
        grain: Grain,
        search: Search,
    ) -> Option<usize> {
        let (arena, block) = self.cut(want, node, grain, search)?;
        arena.mark_block(&mut arena.state.borrow_mut(), &block, true);
        Some(block.start)
    }

    pub(in crate::heap) fn allocate_slab(
        &mut self,
        class: Class,
        pages: usize,
        node: NodeId,
        search: Search,
    ) -> Option<Range<usize>> {
        let want = Want { bytes: pages * PAGE_BYTES, align: PAGE_BYTES };
        let (arena, memory) = self.cut(want, node, Grain::Coarse, search)?;
        arena.mark_slab(&memory, Some(class));
        self.trace_slab("add", arena, &memory, class);
        Some(memory)
    }

    /// Gives `None` if no block starts at `address`.
    #[inline]
    pub(in crate::heap) fn free(&mut self, arena: ArenaRef, address: usize) -> Option<()> {
        let block = self.block_at(arena, address)?;
        arena.mark_block(&mut arena.state.borrow_mut(), &block, false);
        self.put_back(arena, block);
        Some(())
    }

    pub(in crate::heap) fn free_slab(
        &mut self,
        arena: ArenaRef,
        memory: Range<usize>,
        class: Class,
    ) {
        self.trace_slab("return", arena, &memory, class);
        arena.mark_slab(&memory, None);
        self.put_back(arena, memory);
    }

    /// Resizes a block where it is. Shrinking always works, and growing if what follows is free.
    pub(in crate::heap) fn resize(
        &mut self,
        arena: ArenaRef,
        address: usize,
        bytes: usize,
    ) -> Option<()> {
        let old = self.block_at(arena, address)?;
        let new = address
            ..address.checked_add(bytes)?.checked_next_multiple_of(1 << arena.grain.shift())?;
        if new.end > old.end {
            let added = old.end..new.end;
            let units = units_of(&added, arena.grain);
            arena.state.borrow_mut().buddy.try_take_range(units, self.watch(arena)).then_some(())?;
            self.count_as_used(arena, added.len());
        }
        arena.mark_block(&mut arena.state.borrow_mut(), &old, false);
        arena.mark_block(&mut arena.state.borrow_mut(), &new, true);
        if new.end < old.end {
            self.put_back(arena, new.end..old.end);
        }
        Some(())
    }

    #[inline]
    pub(in crate::heap) fn block_at(
        &self,
        arena: ArenaRef,
        address: usize,
    ) -> Option<Range<usize>> {
        arena.block_at(&arena.state.borrow(), address)
    }

    #[inline]
    fn cut(
        &mut self,
        want: Want,
        node: NodeId,
        grain: Grain,
        search: Search,
    ) -> Option<(ArenaRef, Range<usize>)> {
        let shift = grain.shift();
        let (count, align_order) =
            (want.bytes.div_ceil(1 << shift), want.align.ilog2().saturating_sub(shift));
        let rack = &self.directory.racks[node.index()][grain as usize];
        let shelves_from =
            |order: u32| ones(rack.stocked.unbounded_shr(order).unbounded_shl(order));
        let arenas_on = |shelf: u32| rack.shelves[shelf as usize].iter();
        let (arena, start) = if let Some(shelf) = shelves_from(want.order().max(shift)).next() {
            let arena = rack.shelves[shelf as usize].first()?;
            (arena, arena.state.borrow_mut().buddy.allocate(count, align_order, self.watch(arena))?)
        } else {
            let mut visits = search.visits();
            let shelves = shelves_from(count.ilog2().saturating_sub(1) + shift);
            let mut arenas = shelves.flat_map(arenas_on).take(visits);
            arenas.find_map(|arena| {
                let (buddy, watch) = (&mut arena.state.borrow_mut().buddy, self.watch(arena));
                Some((arena, buddy.allocate_across_blocks(count, align_order, &mut visits, watch)?))
            })?
        };
        self.count_as_used(arena, count << shift);
        Some((arena, bytes_of(start..start + count, grain)))
    }

    #[inline]
    fn count_as_used(&mut self, arena: ArenaRef, bytes: usize) {
        arena.state.borrow_mut().used_bytes += bytes;
        let directory = &mut *self.directory;
        directory.totals.used_bytes += bytes;
        directory.peak_used_bytes = directory.peak_used_bytes.max(directory.totals.used_bytes);
        self.reshelve(arena);
    }

    #[inline]
    fn put_back(&mut self, arena: ArenaRef, memory: Range<usize>) {
        let mut state = arena.state.borrow_mut();
        state.buddy.free_range(units_of(&memory, arena.grain), self.watch(arena));
        state.used_bytes -= memory.len();
        drop(state);
        self.reshelve(arena);
        self.directory.totals.used_bytes -= memory.len();
        let used_bytes = self.directory.totals.used_bytes;
        if self.arenas.source.wants_trim(self.directory.peak_used_bytes - used_bytes, used_bytes) {
            self.trim(None, LEAST_IDLE_BLOCK_BYTES);
        }
    }

    fn trace_slab(&self, operation: &str, arena: ArenaRef, memory: &Range<usize>, class: Class) {
        if self.arenas.traces(Level::Events) {
            let (address, size, id, class) = (memory.start, memory.len(), arena.id, class.bytes());
            emit::<P>(format_args!(
                "slab {operation} addr={address:#x} size={size} arena={id} class={class}"
            ));
        }
    }
}
