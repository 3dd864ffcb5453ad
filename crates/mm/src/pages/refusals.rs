//! What the slow path remembers of its latest refusals, so that saying "no" again is cheap.
//!
//! A refusal after all the steps leaves every cache empty and every heap trimmed. For as long as no frame and no block comes or goes,
//! those steps would find nothing to do, and the same request would fail again.

use super::Request;

/// How many different requests are remembered.
const REMEMBERED: usize = 8;

/// Counts that tell whether anything has been allocated or freed.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    pub(super) in_caches: usize,
    pub(super) in_heaps: usize,
    pub(super) free_frames: usize,
    /// An attempt that takes frames on trial changes this one alone.
    pub(super) in_pools: usize,
}

/// A request, the frames that its call needs in all, and whether that is a handler's, for which nothing is compacted.
type Refusal<R> = (R, usize, bool);

#[derive(Default)]
pub(super) struct Refusals {
    stamp: Option<Stamp>,
    latest: [Option<Refusal<Request>>; REMEMBERED],
}

impl Refusals {
    /// Whether only a reclaimer could help that request `now`.
    pub(super) fn cover(&self, new: Refusal<&Request>, now: Stamp) -> bool {
        let is_same = |old: &Refusal<_>| new.0.is_like(&old.0) && (old.1, old.2) == (new.1, new.2);
        self.stamp == Some(now) && self.latest.iter().flatten().any(is_same)
    }

    /// `stamp` is from before the last steps that were taken for it, except for what its own attempts have changed.
    pub(super) fn add(&mut self, refusal: Refusal<&Request>, stamp: Stamp) {
        if self.stamp.replace(stamp) != Some(stamp) {
            self.latest.fill(None);
        }
        if !self.cover(refusal, stamp) {
            self.latest.copy_within(..REMEMBERED - 1, 1);
            self.latest[0] = Some((*refusal.0, refusal.1, refusal.2));
        }
    }
}
