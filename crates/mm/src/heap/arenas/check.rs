//! The invariants of the arenas, checked a few blocks at a time.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::Arenas;
use crate::corruption::{Corruption, ensure};
use crate::heap::address::{PAGE_BYTES, UNIT_BYTES};
use crate::heap::directory::table::first_chunk_of;
use crate::heap::directory::{ArenaRef, Cursor};
use crate::heap::policy::Policy;

const BLOCKS_IN_A_STEP: usize = 32;

/// It adds up the tables and the lists, and compares that with the totals that the arenas keep.
#[derive(Default)]
pub(in crate::heap) struct Check {
    /// Before the arena that it is in, and how far it has come in that.
    arenas: Cursor,
    address: usize,
    /// In the arena that it is in.
    used_bytes: usize,
    free_bytes: usize,
    /// In the arenas before that.
    totals: Totals,
}

#[derive(Default, PartialEq)]
struct Totals {
    arenas: usize,
    owned_bytes: usize,
    used_bytes: usize,
}

impl Check {
    /// Returns whether there is more to check. Sums mean something only if the arenas have been
    /// `undisturbed` since the first step.
    pub(in crate::heap) fn step<A: Policy>(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        undisturbed: bool,
    ) -> Result<bool, Corruption> {
        let mut after = self.arenas;
        let Some(arena) = arenas.directory.next(&mut after) else {
            let set = &*arenas.set;
            let kept = Totals {
                arenas: set.count,
                owned_bytes: set.owned_bytes,
                used_bytes: set.used_bytes,
            };
            ensure(!undisturbed || self.totals == kept, "the heap's totals add up", 0)?;
            return Ok(false);
        };
        let span = arena.span();
        if self.address < span.end {
            self.check_blocks(
                arenas,
                arena,
                first_chunk_of(&(self.address.max(span.start)..span.end)),
            )?;
            return Ok(true);
        }
        self.check_gap_before(arenas, arena, span.end)?;
        let (used_bytes, owned_bytes) = (self.used_bytes, arena.owned_bytes.get());
        let is_whole = used_bytes + self.free_bytes == owned_bytes;
        ensure(!undisturbed || is_whole, "every byte of an arena is used or free", span.start)?;
        self.totals.arenas += 1;
        self.totals.owned_bytes += owned_bytes;
        self.totals.used_bytes += used_bytes;
        (self.arenas, self.address, self.used_bytes, self.free_bytes) = (after, 0, 0, 0);
        Ok(true)
    }

    fn check_blocks<A: Policy>(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        arena: ArenaRef,
        mut rest: Range<usize>,
    ) -> Result<(), Corruption> {
        let table = arena.table();
        for _ in 0..BLOCKS_IN_A_STEP {
            let Some(start) = table.next_taken(rest.clone(), false) else {
                rest.start = rest.end;
                break;
            };
            self.check_gap_before(arenas, arena, start)?;
            let Some(bytes) = arena.block_bytes(start) else {
                rest.start = if table.has_cells(start) { start + PAGE_BYTES } else { rest.end };
                continue;
            };
            let has_end = bytes >= UNIT_BYTES
                && bytes <= arena.span().end - start
                && !table.is_free(start + bytes - UNIT_BYTES);
            ensure(has_end, "a block has its size", start)?;
            self.used_bytes += bytes;
            // Not its end, so that a stray mark inside it upsets the sums.
            rest.start = start + UNIT_BYTES;
            if rest.is_empty() {
                break;
            }
        }
        self.address = rest.start;
        Ok(())
    }

    fn check_gap_before<A: Policy>(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        arena: ArenaRef,
        mut boundary: usize,
    ) -> Result<(), Corruption> {
        let (lists, mut upper_bytes) = (arenas.lists(arena), 0);
        while let Some(free) = lists.ending_at(arena, boundary) {
            lists.check(arena, &free)?;
            let bytes = free.len();
            if A::IS_BUDDY {
                let is_aligned = bytes.is_power_of_two() && free.start.is_multiple_of(bytes);
                ensure(
                    is_aligned,
                    "a buddy block is a power of two, aligned to its size",
                    free.start,
                )?;
                ensure(
                    bytes != upper_bytes || free.start & bytes != 0,
                    "free buddies merge",
                    free.start,
                )?;
            }
            self.free_bytes += bytes;
            (boundary, upper_bytes) = (free.start, bytes);
        }
        Ok(())
    }
}
