//! Which blocks a CPU's list keeps, and how many of each.
//!
//! There is a bin for each length up to 16 frames, such as a task's stack, and for each larger order.
//! Movable frames and huge pages have two more.

#![forbid(unsafe_code)]

use core::ops::Range;

use crate::{Mobility, Order};

const MOST_SHORT_FRAMES: usize = 16;
const HUGE_FRAMES: usize = Order::HUGE.frames();
const MOVABLE_FRAME: usize = 0;
const MOVABLE_HUGE: usize = 31;
/// A model needs only single frames, and few enough of them to reach a spill.
const IS_MODEL: bool = cfg!(all(loom, feature = "loom"));

pub(super) const BINS: usize = if IS_MODEL { 2 } else { 32 };
/// No bin holds more than this part of its CPU's share of memory.
const BIN_SHARE: usize = 16;

/// Where each bin's slots lie in a list.
#[derive(Clone, Copy)]
pub(super) struct Depths {
    first_slots: [u16; BINS + 1],
}

impl Depths {
    pub(super) fn new(frames_per_cpu: usize) -> Self {
        let mut first_slots = [0; BINS + 1];
        for bin in 0..BINS {
            let most = match frames_in(bin) {
                _ if IS_MODEL => 3,
                1 if bin == MOVABLE_FRAME => 48,
                1 => 192,
                // Slots are bookkeeping, so more come only with more memory.
                ..=MOST_SHORT_FRAMES => (frames_per_cpu / 4096).clamp(6, 48),
                _ => 4,
            };
            first_slots[bin + 1] =
                first_slots[bin] + most.min(frames_per_cpu / BIN_SHARE / frames_in(bin)) as u16;
        }
        Self { first_slots }
    }

    pub(super) fn slots(&self) -> usize {
        self.first_slots[BINS].into()
    }

    /// A bin's slots, and how many blocks move at once. `None` if memory is too small for the bin.
    #[inline]
    pub(super) fn room(&self, bin: usize) -> Option<(Range<usize>, usize)> {
        let slots: Range<usize> = self.first_slots[bin].into()..self.first_slots[bin + 1].into();
        let batch = match frames_in(bin) {
            1 => (slots.len() * 2).div_ceil(3),
            ..=MOST_SHORT_FRAMES => slots.len().div_ceil(3),
            // These are too dear to take ahead of need.
            _ => 1,
        };
        (!slots.is_empty()).then_some((slots, batch))
    }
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
