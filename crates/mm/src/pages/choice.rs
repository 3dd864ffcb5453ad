//! Which range of a pool a compaction empties, and which holes it fills.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::Shape;
use super::extent::Extent;
use super::pool::Pool;
use crate::buddy::{GROUP_ORDER, groups_of};
use crate::frame::overlap;

const GROUP_FRAMES: usize = 1 << GROUP_ORDER;

impl Pool<'_> {
    pub(super) fn forget_last_compaction(&mut self) {
        (self.chosen, self.next_hole) = (0..0, 0);
        for extent in &mut *self.extents {
            extent.unmark(extent.buddy.units());
        }
    }

    /// Chooses 2 MiB groups from the top down, for as long as the holes below can take their frames.
    pub(super) fn choose_high_groups(&mut self) {
        let mut holes = self.free_frames();
        for extent in self.extents.iter_mut().rev() {
            for group in groups_of(&extent.buddy.units()).rev() {
                let whole = group * GROUP_FRAMES..(group + 1) * GROUP_FRAMES;
                let frames = overlap(&whole, &extent.buddy.units());
                let free = extent.buddy.free_units_in_group(group);
                let mut moves = extent.count_marked(frames.clone());
                if free + moves != GROUP_FRAMES {
                    extent.unmark(frames.clone());
                    moves = 0;
                }
                let Some(left) = holes.checked_sub(free + moves) else { return };
                (holes, self.chosen) = (left, frames.start..usize::MAX);
            }
        }
    }

    /// Chooses the window of that shape that takes the fewest moves to empty, if there is any.
    pub(super) fn choose_cheapest_window(&mut self, shape: Shape) -> bool {
        let mut fewest_moves = usize::MAX;
        for extent in &*self.extents {
            let mut next = extent.buddy.units().start;
            while fewest_moves > 1
                && let Some(run) = extent.next_run_that_could_be_free(next)
            {
                next = run.start;
                while let Some(start) = shape.fit(next, run.end) {
                    next = start + shape.frames;
                    let moves = extent.count_marked(start..next);
                    if moves < fewest_moves {
                        (fewest_moves, self.chosen) = (moves, start..next);
                    }
                }
                next = run.end;
            }
        }
        fewest_moves != usize::MAX
    }

    /// Allocates the lowest free frame outside the chosen range.
    pub(super) fn take_hole(&mut self) -> Option<usize> {
        for extent in &mut *self.extents {
            while let Some(block) = extent.buddy.next_free(self.next_hole, 0) {
                let hole = block.start.max(self.next_hole);
                if self.chosen.contains(&hole) {
                    self.next_hole = self.chosen.end;
                    continue;
                }
                self.next_hole = hole + 1;
                extent.take_frame(hole);
                return Some(hole);
            }
        }
        None
    }
}

impl Extent<'_> {
    /// The marked and free frames around the first marked one from `from` on.
    fn next_run_that_could_be_free(&self, from: usize) -> Option<Range<usize>> {
        let end = self.buddy.units().end;
        let mut run = self.first_marked_in(from..end)?;
        while let Some(block) = self.buddy.free_block_at(run.start - 1) {
            run.start = block.start;
        }
        while run.end < end {
            match self.buddy.free_block_at(run.end) {
                Some(block) => run.end = block.end(),
                None if self.is_marked(run.end) => {
                    run.end = self.first_marked_in(run.end..end)?.end
                }
                None => break,
            }
        }
        Some(run)
    }

    fn count_marked(&self, mut frames: Range<usize>) -> usize {
        let mut count = 0;
        while let Some(marked) = self.first_marked_in(frames.clone()) {
            count += marked.len();
            frames.start = marked.end;
        }
        count
    }
}
