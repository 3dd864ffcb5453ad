//! All of a heap's arenas: marking in their tables the blocks that the policy places.
//!
//! ```text
//!   set.rs       what the lock guards: each node's policy and lists, and the totals
//!   mod.rs       allocating, resizing and freeing a block
//!   holes.rs     pages that go back to the source and return, and pages for the tables
//!   regions.rs   the caller's regions, and joining those that touch
//!   walk.rs      visiting gaps and blocks in short steps
//!   check.rs     the invariants
//! ```
//!
//! Nothing here knows a source or a cache. Each method is one short step, since the heap's lock is held.

mod check;
mod holes;
mod regions;
mod set;
mod walk;

use core::ops::Range;

pub(super) use check::Check;
pub(super) use holes::TablePages;
pub(super) use regions::Regions;
pub(super) use set::{ArenaSet, Change};
pub(super) use walk::{Gaps, Piece};

use super::address::UNIT_BYTES;
use super::directory::table::{CHUNK_BYTES, Table};
use super::directory::{ArenaRef, Directory, Kind};
use super::policy::{Fit, FreeLists, Policy, block_from, end_of_gap, place_in, start_of_gap};
use crate::NodeId;

/// A live block.
#[derive(Clone)]
pub(super) struct Block {
    pub(super) arena: ArenaRef,
    pub(super) memory: Range<usize>,
}

/// The arenas, for the holder of the heap's lock.
pub(super) struct Arenas<'a, A> {
    pub(super) set: &'a mut ArenaSet<A>,
    pub(super) directory: &'a Directory,
    /// `None` if no arena is ever paged.
    pub(super) pages: Option<&'a dyn TablePages>,
}

impl<A: Policy> Arenas<'_, A> {
    /// Cuts a block of `bytes`, a multiple of 16, where the policy puts it.
    pub(super) fn allocate(&mut self, bytes: usize, align: usize, node: NodeId) -> Option<usize> {
        let fit = self.find(bytes, align, node)?;
        self.cut(self.directory.arena_of(fit.block.start)?, fit.free.start, fit.block)
    }

    /// Makes a block of free memory, in the gap that goes on from `boundary`.
    #[inline]
    fn cut(&mut self, arena: ArenaRef, boundary: usize, block: Range<usize>) -> Option<usize> {
        if !self.provide_cells(arena, boundary, &block) {
            return None;
        }
        self.take(arena, boundary, &block);
        self.mark(arena, &block);
        Some(block.start)
    }

    /// Cuts up to `most` blocks of `bytes` side by side, from the gap where the policy puts the first.
    pub(super) fn allocate_row(
        &mut self,
        bytes: usize,
        align: usize,
        node: NodeId,
        most: usize,
    ) -> Option<Range<usize>> {
        let fit = self.find(bytes, align, node)?;
        let (arena, start) = (self.directory.arena_of(fit.block.start)?, fit.block.start);
        if fit.block.end != start + bytes || !self.provide_cells(arena, fit.free.start, &fit.block)
        {
            return None;
        }
        // The chunks beyond this one may have no cells.
        let limit = ((fit.block.end - 1) | (CHUNK_BYTES - 1)).min(start + most * bytes - 1) + 1;
        let room = end_of_gap(arena, fit.free.start, limit).min(limit) - start;
        let row = start..start + room - room % bytes;
        self.take(arena, fit.free.start, &row);
        let mut address = start;
        while address < row.end {
            self.mark(arena, &(address..address + bytes));
            address += bytes;
        }
        Some(row)
    }

    /// Cuts a block from the start of `gap`, if it fits, whatever the policy would choose.
    pub(super) fn allocate_in(&mut self, gap: &Block, bytes: usize, align: usize) -> Option<usize> {
        self.cut(gap.arena, gap.memory.start, place_in(&gap.memory, bytes, align)?)
    }

    /// The live block that starts at `address`, if one does.
    #[inline(always)]
    pub(super) fn block_at(&self, address: usize) -> Option<Block> {
        let arena = self.directory.arena_of(address)?;
        Some(Block { arena, memory: address..address + arena.block_bytes(address)? })
    }

    #[inline(always)]
    pub(super) fn free(&mut self, block: Block) {
        self.unmark(block.arena, &block.memory);
        self.release(block.arena, block.memory);
    }

    /// Frees blocks, and those that lie side by side as one. `stray` gets each address where none starts.
    pub(super) fn free_all(
        &mut self,
        addresses: &mut dyn Iterator<Item = usize>,
        stray: &dyn Fn(usize),
    ) {
        let mut row: Option<Block> = None;
        for address in addresses {
            let Some(block) = self.block_at(address) else {
                stray(address);
                continue;
            };
            // The policy must not meet this block unmarked while it frees the row.
            let memory = block.memory.clone();
            match &mut row {
                Some(row) if row.arena == block.arena && row.memory.end == memory.start => {
                    row.memory.end = memory.end;
                }
                Some(row) if row.arena == block.arena && row.memory.start == memory.end => {
                    row.memory.start = memory.start;
                }
                _ => self.release_row(row.replace(block.clone())),
            }
            self.unmark(block.arena, &memory);
        }
        self.release_row(row);
    }

    fn release_row(&mut self, row: Option<Block>) {
        if let Some(row) = row {
            self.release(row.arena, row.memory);
        }
    }

    /// Makes `new` the block's memory, and returns whether it could. `new` starts no later than the block
    /// does, and what it adds is free.
    pub(super) fn resize(&mut self, block: Block, new: Range<usize>) -> bool {
        let (arena, old) = (block.arena, block.memory.clone());
        let mut tail = [new.end..old.end, 0..0];
        if !self.provide_cells(arena, old.end, &new) {
            let Some(sparing) =
                self.set.sparing.filter(|_| new.start == old.start && new.end < old.end)
            else {
                return false;
            };
            let Some(pages) = (sparing.pages_of_tail)(self, &block, new.end) else { return false };
            tail = [new.end..pages.start, pages.end..old.end];
        }
        if new.start < old.start {
            let start = start_of_gap(arena, old.start, new.start);
            self.take(arena, start, &(new.start..old.start));
        }
        if new.end > old.end {
            self.take(arena, old.end, &(old.end..new.end));
        }
        self.unmark(arena, &old);
        self.mark(arena, &new);
        for part in tail {
            if part.start < part.end {
                self.release(arena, part);
            }
        }
        true
    }

    #[inline]
    fn find(&mut self, bytes: usize, align: usize, node: NodeId) -> Option<Fit> {
        let (policy, lists) = self.set.node(node, self.directory)?;
        policy.find(&lists, bytes, align.max(UNIT_BYTES))
    }

    #[inline]
    pub(super) fn lists(&mut self, arena: ArenaRef) -> FreeLists<'_> {
        self.set.node_of(arena, self.directory).1
    }

    /// Takes `part` off the lists. A free block starts at `boundary`, and all is free from there to its end.
    #[inline]
    fn take(&mut self, arena: ArenaRef, mut boundary: usize, part: &Range<usize>) {
        let (policy, mut lists) = self.set.node_of(arena, self.directory);
        while boundary < part.end {
            let free = block_from(boundary);
            boundary = free.end;
            if boundary > part.start {
                let share = free.start.max(part.start)..boundary.min(part.end);
                policy.allocate(&mut lists, free, share);
            }
        }
        lists.note_peak();
    }

    /// Puts unmarked memory on the lists.
    #[inline]
    fn release(&mut self, arena: ArenaRef, memory: Range<usize>) {
        let (policy, mut lists) = self.set.node_of(arena, self.directory);
        lists.is_idle = arena.kind == Kind::Grown;
        policy.free(&mut lists, memory);
    }

    /// Gives an arena more memory, which lies in its span and has no marks.
    fn stock(&mut self, arena: ArenaRef, memory: Range<usize>) {
        let idle_bytes = self.lists(arena).idle_bytes();
        self.set.count_owned(arena, memory.len().cast_signed());
        self.release(arena, memory);
        // Use has not fallen.
        self.lists(arena).set_idle_bytes(idle_bytes);
    }

    #[inline]
    fn mark(&mut self, arena: ArenaRef, block: &Range<usize>) {
        arena.table().flip(block);
        self.set.used_bytes += block.end - block.start;
    }

    #[inline]
    fn unmark(&mut self, arena: ArenaRef, block: &Range<usize>) {
        arena.table().flip(block);
        self.set.used_bytes -= block.end - block.start;
    }

    /// Sees to it that the table has cells for a block's marks. If the source lacks a page for that, the gap
    /// that goes on from `boundary` may spare one.
    #[inline]
    fn provide_cells(&mut self, arena: ArenaRef, boundary: usize, block: &Range<usize>) -> bool {
        let is_in_one_chunk = block.start ^ (block.end - 1) < CHUNK_BYTES;
        is_in_one_chunk && arena.table().has_cells(block.start)
            || self.provide_new_cells(&Block { arena, memory: block.clone() }, boundary)
    }

    #[cold]
    fn provide_new_cells(&mut self, block: &Block, boundary: usize) -> bool {
        self.provide_all(block.arena, &Table::cells_of(&block.memory))
            || self
                .set
                .sparing
                .is_some_and(|sparing| (sparing.pages_of_gap)(self, block, boundary).is_some())
    }

    /// Enters a new arena, with all of its span free. Its node [is known](ArenaSet::has_node).
    pub(super) fn add(&mut self, arena: ArenaRef) {
        self.directory.change(|| self.directory.insert(arena));
        self.set.count_arena(arena, 1);
        self.set.report(Change::Added, arena, &arena.span());
        self.stock(arena, arena.span());
    }

    /// Forgets an arena that owns nothing.
    pub(super) fn remove(&mut self, arena: ArenaRef) {
        self.directory.change(|| self.directory.remove(arena));
        self.set.count_arena(arena, -1);
    }

    /// Has an arena's span end later, at `end`.
    pub(super) fn lengthen(&mut self, arena: ArenaRef, end: usize) {
        let old_end = arena.span().end;
        arena.set_end(end);
        self.set.report(Change::Joined(None), arena, &arena.span());
        self.stock(arena, old_end..end);
    }
}
