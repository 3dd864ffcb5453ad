//! Visiting gaps and blocks in short steps, between which the lock may go and anything may change.
//!
//! Free memory has no marks, so an address from an earlier step proves nothing. Each step therefore finds
//! its footing at a *boundary*: where the table says that a block or a hole starts, or where the arena
//! ends. It reads the free blocks before that from their ends. No free can move a gap's end backwards, so
//! a walk misses no gap.

#![forbid(unsafe_code)]

use super::Arenas;
use crate::NodeId;
use crate::corruption::{Corruption, ensure};
use crate::heap::address::UNIT_BYTES;
use crate::heap::directory::table::first_chunk_of;
use crate::heap::directory::{ArenaRef, Block, Cursor};
use crate::heap::policy::{Policy, start_of_gap};

/// One step towards the first boundary `from` there on, and that passes what it has looked at. With
/// `after_free`, it may leave out those that end no gap.
pub(crate) fn next_boundary(arena: ArenaRef, from: &mut usize, after_free: bool) -> Option<usize> {
    let span = arena.span();
    let part = first_chunk_of(&(span.start.max(from.next_multiple_of(UNIT_BYTES))..span.end));
    if let Some(start) = arena.table().next_taken(&part, after_free) {
        // Short of the next unit, which may be the arena's end.
        *from = start + 1;
        return Some(start);
    }
    *from = if part.end == span.end { arena.limit.get() } else { part.end };
    (part.end == span.end).then_some(span.end)
}

impl<A: Policy> Arenas<'_, A> {
    /// The next gap, which is empty if this step has met none, or `None` after the last arena.
    pub(crate) fn next_gap(&self, cursor: &mut Cursor) -> Option<Block> {
        let arena = self.directory.at(cursor)?;
        let end = next_boundary(arena, cursor.in_tree_of(arena), true);
        let memory = if let Some(end) = end { start_of_gap(arena, end, 0)..end } else { 0..0 };
        Some(Block { arena, node: arena.node, memory })
    }

    /// Whether the lists have a block that could be part of a gap of `bytes`.
    pub(crate) fn may_have_gap_of(&mut self, bytes: usize) -> bool {
        NodeId::all().any(|node| self.lists(node).first_filled(A::first_list_for(bytes)).is_some())
    }
}

/// Adds up the tables and the lists, to compare that with the totals that the arenas keep.
#[derive(Default)]
pub(crate) struct Check {
    cursor: Cursor,
    used_bytes: usize,
    free_bytes: usize,
    /// What the arenas that it has left own, by their own count.
    owned_bytes: usize,
    /// Sums mean something only if nobody else has changed the arenas since the first step.
    pub(crate) is_disturbed: bool,
}

impl Check {
    /// Checks one block and the gap before it, and returns whether there is more.
    pub(crate) fn step<A: Policy>(&mut self, arenas: &mut Arenas<A>) -> Result<bool, Corruption> {
        let Some(arena) = arenas.directory.at(&self.cursor) else {
            let kept = (arenas.set.owned_bytes, arenas.set.used_bytes);
            let adds_up = self.is_disturbed || kept == (self.owned_bytes, self.used_bytes);
            return ensure(adds_up, "the heap's totals add up", 0).map(|()| false);
        };
        // It goes on inside a block, so that a stray mark there upsets the sums.
        let Some(start) = next_boundary(arena, self.cursor.in_tree_of(arena), false) else {
            return Ok(true);
        };
        self.free_bytes += arenas.lists(arena.node).check_gap(arena, start, A::IS_BUDDY)?;
        if start == arena.span().end {
            self.owned_bytes += arena.owned_bytes.get();
            let adds_up =
                self.is_disturbed || self.used_bytes + self.free_bytes == self.owned_bytes;
            ensure(adds_up, "every byte of an arena is used or free", arena.first)?;
        } else if let Some(bytes) = arena.table().block_bytes(start, || true) {
            let has_end = (UNIT_BYTES..=arena.span().end - start).contains(&bytes)
                && !arena.table().is_free(start + bytes - UNIT_BYTES);
            ensure(has_end, "a block has its size", start)?;
            self.used_bytes += bytes;
        }
        Ok(true)
    }
}
