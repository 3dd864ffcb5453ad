//! Which blocks a CPU's list keeps, and how many of each.
//!
//! There is a bin for each length up to 16 frames, such as a task's stack, and for each larger order.
//! Movable frames and huge pages have two more.

#![forbid(unsafe_code)]

use core::ops::Range;

use crate::{Mobility, Order};

pub(super) const MOST_SHORT_FRAMES: usize = 16;
const HUGE_FRAMES: usize = Order::HUGE.frames();
const MOVABLE_FRAME: usize = 0;
const MOVABLE_HUGE: usize = 31;
/// A model needs only single frames, and few enough of them to reach a spill.
const IS_MODEL: bool = cfg!(all(loom, feature = "loom"));

pub(super) const BINS: usize = if IS_MODEL { 2 } else { 32 };
pub(super) const SLOTS: usize = FIRST_SLOTS[BINS] as usize;

const FIRST_SLOTS: [u16; BINS + 1] = {
    let (mut first_slots, mut bin) = ([0; _], 0);
    while bin < BINS {
        let depth = match frames_in(bin) {
            _ if IS_MODEL => 3,
            1 if bin == MOVABLE_FRAME => 24,
            1 => 192,
            2 | 4 | 8 | 16 => 12,
            ..MOST_SHORT_FRAMES => 7,
            ..=4096 => 4,
            _ => 1,
        };
        first_slots[bin + 1] = first_slots[bin] + depth;
        bin += 1;
    }
    first_slots
};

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
pub(super) const fn frames_in(bin: usize) -> usize {
    match bin {
        MOVABLE_FRAME => 1,
        MOVABLE_HUGE => HUGE_FRAMES,
        ..=MOST_SHORT_FRAMES => bin,
        _ => MOST_SHORT_FRAMES << (bin - MOST_SHORT_FRAMES),
    }
}

#[inline]
pub(super) fn slots_of(bin: usize) -> Range<usize> {
    FIRST_SLOTS[bin].into()..FIRST_SLOTS[bin + 1].into()
}
