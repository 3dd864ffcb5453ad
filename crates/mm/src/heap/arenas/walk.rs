//! Visiting every free run in short steps, between which the lock may go and anything may change.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{ArenaRef, Arenas, Cursor};
use crate::heap::Source;

pub(in crate::heap) struct Walk {
    /// It leaves out the runs that start below this.
    from_address: usize,
    /// For [`Arenas::next_arena`], before the arena that the walk is in.
    arenas_cursor: Cursor,
    cursor: usize,
}

impl Walk {
    pub(in crate::heap) fn from_address(address: usize) -> Self {
        Self { from_address: address, arenas_cursor: Cursor::default(), cursor: address }
    }

    /// A walk from the arena that [`Arenas::next_arena`] gives for this cursor.
    pub(in crate::heap) fn from_arena(arenas_cursor: Cursor) -> Self {
        Self { arenas_cursor, ..Self::from_address(0) }
    }

    /// Starts from the very first run, and returns whether that had been left out.
    pub(in crate::heap) fn start_again(&mut self) -> bool {
        core::mem::replace(self, Self::from_address(0)).from_address != 0
    }

    /// The arena that it is in, and the next run, which is empty if this step has met none. Gives
    /// `None` at the end.
    pub(in crate::heap) fn step<S: Source>(
        &mut self,
        arenas: &Arenas<S>,
    ) -> Option<(ArenaRef, Range<usize>)> {
        let mut after = self.arenas_cursor;
        let arena = arenas.next_arena(&mut after)?;
        if self.cursor < arena.described().end {
            return Some((arena, arena.next_run(&mut self.cursor).unwrap_or(0..0)));
        }
        (self.arenas_cursor, self.cursor) = (after, self.from_address);
        Some((arena, 0..0))
    }
}
