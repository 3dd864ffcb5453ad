//! The invariants of the arenas, checked a few blocks at a time.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::bins::{run_from, run_until};
use super::{ArenaRef, Arenas, Cursor};
use crate::corruption::{Corruption, ensure};
use crate::heap::classes::is_odd;
use crate::heap::{Source, UNIT_BYTES};

const PIECES_IN_A_STEP: usize = 64;

#[derive(Default)]
pub(in crate::heap) struct Check {
    arenas_cursor: Cursor,
    cursor: usize,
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
    odd_blocks: usize,
}

impl Check {
    /// Returns whether there is more to check. Sums mean something only if the arenas have been
    /// `undisturbed` since the first step. No table is sliding.
    pub(in crate::heap) fn step<S: Source>(
        &mut self,
        arenas: &Arenas<S>,
        undisturbed: bool,
    ) -> Result<bool, Corruption> {
        let mut after = self.arenas_cursor;
        let Some(arena) = arenas.next_arena(&mut after) else {
            let Arenas { owned_bytes, used_bytes, odd_blocks, .. } = *arenas;
            let kept =
                Totals { arenas: arenas.directory.count, owned_bytes, used_bytes, odd_blocks };
            ensure(!undisturbed || self.totals == kept, "the heap's totals add up", 0)?;
            return Ok(false);
        };
        if self.cursor < arena.described().end {
            self.check_pieces(arenas, arena)?;
            return Ok(true);
        }
        let (used_bytes, owned_bytes) = (self.used_bytes, arena.owned_bytes.get());
        let is_whole = used_bytes + self.free_bytes + arena.unclaimed().len() == owned_bytes;
        ensure(!undisturbed || is_whole, "every byte of an arena is used or free", arena.start)?;
        self.totals.arenas += 1;
        self.totals.owned_bytes += owned_bytes;
        self.totals.used_bytes += used_bytes;
        (self.arenas_cursor, self.cursor, self.used_bytes, self.free_bytes) = (after, 0, 0, 0);
        Ok(true)
    }

    fn check_pieces<S: Source>(
        &mut self,
        arenas: &Arenas<S>,
        arena: ArenaRef,
    ) -> Result<(), Corruption> {
        let (table, mut section) = (&arena.table, arena.rest_of_section(&mut self.cursor));
        for _ in 0..PIECES_IN_A_STEP {
            let Some(start) = table.next_start(section.clone(), false) else { return Ok(()) };
            let block_bytes = table.block_bytes(start);
            let piece = block_bytes
                .map_or_else(|| run_from(start), |bytes| start..start.wrapping_add(bytes));
            ensure(ends_at_a_boundary(arena, &piece), "a block or a free run has its size", start)?;
            if block_bytes.is_some() {
                self.used_bytes += piece.len();
                self.totals.odd_blocks += usize::from(is_odd(piece.len()));
            } else {
                check_run(arenas, arena, &piece)?;
                self.free_bytes += piece.len();
            }
            // Not its end, so that a stray mark inside it upsets the sums.
            section.start = start + UNIT_BYTES;
        }
        self.cursor = section.start;
        Ok(())
    }
}

fn ends_at_a_boundary(arena: ArenaRef, piece: &Range<usize>) -> bool {
    !piece.is_empty()
        && piece.end.is_multiple_of(UNIT_BYTES)
        && piece.end <= arena.described().end
        && arena.table.is_start(piece.end)
}

fn check_run<S: Source>(
    arenas: &Arenas<S>,
    arena: ArenaRef,
    run: &Range<usize>,
) -> Result<(), Corruption> {
    let table = &arena.table;
    let is_intact = table.is_free(run.end - UNIT_BYTES) && run_until(run.end) == *run;
    ensure(is_intact, "a free run's two ends agree", run.start)?;
    ensure(!table.is_free(run.end), "free neighbours merge", run.end)?;
    let is_run = |start: usize| {
        arenas.directory.find::<S>(start).is_some_and(|arena| {
            let table = &arena.table;
            arena.described().contains(&start) && table.is_start(start) && table.is_free(start)
        })
    };
    let is_listed = arenas.pools.get(arena.node).is_some_and(|pool| pool.bins.holds(run, is_run));
    ensure(is_listed, "a free run is in its bin", run.start)
}
