//! Visiting gaps and blocks in short steps, between which the lock may go and anything may change.
//!
//! Free memory has no marks, so an address from an earlier step proves nothing. Each step therefore finds
//! its footing where the table marks a block, and reads the free blocks before that from their ends.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{Arenas, Block};
use crate::NodeId;
use crate::heap::address::UNIT_BYTES;
use crate::heap::directory::table::first_chunk_of;
use crate::heap::directory::{ArenaRef, Cursor};
use crate::heap::policy::{FreeLists, Policy, place_in, start_of_gap};

/// How many of the longest free blocks a request looks at in one step.
const LONG_CANDIDATES: usize = 64;

/// A walk over the gaps of all arenas. It goes by their ends, which no free can move behind it.
pub(in crate::heap) struct Gaps {
    /// It leaves out the gaps that end up to here.
    from_address: usize,
    /// Before the arena that it is in.
    arenas: Cursor,
    address: usize,
}

impl Gaps {
    pub(in crate::heap) fn from_address(address: usize) -> Self {
        Self { from_address: address, arenas: Cursor::default(), address }
    }

    /// A walk from the arena that comes next at this cursor.
    pub(in crate::heap) fn from_arena(arenas: Cursor) -> Self {
        Self { arenas, ..Self::from_address(0) }
    }

    /// Starts from the very first gap, and returns whether that had been left out.
    pub(in crate::heap) fn start_again(&mut self) -> bool {
        core::mem::replace(self, Self::from_address(0)).from_address != 0
    }

    /// The next gap, which is empty if this step has met none, or `None` at the end. It passes over arenas
    /// that could not hold `bytes` at a multiple of `align` if they were empty.
    pub(in crate::heap) fn step<A: Policy>(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        bytes: usize,
        align: usize,
    ) -> Option<Block> {
        let mut after = self.arenas;
        let arena = arenas.directory.next(&mut after)?;
        let span = arena.span();
        let (rest, mut end) = (self.address.max(span.start) + UNIT_BYTES..span.end, span.end);
        if rest.is_empty() || place_in(&span, bytes, align).is_none() {
            (self.arenas, self.address) = (after, self.from_address);
        } else {
            let part = first_chunk_of(&rest);
            let Some(taken) = arena.table().next_taken(part.clone(), true) else {
                self.address = part.end - UNIT_BYTES;
                return Some(Block { arena, memory: 0..0 });
            };
            (self.address, end) = (taken, taken);
        }
        Some(Block { arena, memory: start_of_gap(arena, end, 0)..end })
    }
}

/// What a part of an arena is.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) enum Piece {
    /// One block of a free list.
    Free,
    Block,
    /// It has gone back to the source.
    Hole,
}

impl<A: Policy> Arenas<'_, A> {
    /// Whether the lists have a block that could be part of a gap of `bytes`.
    pub(in crate::heap) fn may_have_gap_of(&mut self, bytes: usize) -> bool {
        for node in NodeId::all() {
            if let Some((_, lists)) = self.set.node(node, self.directory)
                && lists.first_filled(A::first_list_for(bytes)).is_some()
            {
                return true;
            }
        }
        false
    }

    /// Cuts a block from the gap around one of the longest free blocks, whatever the policy would choose.
    pub(in crate::heap) fn allocate_in_long_gap(
        &mut self,
        bytes: usize,
        align: usize,
        node: NodeId,
    ) -> Option<usize> {
        let (lists, mut left) = (self.set.node(node, self.directory)?.1, LONG_CANDIDATES);
        let mut found = None;
        'search: for list in (A::first_list_for(bytes)..FreeLists::COUNT).rev() {
            for free in lists.blocks(list).take(left) {
                left -= 1;
                found = lists.gap_around(&free).filter(|gap| place_in(gap, bytes, align).is_some());
                if found.is_some() {
                    break 'search;
                }
            }
        }
        let memory = found?;
        self.allocate_in(
            &Block { arena: self.directory.arena_of(memory.start)?, memory },
            bytes,
            align,
        )
    }

    /// One step of finding the piece that starts at `address`, and its end. `ahead` keeps the search's
    /// place from call to call. A hole comes a chunk at a time.
    pub(in crate::heap) fn piece_at(
        &mut self,
        arena: ArenaRef,
        address: usize,
        ahead: &mut usize,
    ) -> Option<(Piece, usize)> {
        let (table, span) = (arena.table(), arena.span());
        if !span.contains(&address) {
            return Some((Piece::Hole, usize::MAX));
        }
        if let Some(bytes) = arena.block_bytes(address) {
            return Some((Piece::Block, address + bytes));
        }
        if table.is_hole(address) {
            let mut pages = first_chunk_of(&(address..span.end));
            while pages.start < pages.end && table.is_hole(pages.start) {
                pages.start = (pages.start | (crate::FRAME_BYTES - 1)) + 1;
            }
            return Some((Piece::Hole, pages.start));
        }
        let mut boundary = self.next_boundary(arena, &mut *ahead, address)?;
        while let Some(free) = self.lists(arena).ending_at(arena, boundary) {
            if free.start <= address {
                return Some((Piece::Free, free.end));
            }
            boundary = free.start;
        }
        // The arena has changed since the caller saw a piece end here.
        Some((Piece::Block, boundary))
    }

    /// One step towards the first place after `address` where a block or a hole starts, or the arena ends.
    pub(super) fn next_boundary(
        &self,
        arena: ArenaRef,
        ahead: &mut usize,
        address: usize,
    ) -> Option<usize> {
        let end = arena.span().end;
        let part: Range<usize> =
            first_chunk_of(&((*ahead).max(address + UNIT_BYTES).min(end)..end));
        let found =
            if part.is_empty() { Some(end) } else { arena.table().next_taken(part.clone(), false) };
        *ahead = found.unwrap_or(part.end);
        found
    }
}
