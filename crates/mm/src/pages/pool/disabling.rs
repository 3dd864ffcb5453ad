//! Taking frames out of service and putting them back, one group at a time.
//!
//! Each frame that is disabled but still in use counts as a pause of the per-CPU caches. That count changes
//! under the group's locks, so a free comes after the `disable` that it answers.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::extent::{Extent, Extents};
use super::group::GROUP_FRAMES;
use super::shard::OpenShard;
use super::{Pool, Span, first_part};
use crate::cache::Pauses;
use crate::{FrameState, Mobility, Platform};

impl<P: Platform> Pool<'_, P> {
    pub(in crate::pages) fn disable(&self, span: &Span, mut frames: Range<usize>, pauses: &Pauses) {
        while !frames.is_empty() {
            let (mut part, mut held) =
                (first_part(&frames), self.hold(span.group_of(frames.start)));
            frames.start = part.end;
            while let Some(enabled) =
                held.extents.around(frames.start - 1).disabled.run(part.clone(), false)
            {
                let (mut rest, mut in_use) = (enabled.clone(), enabled.len());
                let extent = held.extents.around(enabled.start);
                extent.unmark(enabled.clone());
                extent.disabled.fill(enabled.clone(), true);
                while let Some(free) = held.extents.around(enabled.start).free_run_in(rest.clone())
                {
                    self.take_part(&mut held, free.clone(), Mobility::Pinned);
                    held.extents.around(free.start).park(free.clone());
                    (rest.start, in_use) = (free.end, in_use - free.len());
                }
                self.count_pending(in_use.cast_signed(), pauses);
                part.start = enabled.end;
            }
        }
    }

    pub(in crate::pages) fn enable(&self, span: &Span, mut frames: Range<usize>, pauses: &Pauses) {
        loop {
            let next =
                self.extents.lock().around(span.frames.start).disabled.find(frames.clone(), true);
            let Some(start) = next else { return };
            let mut held = self.hold(span.group_of(start));
            let extent = held.extents.around(start);
            let part = first_part(&(start..frames.end));
            let mut disabled =
                extent.disabled.run(part.clone(), true).unwrap_or(part.end..part.end);
            extent.disabled.fill(disabled.clone(), false);
            frames.start = disabled.end;
            let mut in_use = disabled.len();
            while let Some(parked) = held.extents.around(start).unpark_first(disabled.clone()) {
                (disabled.start, in_use) = (parked.end, in_use - parked.len());
                self.free_held(&mut held.shard, &mut held.extents, held.index, parked);
            }
            self.count_pending(-in_use.cast_signed(), pauses);
        }
    }

    /// Frees `frames` of one group, while some frame waits to be disabled.
    #[cold]
    pub(super) fn free_or_park(
        &self,
        shard: &mut OpenShard<'_, P>,
        index: usize,
        mut frames: Range<usize>,
        pauses: &Pauses,
    ) {
        let (mut extents, inside) = (self.extents.lock(), frames.start);
        while let Some(disabled) = extents.around(inside).disabled.run(frames.clone(), true) {
            self.free_held(shard, &mut extents, index, frames.start..disabled.start);
            self.count_pending(-disabled.len().cast_signed(), pauses);
            frames.start = disabled.end;
            extents.around(inside).park(disabled);
        }
        self.free_held(shard, &mut extents, index, frames);
    }

    fn free_held(
        &self,
        shard: &mut OpenShard<'_, P>,
        extents: &mut Extents<'_>,
        index: usize,
        frames: Range<usize>,
    ) {
        let first_frame = frames.start / GROUP_FRAMES * GROUP_FRAMES;
        if !frames.is_empty() && shard.free(index, frames) {
            self.merge_group(shard, extents, index, first_frame);
        }
    }

    fn count_pending(&self, frames: isize, pauses: &Pauses) {
        self.pending_frames
            .store(self.pending_frames.load(Relaxed).wrapping_add_signed(frames), Relaxed);
        match frames {
            0 => {}
            1.. => pauses.add(frames.unsigned_abs()),
            _ => pauses.remove(frames.unsigned_abs()),
        }
    }

    pub(in crate::pages) fn state(&self, frame: usize) -> FrameState {
        let mut extents = self.extents.lock();
        let extent = extents.around(frame);
        match (extent.disabled.get(frame), extent.parked.get(frame)) {
            (true, true) => FrameState::Disabled,
            (true, false) => FrameState::DisabledInUse,
            _ if extent.first_free_in(frame..frame + 1).is_some() => FrameState::Free,
            _ => FrameState::InUse,
        }
    }

    /// `frames` lie in one extent.
    pub(in crate::pages) fn find_disabled(&self, frames: Range<usize>) -> Option<usize> {
        self.extents.lock().around(frames.start).disabled.find(frames, true)
    }

    /// A frame among `frames`, which lie in one extent, that is not in use.
    pub(in crate::pages) fn find_unused(&self, mut frames: Range<usize>) -> Option<usize> {
        let mut extents = self.extents.lock();
        let extent = extents.around(frames.start);
        if let free @ Some(_) = extent.first_free_in(frames.clone()) {
            return free;
        }
        loop {
            let disabled = extent.disabled.run(frames.clone(), true)?;
            frames.start = disabled.end;
            if let parked @ Some(_) = extent.parked.find(disabled, true) {
                return parked;
            }
        }
    }
}

impl Extent<'_> {
    fn free_run_in(&self, frames: Range<usize>) -> Option<Range<usize>> {
        let start = self.first_free_in(frames.clone())?;
        let end =
            if self.whole_block_at(start).is_some() { frames.end } else { self.end_of_run(start) };
        Some(start..end.min(frames.end))
    }

    fn park(&mut self, frames: Range<usize>) {
        self.parked_frames += frames.len();
        self.parked.fill(frames, true);
    }

    fn unpark_first(&mut self, frames: Range<usize>) -> Option<Range<usize>> {
        let parked = self.parked.run(frames, true)?;
        self.parked.fill(parked.clone(), false);
        self.parked_frames -= parked.len();
        Some(parked)
    }
}
