//! Pages that an arena gives back and regains, and the pages that its table needs.
//!
//! An arena that has given pages back keeps its span, with *holes* in it. If the source later offers
//! memory there, the arena regains it, so no two of the source's arenas overlap.
//!
//! A large arena gets a page for its table whenever a chunk first needs one. If the source has none left,
//! the arena spares one of its own.

use core::ops::Range;

use super::{Arenas, Block, Change};
use crate::NodeId;
use crate::heap::address::{PAGE_BYTES, UNIT_BYTES, whole_pages};
use crate::heap::directory::table::{ABSENT, BLANK, CHUNK_BYTES, Table, first_chunk_of};
use crate::heap::directory::{ArenaRef, Kind};
use crate::heap::policy::{Policy, end_of_gap, start_of_gap};

/// Single pages for tables.
pub(in crate::heap) trait TablePages {
    fn take_table(&self) -> Option<usize>;

    /// The page has left the last table that led to it.
    fn give_back_table(&self, page: usize);

    /// Counts a page of an arena as if it had been taken here, and returns whether it can be given back so.
    fn adopt_table(&self) -> bool {
        false
    }
}

/// How an arena spares pages for its table. Behind pointers, so that a heap that never grows links neither.
#[derive(Clone, Copy)]
pub(super) struct Sparing<A> {
    pub(super) pages_of_gap: fn(&mut Arenas<'_, A>, &Block, usize) -> Option<()>,
    pub(super) pages_of_tail: fn(&mut Arenas<'_, A>, &Block, usize) -> Option<Range<usize>>,
}

impl<A: Policy> Sparing<A> {
    pub(super) const NEW: Self = Self {
        pages_of_gap: |arenas, block, boundary| arenas.spare_pages_of_gap(block, boundary),
        pages_of_tail: |arenas, block, end| arenas.spare_pages_of_tail(block, end),
    };
}

impl<A: Policy> Arenas<'_, A> {
    /// Gives the chunk of each address its cells, and returns whether that worked.
    pub(in crate::heap) fn provide_all(&mut self, arena: ArenaRef, addresses: &[usize]) -> bool {
        for &address in addresses {
            if !arena.is_paged() {
                arena.set_up_chunk(address);
            } else if !arena.table().has_cells(address) {
                let Some(page) = self.pages.and_then(TablePages::take_table) else { return false };
                give_cells(arena, address, page);
            }
        }
        true
    }

    /// For a new block that lacks cells: makes tables of the last pages of the gap that goes on from
    /// `boundary`, if they lie beyond the block.
    fn spare_pages_of_gap(&mut self, block: &Block, boundary: usize) -> Option<()> {
        let arena = block.arena;
        for address in Table::cells_of(&block.memory) {
            while !arena.table().has_cells(address) {
                let end = end_of_gap(arena, boundary, usize::MAX) & !(PAGE_BYTES - 1);
                let page = end
                    .checked_sub(PAGE_BYTES)
                    .filter(|&page| page >= block.memory.end.max(boundary))?;
                self.pages?.adopt_table().then_some(())?;
                self.take(arena, boundary, &(page..end));
                self.spare(arena, page, address);
            }
        }
        Some(())
    }

    /// For a block that shrinks to where it lacks cells: makes tables of the first pages that it loses.
    fn spare_pages_of_tail(&mut self, block: &Block, end: usize) -> Option<Range<usize>> {
        let (arena, first) = (block.arena, end.next_multiple_of(PAGE_BYTES));
        let (last, mut pages) = (end - UNIT_BYTES, first..first);
        if first + 2 * PAGE_BYTES >= block.memory.end {
            return None;
        }
        while !arena.table().has_cells(last) {
            self.pages?.adopt_table().then_some(())?;
            self.spare(arena, pages.end, last);
            pages.end += PAGE_BYTES;
        }
        Some(pages)
    }

    /// Makes a table of a page that is on no list: for its own chunk if that lacks cells, or else for `other`'s.
    fn spare(&mut self, arena: ArenaRef, page: usize, other: usize) {
        give_cells(arena, if arena.table().has_cells(page) { other } else { page }, page);
        self.disown(arena, page..page + PAGE_BYTES);
    }

    /// A free block of the source's that may have pages to give back, and that no trim has seen.
    pub(in crate::heap) fn pop_idle(&mut self, node: NodeId) -> Option<Block> {
        let (_, mut lists) = self.set.node(node, self.directory)?;
        lists.set_idle_bytes(0);
        let memory = lists.first_idle()?;
        lists.leave_idle_list(memory.start);
        Some(Block { arena: self.directory.arena_of(memory.start)?, memory })
    }

    /// Gives up `pages` of a free block, and returns whether it could.
    pub(in crate::heap) fn give_up(&mut self, free: Block, pages: &Range<usize>) -> bool {
        if !self.provide_for_edges(free.arena, pages) {
            return false;
        }
        // What is left of the block is to be offered again.
        self.lists(free.arena).join_idle_list(free.memory.start);
        self.take(free.arena, free.memory.start, pages);
        self.disown(free.arena, pages.clone());
        true
    }

    /// Gives up an arena that has no live block and no hole.
    pub(in crate::heap) fn give_up_all(&mut self, arena: ArenaRef) {
        self.take(arena, arena.span().start, &arena.span());
        self.disown(arena, arena.span());
    }

    /// Frees a block, but gives up its `pages`, of which there are some, in place of freeing them.
    pub(in crate::heap) fn give_up_block(&mut self, block: Block, pages: Range<usize>) {
        let Block { arena, memory } = block;
        self.unmark(arena, &memory);
        self.disown(arena, pages.clone());
        for rest in [memory.start..pages.start, pages.end..memory.end] {
            if !rest.is_empty() {
                self.release(arena, rest);
            }
        }
    }

    /// Fills a hole with `pages`, and returns whether it could.
    pub(in crate::heap) fn regain(&mut self, arena: ArenaRef, mut pages: Range<usize>) -> bool {
        let table = arena.table();
        if !self.provide_for_edges(arena, &pages) {
            let is_in_one_chunk = first_chunk_of(&pages) == pages && pages.len() > PAGE_BYTES;
            if !is_in_one_chunk || !self.pages.is_some_and(TablePages::adopt_table) {
                return false;
            }
            give_cells(arena, pages.start, pages.start);
            pages.start += PAGE_BYTES;
        }
        let mut rest = pages.clone();
        while !rest.is_empty() {
            let part = first_chunk_of(&rest);
            rest.start = part.end;
            if table.has_cells(part.start) {
                table.set_hole(part, false);
            } else {
                // SAFETY: that leads to no cells.
                unsafe { table.set_entry(part.start, BLANK) };
            }
        }
        self.set.report(Change::Regained, arena, &pages);
        self.stock(arena, pages);
        true
    }

    /// A hole needs cells only in the chunks that it covers in part.
    fn provide_for_edges(&mut self, arena: ArenaRef, pages: &Range<usize>) -> bool {
        let is_paged = arena.is_paged();
        (is_paged && pages.start.is_multiple_of(CHUNK_BYTES)
            || self.provide_all(arena, &[pages.start]))
            && (is_paged && pages.end.is_multiple_of(CHUNK_BYTES)
                || self.provide_all(arena, &[pages.end - 1]))
    }

    /// Makes a hole of unmarked pages that are on no list. A chunk that is then all hole loses its cells.
    fn disown(&mut self, arena: ArenaRef, pages: Range<usize>) {
        let (table, mut rest) = (arena.table(), pages.clone());
        while !rest.is_empty() {
            let part = first_chunk_of(&rest);
            let (chunk, entry) = (arena.chunk_of(part.start), table.entry(part.start));
            rest.start = part.end;
            if part != chunk || !arena.is_paged() {
                arena.set_up_chunk(part.start);
                table.set_hole(part, true);
                if !arena.is_paged()
                    || !chunk.clone().step_by(PAGE_BYTES).all(|page| table.is_hole(page))
                {
                    continue;
                }
            }
            // SAFETY: that leads to no cells.
            unsafe { table.set_entry(chunk.start, ABSENT) };
            if let Some(source) = self.pages.filter(|_| entry & BLANK == 0) {
                source.give_back_table(entry);
            }
        }
        self.set.count_owned(arena, -pages.len().cast_signed());
        self.set.report(Change::Returned, arena, &pages);
    }

    /// The whole pages of a block of the source's, with the free memory that shares a page with it.
    pub(in crate::heap) fn pages_around(&mut self, block: &Block) -> Range<usize> {
        let Block { arena, memory } = block;
        if arena.kind != Kind::Grown {
            return 0..0;
        }
        let (floor, ceiling) =
            (memory.start & !(PAGE_BYTES - 1), memory.end.next_multiple_of(PAGE_BYTES));
        let start = start_of_gap(*arena, memory.start, floor).max(floor);
        whole_pages(&(start..end_of_gap(*arena, memory.end, ceiling).min(ceiling)))
    }
}

/// `page` is writable, and becomes the table's.
fn give_cells(arena: ArenaRef, address: usize, page: usize) {
    // SAFETY: a page holds the cells of a chunk, and callers pass one that nothing else uses.
    unsafe { arena.table().set_up(arena.chunk_of(address), page) };
}
