//! Size classes: every multiple of 16 bytes up to 1 KiB, then eight to each doubling, up to 512 KiB.
//!
//! Only the caches care about classes. An arena cuts a block of any size.

#![forbid(unsafe_code)]

use super::address::UNIT_BYTES;
use crate::CpuId;
use crate::cache::{Classes, IS_MODEL, SHARED_CACHES, depth};

/// Up to here, a class wastes nothing that a block would not waste anyway.
pub(super) const MAX_EXACT_BYTES: usize = 1 << 10;
pub(super) const MAX_CLASS_BYTES: usize = 512 << 10;
const EXACT_CLASSES: usize = MAX_EXACT_BYTES / UNIT_BYTES;
const STEPS_PER_DOUBLING: usize = 8;
const FINEST_STEP_BYTES: usize = MAX_EXACT_BYTES / STEPS_PER_DOUBLING;

pub(super) type Slot = crate::cache::Slot<Sizes>;
/// The memory for the slots of all CPUs but those in the heap's own struct, however it is aligned.
pub(super) const MORE_SLOTS_BYTES: usize = (CpuId::LIMIT - SHARED_CACHES + 1) * size_of::<Slot>();

/// The classes of a heap's cache.
pub(super) struct Sizes;

impl Classes for Sizes {
    const COUNT: usize =
        EXACT_CLASSES + (MAX_CLASS_BYTES / MAX_EXACT_BYTES).ilog2() as usize * STEPS_PER_DOUBLING;

    fn bytes(class: usize) -> usize {
        Class(class).bytes()
    }

    /// A model has one class, with few enough blocks to reach a spill.
    fn depth(class: usize, quota_bytes: usize) -> usize {
        let bytes = Self::bytes(class);
        if IS_MODEL { 2 * usize::from(bytes == 64) } else { depth(quota_bytes, bytes) }
    }
}

/// Its number is always below [`Sizes::COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Class(pub(super) usize);

impl Class {
    /// The smallest class whose blocks hold `bytes`. There is none for 0.
    #[inline]
    pub(super) fn holding(bytes: usize) -> Option<Self> {
        if bytes > MAX_EXACT_BYTES { Self::large(bytes) } else { Self::small(bytes) }
    }

    /// The same, if that class is beyond those that waste nothing.
    #[inline]
    pub(super) fn large(bytes: usize) -> Option<Self> {
        let last_byte = bytes.wrapping_sub(1);
        if !matches!(last_byte, MAX_EXACT_BYTES..MAX_CLASS_BYTES) {
            return None;
        }
        let doublings = (last_byte.ilog2() - MAX_EXACT_BYTES.ilog2()) as usize;
        let steps = (last_byte >> doublings) / FINEST_STEP_BYTES % STEPS_PER_DOUBLING;
        Some(Self(EXACT_CLASSES + doublings * STEPS_PER_DOUBLING + steps))
    }

    /// The same, if that class wastes nothing.
    #[inline]
    pub(super) fn small(bytes: usize) -> Option<Self> {
        let last_byte = bytes.wrapping_sub(1);
        if last_byte < MAX_EXACT_BYTES { Some(Self(last_byte / UNIT_BYTES)) } else { None }
    }

    /// The class whose blocks have just this size, a multiple of 16.
    pub(super) fn exactly(bytes: usize) -> Option<Self> {
        // A class's size is its step times at most 16.
        if bytes > MAX_EXACT_BYTES && bytes >> bytes.trailing_zeros() > 2 * STEPS_PER_DOUBLING {
            return None;
        }
        Self::holding(bytes)
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Sizes::COUNT).map(Self)
    }

    #[inline(never)]
    pub(super) fn bytes(self) -> usize {
        let Some(steps) = self.0.checked_sub(EXACT_CLASSES) else {
            return (self.0 + 1) * UNIT_BYTES;
        };
        let step_bytes = FINEST_STEP_BYTES << (steps / STEPS_PER_DOUBLING);
        (STEPS_PER_DOUBLING + 1 + steps % STEPS_PER_DOUBLING) * step_bytes
    }
}

/// The smallest block that holds `bytes`, which is at most `isize::MAX`.
#[inline]
pub(super) fn exact(bytes: usize) -> usize {
    (bytes.saturating_sub(1) | (UNIT_BYTES - 1)) + 1
}

/// One bit for each 8 KiB of size, up to the largest class. Longer blocks share those bits.
#[inline]
pub(super) fn size_bit(bytes: usize) -> u64 {
    1 << (bytes.wrapping_sub(1) / (MAX_CLASS_BYTES / 64) % 64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_holds_it() {
        for size in (1..=MAX_CLASS_BYTES).step_by(7).chain([MAX_CLASS_BYTES]) {
            assert_eq!(Class::holding(size), Class::all().find(|class| class.bytes() >= size));
        }
        assert_eq!([0, MAX_CLASS_BYTES + 1].map(Class::holding), [None; 2]);
    }

    #[test]
    fn a_block_has_a_class_if_rounding_would_not_change_it() {
        for bytes in (UNIT_BYTES..=MAX_CLASS_BYTES).step_by(UNIT_BYTES) {
            assert_eq!(
                Class::exactly(bytes).is_some(),
                Class::holding(bytes).unwrap().bytes() == bytes,
                "{bytes}"
            );
        }
    }
}
