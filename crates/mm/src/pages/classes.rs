//! Which blocks of frames a CPU's cache keeps.
//!
//! There is a class for each length up to 16 frames, such as a task's stack, and for each larger order.
//! Movable frames and huge pages have two more.

use crate::cache::{Classes, IS_MODEL, depth};
use crate::{FRAME_BYTES, Mobility, Order};

const MOST_SHORT_FRAMES: usize = 16;
const HUGE_FRAMES: usize = Order::HUGE.frames();
const MOVABLE_FRAME: usize = 0;
const MOVABLE_HUGE: usize = 31;
/// A model needs only single frames.
const CLASSES: usize = if IS_MODEL { 2 } else { 32 };

/// The classes of a cache of frames.
pub(super) struct Lengths;

impl Classes for Lengths {
    const COUNT: usize = CLASSES;

    fn bytes(class: usize) -> usize {
        frames_in(class) * FRAME_BYTES
    }

    /// The classes for short runs are many and seldom used, and their places are bookkeeping.
    fn depth(class: usize, quota_bytes: usize) -> usize {
        match frames_in(class) {
            _ if IS_MODEL => 3,
            2..=MOST_SHORT_FRAMES => depth(quota_bytes / 8, Self::bytes(class)).min(32),
            _ => depth(quota_bytes, Self::bytes(class)),
        }
    }
}

/// The most blocks that move at once. Long ones are too dear to take ahead of need.
#[inline]
pub(super) fn batch_of(class: usize) -> usize {
    if frames_in(class) <= MOST_SHORT_FRAMES { usize::MAX } else { 1 }
}

#[inline(always)]
pub(super) fn class_of(frames: usize, mobility: Mobility) -> Option<usize> {
    let class = match (frames, mobility) {
        (1..=MOST_SHORT_FRAMES, Mobility::Pinned) => frames,
        (_, Mobility::Pinned) if frames.is_power_of_two() && frames <= Order::MAX.frames() => {
            MOST_SHORT_FRAMES + (frames / MOST_SHORT_FRAMES).trailing_zeros() as usize
        }
        (1, Mobility::Movable) => MOVABLE_FRAME,
        (HUGE_FRAMES, Mobility::Movable) => MOVABLE_HUGE,
        _ => return None,
    };
    (class < CLASSES).then_some(class)
}

/// The length of a class's blocks. Each starts at a multiple of the largest power of two in that.
#[inline]
pub(super) fn frames_in(class: usize) -> usize {
    match class {
        MOVABLE_FRAME => 1,
        MOVABLE_HUGE => HUGE_FRAMES,
        1..=MOST_SHORT_FRAMES => class,
        _ => MOST_SHORT_FRAMES << (class - MOST_SHORT_FRAMES),
    }
}
