//! Blocks on their way between a cache and the arenas, read and written in the cache's own slots.

#![forbid(unsafe_code)]

use crate::sync::AtomicPtr;
use crate::sync::Ordering::Relaxed;

pub(super) type Slot = AtomicPtr<u8>;

pub(super) fn slot_of(address: usize) -> Slot {
    Slot::new(core::ptr::with_exposed_provenance_mut(address))
}

/// Which way a batch is about to go.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Move {
    Refill,
    Spill,
}

/// The blocks that a cache offers, oldest first.
pub(super) struct Spill<'a>(pub(super) &'a [Slot]);

impl Spill<'_> {
    #[inline]
    pub(super) fn peek(&self) -> Option<usize> {
        Some(self.0.first()?.load(Relaxed).addr())
    }
}

impl Iterator for Spill<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        Some(self.0.split_off_first()?.load(Relaxed).addr())
    }
}

/// The slots that a refill has yet to fill. It fills them from the end.
pub(super) struct Refill<'a>(pub(super) &'a [Slot]);

impl Refill<'_> {
    /// Adds `count` blocks of `bytes` that lie side by side from `address`.
    #[inline]
    pub(super) fn push(&mut self, mut address: usize, bytes: usize, count: usize) {
        let (rest, slots) = self.0.split_at(self.0.len() - count);
        for slot in slots.iter().rev() {
            slot.store(core::ptr::with_exposed_provenance_mut(address), Relaxed);
            address += bytes;
        }
        self.0 = rest;
    }

    /// Adds as many of `blocks` as there is room for.
    #[inline]
    pub(super) fn take_from(&mut self, blocks: &mut Spill<'_>) {
        let count = self.0.len().min(blocks.0.len());
        let ((rest, slots), (taken, left)) =
            (self.0.split_at(self.0.len() - count), blocks.0.split_at(count));
        for (from, to) in taken.iter().zip(slots.iter().rev()) {
            to.store(from.load(Relaxed), Relaxed);
        }
        (self.0, blocks.0) = (rest, left);
    }
}
