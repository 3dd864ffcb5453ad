//! Items on their way into and out of a cache, read and written in its own slots.

#![forbid(unsafe_code)]

use core::ops::Range;

use crate::sync::AtomicUsize;
use crate::sync::Ordering::Relaxed;

/// Items on their way out of a cache, oldest first.
pub(crate) struct Items<'a>(pub(super) core::slice::Iter<'a, AtomicUsize>);

impl Iterator for Items<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.0.next().map(|slot| slot.load(Relaxed))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Items<'_> {}

/// The slots that a refill has yet to fill.
pub(crate) struct Batch<'a>(pub(super) &'a [AtomicUsize]);

impl Batch<'_> {
    #[inline]
    pub(crate) fn wanted(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn extend(&mut self, items: Range<usize>) {
        let left = self.0.len().checked_sub(items.len());
        let (rest, slots) = self.0.split_at(left.expect("a refill gives no more than is wanted"));
        for (slot, item) in slots.iter().rev().zip(items) {
            slot.store(item, Relaxed);
        }
        self.0 = rest;
    }
}
