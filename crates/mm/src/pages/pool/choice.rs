//! Which range of a pool a compaction empties, and which holes it fills.

use core::ops::Range;

use super::Pool;
use super::extent::{Extent, groups_of};
use super::group::GROUP_FRAMES;
use crate::frame::overlap;
use crate::pages::Shape;
use crate::{Mobility, Platform};

impl<P: Platform> Pool<'_, P> {
    pub(in crate::pages) fn forget_last_compaction(&self) {
        let mut extents = self.extents.lock();
        (extents.chosen, extents.next_hole) = (0..0, 0);
        for extent in &mut *extents.all {
            extent.unmark(extent.searched.clone());
        }
    }

    pub(in crate::pages) fn mark(&self, frame: usize) {
        self.extents.lock().around(frame).mark(frame);
    }

    pub(in crate::pages) fn is_to_move(&self, frame: usize) -> bool {
        let mut extents = self.extents.lock();
        extents.chosen.contains(&frame) && extents.around(frame).is_marked(frame)
    }

    /// Chooses groups from the top down, for as long as the holes below can take their frames.
    pub(in crate::pages) fn choose_high_groups(&self) {
        let (extents, mut holes) = (&mut *self.extents.lock(), self.free_frames());
        for extent in extents.all.iter_mut().rev() {
            for group in groups_of(&extent.searched).rev() {
                let frames =
                    overlap(&(group * GROUP_FRAMES..(group + 1) * GROUP_FRAMES), &extent.searched);
                let free = extent.free_frames_in_group(frames.start);
                let mut moves = extent.count_marked(frames.clone());
                if free + moves != GROUP_FRAMES {
                    extent.unmark(frames.clone());
                    moves = 0;
                }
                let Some(left) = holes.checked_sub(free + moves) else { return };
                (holes, extents.chosen) = (left, frames.start..usize::MAX);
            }
        }
    }

    pub(in crate::pages) fn choose(&self, frames: Range<usize>) {
        self.extents.lock().chosen = frames;
    }

    /// Chooses the window of that shape that takes the fewest moves to empty, if there is any.
    pub(in crate::pages) fn choose_cheapest_window(&self, shape: Shape) -> bool {
        let (extents, mut fewest_moves) = (&mut *self.extents.lock(), usize::MAX);
        for extent in &*extents.all {
            let mut next = extent.searched.start;
            while fewest_moves > 1
                && let Some(run) = extent.next_run_that_could_be_free(next)
            {
                next = run.start;
                while let Some(start) = shape.fit(next, run.end) {
                    next = start + shape.frames;
                    let moves = extent.count_marked(start..next);
                    if moves < fewest_moves {
                        (fewest_moves, extents.chosen) = (moves, start..next);
                    }
                }
                next = run.end;
            }
        }
        fewest_moves != usize::MAX
    }

    /// Allocates the lowest free frame outside the chosen range.
    pub(in crate::pages) fn take_hole(&self) -> Option<usize> {
        loop {
            let (hole, index) = self.next_hole()?;
            if self.take_part(&mut self.hold(index), hole..hole + 1, Mobility::Movable) {
                return Some(hole);
            }
        }
    }

    /// Also gives the index of its group.
    fn next_hole(&self) -> Option<(usize, usize)> {
        let extents = &mut *self.extents.lock();
        for extent in &*extents.all {
            while let rest = overlap(&(extents.next_hole..usize::MAX), &extent.searched)
                && !rest.is_empty()
                && let Some(hole) = extent.first_free_in(rest)
            {
                if !extents.chosen.contains(&hole) {
                    extents.next_hole = hole + 1;
                    return Some((hole, extent.index_of(hole)));
                }
                extents.next_hole = extents.chosen.end;
            }
            extents.next_hole = extents.next_hole.max(extent.searched.end);
        }
        None
    }
}

impl Extent<'_> {
    /// The marked and free frames around the first marked one from `from` on.
    fn next_run_that_could_be_free(&self, from: usize) -> Option<Range<usize>> {
        let marked = self.first_marked_in(from..self.searched.end)?;
        let mut run = self.start_of_run(marked.start)..self.end_of_run(marked.end);
        while run.end < self.searched.end && self.is_marked(run.end) {
            run.end = self.end_of_run(self.first_marked_in(run.end..self.searched.end)?.end);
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
