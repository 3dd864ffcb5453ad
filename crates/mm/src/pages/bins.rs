//! Which blocks a CPU's list keeps.
//!
//! There is a bin for each length up to 16 frames, such as a task's stack, and for each larger order.
//! Movable frames and huge pages have two more.

#![forbid(unsafe_code)]

use crate::cache::{Classes, IS_MODEL, depth};
use crate::{FRAME_BYTES, Mobility, Order};

const MOST_SHORT_FRAMES: usize = 16;
const HUGE_FRAMES: usize = Order::HUGE.frames();
const MOVABLE_FRAME: usize = 0;
const MOVABLE_HUGE: usize = 31;
/// A model needs only single frames.
const BINS: usize = if IS_MODEL { 2 } else { 32 };

/// The classes of a frame list.
pub(super) struct Bins;

impl Classes for Bins {
    const COUNT: usize = BINS;

    fn bytes(bin: usize) -> usize {
        frames_in(bin) * FRAME_BYTES
    }

    /// The bins for short runs are many and seldom used, and their places are bookkeeping.
    fn depth(bin: usize, quota_bytes: usize) -> usize {
        match frames_in(bin) {
            _ if IS_MODEL => 3,
            2..=MOST_SHORT_FRAMES => depth(quota_bytes / 8, Self::bytes(bin)).min(32),
            _ => depth(quota_bytes, Self::bytes(bin)),
        }
    }
}

/// The most blocks that move at once. Long ones are too dear to take ahead of need.
#[inline]
pub(super) fn batch_of(bin: usize) -> usize {
    if frames_in(bin) <= MOST_SHORT_FRAMES { usize::MAX } else { 1 }
}

#[inline(always)]
pub(super) fn bin_of(frames: usize, mobility: Mobility) -> Option<usize> {
    let bin = match (frames, mobility) {
        (1..=MOST_SHORT_FRAMES, Mobility::Pinned) => frames,
        (_, Mobility::Pinned) if frames.is_power_of_two() && frames <= Order::MAX.frames() => {
            MOST_SHORT_FRAMES + (frames / MOST_SHORT_FRAMES).trailing_zeros() as usize
        }
        (1, Mobility::Movable) => MOVABLE_FRAME,
        (HUGE_FRAMES, Mobility::Movable) => MOVABLE_HUGE,
        _ => return None,
    };
    (bin < BINS).then_some(bin)
}

/// The length of a bin's blocks. Each starts at a multiple of the largest power of two in that.
#[inline]
pub(super) fn frames_in(bin: usize) -> usize {
    match bin {
        MOVABLE_FRAME => 1,
        MOVABLE_HUGE => HUGE_FRAMES,
        1..=MOST_SHORT_FRAMES => bin,
        _ => MOST_SHORT_FRAMES << (bin - MOST_SHORT_FRAMES),
    }
}
