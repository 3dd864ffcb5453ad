//! A few freed mappings, kept because using one again costs no page faults.
//!
//! There is no lock, since the heap holds none of its own around mappings and `fork` could split one.

use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::pages::PAGE_BYTES;

const SLOTS: usize = 8;
const EMPTY: usize = 0;
/// A slot holds a page number above a count of pages, which has this many bits.
const COUNT_BITS: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Spares<const MOST_BYTES: usize>([AtomicUsize; SLOTS]);

impl<const MOST_BYTES: usize> Spares<MOST_BYTES> {
    pub(super) const fn new() -> Self {
        const { assert!(MOST_BYTES / PAGE_BYTES < 1 << COUNT_BITS) };
        Self([const { AtomicUsize::new(EMPTY) }; _])
    }

    /// Keeps `pages`, and passes to `reject` whatever there is then no room for.
    pub(super) fn keep(&self, pages: Range<usize>, reject: impl Fn(Range<usize>)) {
        if pages.is_empty() {
            return;
        }
        let fits = |slot: &AtomicUsize| {
            slot.compare_exchange(EMPTY, pack(&pages), Release, Relaxed).is_ok()
        };
        if pages.len() > MOST_BYTES || !self.0.iter().any(fits) {
            return reject(pages);
        }
        while self.0.iter().map(|slot| unpack(slot.load(Relaxed)).len()).sum::<usize>() > MOST_BYTES
            && let Some(smallest) = self.take_best_for(0)
        {
            reject(smallest);
        }
    }

    /// The smallest spare that has `bytes`, or else the largest.
    pub(super) fn take_best_for(&self, bytes: usize) -> Option<Range<usize>> {
        self.take_lowest(|spare| Some((spare.len() < bytes, spare.len().abs_diff(bytes))))
    }

    /// Extends `pages` by the spare that starts where they end, if there is one.
    pub(super) fn join_next(&self, pages: Range<usize>) -> Range<usize> {
        let next = self.take_lowest(|spare| (spare.start == pages.end).then_some(()));
        pages.start..next.map_or(pages.end, |next| next.end)
    }

    fn take_lowest<R: Ord>(
        &self,
        rank: impl Fn(Range<usize>) -> Option<R>,
    ) -> Option<Range<usize>> {
        loop {
            let ranked = self.0.iter().filter_map(|slot| {
                let bits = Some(slot.load(Relaxed)).filter(|&bits| bits != EMPTY)?;
                Some((rank(unpack(bits))?, slot, bits))
            });
            let (_, slot, bits) = ranked.min_by(|a, b| a.0.cmp(&b.0))?;
            if slot.compare_exchange(bits, EMPTY, Acquire, Relaxed).is_ok() {
                return Some(unpack(bits));
            }
        }
    }
}

fn pack(pages: &Range<usize>) -> usize {
    (pages.start / PAGE_BYTES) << COUNT_BITS | (pages.len() / PAGE_BYTES)
}

fn unpack(bits: usize) -> Range<usize> {
    let start = (bits >> COUNT_BITS) * PAGE_BYTES;
    start..start + bits % (1 << COUNT_BITS) * PAGE_BYTES
}
