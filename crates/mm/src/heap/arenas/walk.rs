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
use crate::heap::policy::{Policy, free_block_until, start_of_gap};

/// One step towards the first boundary from `position` on, which passes what it has looked at. With
/// `after_free`, it may leave out those that end no gap.
pub(crate) fn next_boundary(
    arena: ArenaRef,
    position: &mut usize,
    after_free: bool,
) -> Option<usize> {
    let span = arena.span();
    let part = first_chunk_of(&(span.start.max(position.next_multiple_of(UNIT_BYTES))..span.end));
    let found =
        if part.is_empty() { None } else { arena.table().next_taken(part.clone(), after_free) };
    if let Some(start) = found {
        // Short of the next unit, which may be the arena's end.
        *position = start + 1;
        return found;
    }
    *position = if part.end == span.end { arena.limit.get() } else { part.end };
    (part.end == span.end).then_some(span.end)
}

impl<A: Policy> Arenas<'_, A> {
    /// The next gap, which is empty if this step has met none, or `None` after the last arena.
    pub(crate) fn next_gap(&self, cursor: &mut Cursor) -> Option<Block> {
        let arena = self.directory.at(cursor)?;
        let memory = match next_boundary(arena, cursor.in_tree_of(arena), true) {
            Some(end) => start_of_gap(arena, end, 0)..end,
            None => 0..0,
        };
        Some(Block { arena, node: arena.node, memory })
    }

    /// Whether the lists have a block that could be part of a gap of `bytes`.
    pub(crate) fn may_have_gap_of(&mut self, bytes: usize) -> bool {
        NodeId::all().any(|node| self.lists(node).first_filled(A::first_list_for(bytes)).is_some())
    }
}

/// Adds up the tables and the lists, and compares that with the totals that the arenas keep.
#[derive(Default)]
pub(crate) struct Check {
    cursor: Cursor,
    used_bytes: usize,
    free_bytes: usize,
    /// What the arenas that it has left own, by their own count.
    owned_bytes: usize,
}

impl Check {
    /// Checks one block and the gap before it, and returns whether there is more. Sums mean something
    /// only if the arenas have been `undisturbed` since the first step.
    pub(crate) fn step<A: Policy>(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        undisturbed: bool,
    ) -> Result<bool, Corruption> {
        let Some(arena) = arenas.directory.at(&self.cursor) else {
            let kept = (arenas.set.owned_bytes, arenas.set.used_bytes);
            let adds_up = kept == (self.owned_bytes, self.used_bytes);
            return ensure(!undisturbed || adds_up, "the heap's totals add up", 0).map(|()| false);
        };
        // It goes on inside a block, so that a stray mark there upsets the sums.
        let Some(start) = next_boundary(arena, self.cursor.in_tree_of(arena), false) else {
            return Ok(true);
        };
        self.check_gap_before(arenas, arena, start)?;
        if start == arena.span().end {
            self.owned_bytes += arena.owned_bytes.get();
            let is_whole = self.used_bytes + self.free_bytes == self.owned_bytes;
            ensure(
                !undisturbed || is_whole,
                "every byte of an arena is used or free",
                arena.first,
            )?;
        } else if let Some(bytes) = arena.table().block_bytes(start, || true) {
            let has_end = (UNIT_BYTES..=arena.span().end - start).contains(&bytes)
                && !arena.table().is_free(start + bytes - UNIT_BYTES);
            ensure(has_end, "a block has its size", start)?;
            self.used_bytes += bytes;
        }
        Ok(true)
    }

    fn check_gap_before<A: Policy>(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        arena: ArenaRef,
        mut boundary: usize,
    ) -> Result<(), Corruption> {
        let (lists, mut upper_bytes) = (arenas.lists(arena.node), 0);
        while let Some(free) = free_block_until(arena, boundary) {
            lists.check(arena, &free)?;
            let (start, bytes) = (free.start, free.len());
            if A::IS_BUDDY {
                let is_aligned = bytes.is_power_of_two() && start.is_multiple_of(bytes);
                ensure(is_aligned, "a buddy block is a power of two, aligned to its size", start)?;
                ensure(bytes != upper_bytes || start & bytes != 0, "free buddies merge", start)?;
            }
            self.free_bytes += bytes;
            (boundary, upper_bytes) = (start, bytes);
        }
        Ok(())
    }
}
