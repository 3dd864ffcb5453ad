//! An unbroken run of frames in one node and zone: its buddy of whole groups, and the state of each frame.
//!
//! | state | free in the buddy or its group | `disabled` | `parked` |
//! | --- | --- | --- | --- |
//! | free | yes | | |
//! | in use, or in a per-CPU list | | | |
//! | disabled, still in use | | yes | |
//! | disabled | | yes | yes |
//!
//! Without `disabled`, the `parked` bit is compaction's *mark* for a frame that could move. Marks mean
//! nothing at other times, and are left lying.

use core::ops::Range;

use super::group::{GROUP_FRAMES, GROUP_ORDER, Group};
use crate::Order;
use crate::bits::Bitmap;
use crate::bookkeeping::Carver;
use crate::buddy::{Buddy, order_for};

/// What a pool's one shared lock guards.
pub(super) struct Extents<'a> {
    /// In address order.
    pub(super) all: &'a mut [Extent<'a>],
    /// The frames that the present compaction is emptying.
    pub(super) chosen: Range<usize>,
    /// It has filled the holes below this frame.
    pub(super) next_hole: usize,
}

impl<'a> Extents<'a> {
    #[inline]
    pub(super) fn around(&mut self, frame: usize) -> &mut Extent<'a> {
        let slot = self.all.partition_point(|extent| extent.frames.end <= frame);
        &mut self.all[slot]
    }

    /// Takes `groups` from the front of the lowest of the smallest blocks that hold them, and gives their
    /// first frame.
    #[inline]
    pub(super) fn take(&mut self, groups: usize) -> Option<(&Extent<'a>, usize)> {
        let (order, mut best) = (order_for(groups), None::<(u32, &mut Extent<'a>)>);
        for extent in &mut *self.all {
            let excess = (extent.buddy.free_orders() >> order).trailing_zeros();
            if excess < best.as_ref().map_or(u64::BITS, |best| best.0) {
                best = Some((excess, extent));
            }
        }
        let (_, extent) = best?;
        let block = extent.buddy.best_fit(order)?;
        extent.buddy.take_front(block, groups);
        Some((extent, block.start * GROUP_FRAMES))
    }
}

pub(super) struct Extent<'a> {
    pub(super) frames: Range<usize>,
    /// From its first frame that is not reserved to its last. No search need look further.
    pub(super) searched: Range<usize>,
    /// Its units are groups. One that lies partly outside the extent is never free here.
    pub(super) buddy: Buddy<'a>,
    /// All the pool's, of which its own start at `first_group`.
    groups: &'a [Group],
    first_group: usize,
    pub(super) disabled: Bitmap<'a>,
    pub(super) parked: Bitmap<'a>,
    pub(super) parked_frames: usize,
}

impl<'a> Extent<'a> {
    pub(super) fn new(
        frames: Range<usize>,
        groups: &'a [Group],
        first_group: usize,
        carver: &mut Carver<'a>,
    ) -> Self {
        Self {
            buddy: Buddy::new(groups_of(&frames), Order::MAX.get() - GROUP_ORDER, carver),
            groups,
            first_group,
            disabled: Bitmap::new(&frames, carver),
            parked: Bitmap::new(&frames, carver),
            parked_frames: 0,
            searched: 0..0,
            frames,
        }
    }

    /// The index in the pool of the group around `frame`.
    #[inline]
    pub(super) fn index_of(&self, frame: usize) -> usize {
        self.first_group + frame / GROUP_FRAMES - self.frames.start / GROUP_FRAMES
    }

    fn group_of(&self, frame: usize) -> &Group {
        &self.groups[self.index_of(frame)]
    }

    /// The frames of the buddy's free block around `frame`.
    pub(super) fn whole_block_at(&self, frame: usize) -> Option<Range<usize>> {
        let block = self.buddy.free_block_at(frame / GROUP_FRAMES)?;
        Some(block.start * GROUP_FRAMES..block.end() * GROUP_FRAMES)
    }

    pub(super) fn free_frames_in_group(&self, frame: usize) -> usize {
        if self.whole_block_at(frame).is_some() {
            GROUP_FRAMES
        } else {
            self.group_of(frame).free_frames()
        }
    }

    /// The first free frame among `frames` that is in the buddy.
    pub(super) fn first_in_whole_block(&self, frames: Range<usize>) -> Option<usize> {
        let block = self.buddy.next_free(frames.start / GROUP_FRAMES, 0)?;
        Some(frames.start.max(block.start * GROUP_FRAMES)).filter(|&frame| frame < frames.end)
    }

    /// The first free frame among `frames`. It looks at every group on the way.
    pub(super) fn first_free_in(&self, frames: Range<usize>) -> Option<usize> {
        let in_whole_block = self.first_in_whole_block(frames.clone());
        let (mut next, end) = (frames.start, in_whole_block.unwrap_or(frames.end));
        while next < end {
            let (group, first_frame) = (self.group_of(next), next / GROUP_FRAMES * GROUP_FRAMES);
            let offset = if group.free_frames() == 0 {
                GROUP_FRAMES
            } else {
                group.next(next - first_frame, true)
            };
            next = first_frame + offset;
            if offset < GROUP_FRAMES && next < end {
                return Some(next);
            }
        }
        in_whole_block
    }

    /// Where the free frames from `frame` on end.
    pub(super) fn end_of_run(&self, mut frame: usize) -> usize {
        while frame < self.frames.end {
            if let Some(block) = self.whole_block_at(frame) {
                frame = block.end;
                continue;
            }
            let offset = self.group_of(frame).next(frame % GROUP_FRAMES, false);
            frame = frame / GROUP_FRAMES * GROUP_FRAMES + offset;
            if offset < GROUP_FRAMES {
                break;
            }
        }
        frame
    }

    /// Where the free frames that lead up to `frame` begin.
    pub(super) fn start_of_run(&self, mut frame: usize) -> usize {
        while frame > self.frames.start {
            if let Some(block) = self.whole_block_at(frame - 1) {
                frame = block.start;
                continue;
            }
            let offset = self.group_of(frame - 1).start_of_run((frame - 1) % GROUP_FRAMES + 1);
            frame = (frame - 1) / GROUP_FRAMES * GROUP_FRAMES + offset;
            if offset != 0 {
                break;
            }
        }
        frame
    }

    /// Moving a disabled frame would free nothing, so that gets no mark.
    pub(super) fn mark(&mut self, frame: usize) {
        if !self.disabled.get(frame) {
            self.parked.fill(frame..frame + 1, true);
        }
    }

    pub(super) fn unmark(&mut self, frames: Range<usize>) {
        self.parked.keep_shared(&self.disabled, frames);
    }

    pub(super) fn is_marked(&self, frame: usize) -> bool {
        self.parked.get(frame) && !self.disabled.get(frame)
    }

    /// The first run of marked frames among `frames`.
    pub(super) fn first_marked_in(&self, mut frames: Range<usize>) -> Option<Range<usize>> {
        loop {
            let run = self.parked.run(frames.clone(), true)?;
            frames.start = run.end;
            if let marked @ Some(_) = self.disabled.run(run, false) {
                return marked;
            }
        }
    }
}

/// The numbers of the groups that `frames` touches.
#[inline]
pub(super) fn groups_of(frames: &Range<usize>) -> Range<usize> {
    frames.start / GROUP_FRAMES..frames.end.div_ceil(GROUP_FRAMES)
}
