//! An unbroken run of frames in one node and zone, and the state of each.
//!
//! | state | in the buddy | `disabled` | `parked` |
//! | --- | --- | --- | --- |
//! | free | yes | | |
//! | in use, or in a per-CPU list | | | |
//! | disabled, still in use | | yes | |
//! | disabled | | yes | yes |
//!
//! Without `disabled`, the `parked` bit is compaction's *mark* for a frame that could move. Marks mean
//! nothing at other times, and are left lying.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::FrameState;
use crate::bits::Bitmap;
use crate::bookkeeping::Carver;
use crate::buddy::{Block, Buddy};
use crate::corruption::{Corruption, ensure};
use crate::frame::overlap;
use crate::{Mobility, Order};

pub(super) struct Extent<'a> {
    pub(super) buddy: Buddy<'a>,
    disabled: Bitmap<'a>,
    parked: Bitmap<'a>,
    /// Counted apart from the buddy, so that `check` can compare the two.
    pub(super) in_use: usize,
    pub(super) parked_frames: usize,
    /// Frames that are disabled but still in use.
    pub(super) pending_frames: usize,
}

impl<'a> Extent<'a> {
    /// An extent in which every frame is in use.
    pub(super) fn new(frames: Range<usize>, carver: &mut Carver<'a>) -> Self {
        Self {
            disabled: Bitmap::new(&frames, carver),
            parked: Bitmap::new(&frames, carver),
            in_use: frames.len(),
            parked_frames: 0,
            pending_frames: 0,
            buddy: Buddy::new(frames, Order::MAX.get(), true, carver),
        }
    }

    #[inline]
    pub(super) fn take_front(&mut self, block: Block, count: usize, mobility: Mobility) {
        self.buddy.take_front(block, count, mobility);
        self.in_use += count;
    }

    /// Allocates this free frame, for a movable owner.
    pub(super) fn take_frame(&mut self, frame: usize) {
        match self.buddy.free_block_at(frame) {
            Some(block) if block.start == frame => {
                self.buddy.take_front(block, 1, Mobility::Movable)
            }
            _ => self.buddy.take_range(frame..frame + 1),
        }
        self.in_use += 1;
    }

    /// Allocates `frames` if all of them are free.
    pub(super) fn try_take(&mut self, frames: Range<usize>) -> bool {
        let is_free = self.buddy.try_take_range(frames.clone());
        if is_free {
            self.in_use += frames.len();
        }
        is_free
    }

    pub(super) fn take_across_blocks(&mut self, count: usize) -> Option<usize> {
        let start = self.buddy.allocate_across_blocks(count, 0, &mut { usize::MAX })?;
        self.in_use += count;
        Some(start)
    }

    /// Frees frames that are in use, and returns how many were waiting to be disabled.
    #[inline]
    pub(super) fn free(&mut self, mut frames: Range<usize>) -> usize {
        self.in_use -= frames.len();
        let pending_before = self.pending_frames;
        while self.pending_frames != 0
            && let Some(disabled) = self.disabled.run(frames.clone(), true)
        {
            self.buddy.free_range(frames.start..disabled.start);
            frames.start = disabled.end;
            self.park(disabled);
        }
        self.buddy.free_range(frames);
        pending_before - self.pending_frames
    }

    /// Frees blocks of one order, and returns how many frames were waiting to be disabled.
    pub(super) fn free_blocks(&mut self, starts: &mut [usize], order: u32) -> usize {
        if self.pending_frames != 0 {
            return starts.iter().map(|&start| self.free(Block { start, order }.units())).sum();
        }
        self.in_use -= starts.len() << order;
        if order != 0 {
            starts.iter_mut().for_each(|start| *start >>= order);
        }
        self.buddy.free_many(starts, order);
        0
    }

    /// Returns how many frames it disabled that are still in use.
    pub(super) fn disable(&mut self, mut frames: Range<usize>) -> usize {
        let pending_before = self.pending_frames;
        while let Some(enabled) = self.disabled.run(frames.clone(), false) {
            self.unmark(enabled.clone());
            self.disabled.fill(enabled.clone(), true);
            self.pending_frames += enabled.len();
            while let Some(free) = self.first_free_in(&enabled) {
                self.buddy.take_range(free.clone());
                self.park(free);
            }
            frames.start = enabled.end;
        }
        self.pending_frames - pending_before
    }

    /// Returns how many frames it enabled that were still in use.
    pub(super) fn enable(&mut self, mut frames: Range<usize>) -> usize {
        let pending_before = self.pending_frames;
        while let Some(mut disabled) = self.disabled.run(frames.clone(), true) {
            self.disabled.fill(disabled.clone(), false);
            frames.start = disabled.end;
            let mut in_use = disabled.len();
            while let Some(parked) = self.parked.run(disabled.clone(), true) {
                self.parked.fill(parked.clone(), false);
                self.parked_frames -= parked.len();
                in_use -= parked.len();
                disabled.start = parked.end;
                self.buddy.free_range(parked);
            }
            self.pending_frames -= in_use;
        }
        pending_before - self.pending_frames
    }

    fn park(&mut self, frames: Range<usize>) {
        self.pending_frames -= frames.len();
        self.parked_frames += frames.len();
        self.parked.fill(frames, true);
    }

    fn first_free_in(&self, frames: &Range<usize>) -> Option<Range<usize>> {
        let block = self.buddy.next_free(frames.start, 0)?;
        Some(overlap(&block.units(), frames)).filter(|shared| !shared.is_empty())
    }

    /// A frame among `frames` that is not in use.
    pub(super) fn find_unused(&self, mut frames: Range<usize>) -> Option<usize> {
        if let Some(free) = self.first_free_in(&frames) {
            return Some(free.start);
        }
        loop {
            let disabled = self.disabled.run(frames.clone(), true)?;
            frames.start = disabled.end;
            if let parked @ Some(_) = self.parked.find(disabled, true) {
                return parked;
            }
        }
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

    pub(super) fn state(&self, frame: usize) -> FrameState {
        match (self.disabled.get(frame), self.parked.get(frame)) {
            (true, true) => FrameState::Disabled,
            (true, false) => FrameState::DisabledInUse,
            _ if self.buddy.free_block_at(frame).is_some() => FrameState::Free,
            _ => FrameState::InUse,
        }
    }

    /// A failure names a frame, not an address.
    pub(super) fn check(&self) -> Result<(), Corruption> {
        self.buddy.check()?;
        let frames = self.buddy.units();
        let accounted = self.buddy.free_units() + self.in_use + self.parked_frames;
        ensure(accounted == frames.len(), "every frame is free, in use or disabled", frames.start)?;
        let counts = (self.parked_frames, self.parked_frames + self.pending_frames);
        let is_counted =
            (self.parked.count_shared(&self.disabled), self.disabled.count()) == counts;
        ensure(is_counted, "disabled frames are counted right", frames.start)?;
        let mut rest = frames;
        while counts.1 != 0
            && let Some(disabled) = self.disabled.run(rest.clone(), true)
        {
            ensure(
                self.first_free_in(&disabled).is_none(),
                "no disabled frame is free",
                disabled.start,
            )?;
            rest.start = disabled.end;
        }
        Ok(())
    }
}
