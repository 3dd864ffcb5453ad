//! Finding and taking frames by their place, whichever tier has them.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::extent::{Extent, Extents, groups_of};
use super::group::GROUP_FRAMES;
use super::shard::OpenShard;
use super::{Pool, Span, first_part};
use crate::cache::Pauses;
use crate::frame::overlap;
use crate::{LockGuard, Mobility, Platform};

/// How many frames a search looks at before it lets go of the lock.
const STEP_FRAMES: usize = 256 * GROUP_FRAMES;

/// One group with both locks held, so that none of its frames can change.
pub(super) struct HeldGroup<'p, 'a, P: Platform> {
    // They drop in this order.
    pub(super) extents: LockGuard<'p, Extents<'a>, P>,
    pub(super) shard: OpenShard<'p, P>,
    pub(super) number: usize,
    pub(super) index: usize,
}

impl<'a, P: Platform> Pool<'a, P> {
    pub(super) fn hold(&self, index: usize) -> HeldGroup<'_, 'a, P> {
        let shard_number = || usize::from(self.groups[index].shard.load(Relaxed));
        loop {
            let number = shard_number();
            let shard = self.shards[number].open(self.groups);
            let held = HeldGroup { extents: self.extents.lock(), shard, number, index };
            if shard_number() == number {
                return held;
            }
        }
    }

    /// Takes `frames` of the held group if all of them are free.
    pub(super) fn take_part(
        &self,
        held: &mut HeldGroup<'_, 'a, P>,
        frames: Range<usize>,
        mobility: Mobility,
    ) -> bool {
        if held.extents.around(frames.start).buddy.try_take_range(groups_of(&frames)) {
            let first_frame = frames.start / GROUP_FRAMES * GROUP_FRAMES;
            held.shard.adopt(held.index, first_frame, held.number, mobility as usize);
            self.count_groups(-1);
        }
        held.shard.try_take(held.index, frames)
    }

    /// Takes `frames` of `span` if all of them are free.
    pub(in crate::pages) fn try_take(
        &self,
        span: &Span,
        frames: Range<usize>,
        mobility: Mobility,
        pauses: &Pauses,
    ) -> bool {
        let mut rest = frames.clone();
        while !rest.is_empty() {
            if let Some(end) = self.take_whole_groups(&rest) {
                rest.start = end;
                continue;
            }
            let part = first_part(&rest);
            if !self.take_part(&mut self.hold(span.group_of(part.start)), part.clone(), mobility) {
                self.free(span, frames.start..part.start, pauses);
                return false;
            }
            rest.start = part.end;
        }
        true
    }

    /// Takes what one block of the buddy has of the front of `frames`, and gives the end of that.
    fn take_whole_groups(&self, frames: &Range<usize>) -> Option<usize> {
        if !frames.start.is_multiple_of(GROUP_FRAMES) || frames.len() < GROUP_FRAMES {
            return None;
        }
        let mut extents = self.extents.lock();
        let extent = extents.around(frames.start);
        let end =
            extent.whole_block_at(frames.start)?.end.min(frames.end / GROUP_FRAMES * GROUP_FRAMES);
        extent.buddy.take_range(groups_of(&(frames.start..end)));
        self.count_groups(-((end - frames.start) / GROUP_FRAMES).cast_signed());
        Some(end)
    }

    /// The run of `span` around its next free frame among `frames`. If it is to have `least_frames`, runs
    /// that cannot may be passed over. Spares must have merged.
    pub(in crate::pages) fn next_run(
        &self,
        mut frames: Range<usize>,
        least_frames: usize,
    ) -> Option<Range<usize>> {
        // Such a run has a whole group, and the buddy finds those without a scan.
        let is_long = least_frames >= 2 * GROUP_FRAMES;
        while !frames.is_empty() {
            let mut extents = self.extents.lock();
            let extent = extents.around(frames.start);
            frames = overlap(&frames, &extent.searched);
            if frames.is_empty() {
                break;
            }
            let end = if is_long { frames.end } else { frames.end.min(frames.start + STEP_FRAMES) };
            let found = match is_long {
                true => extent.first_in_whole_block(frames.clone()),
                false => extent.first_free_in(frames.start..end),
            };
            if let Some(frame) = found {
                // A CPU may have taken that frame since, and the caller must still get on.
                return Some(extent.start_of_run(frame)..extent.end_of_run(frame).max(frame + 1));
            }
            frames.start = end;
        }
        None
    }

    /// The free frames that lead up to `boundary` or on from it, in the extent around `inside`.
    pub(in crate::pages) fn run_at(&self, inside: usize, boundary: usize) -> Range<usize> {
        let mut extents = self.extents.lock();
        let extent: &Extent<'_> = extents.around(inside);
        extent.start_of_run(boundary)..extent.end_of_run(boundary)
    }
}
