//! What the slow path remembers of its latest refusals, so that saying "no" again is cheap.
//!
//! A refusal after all the steps leaves every cache empty and every heap trimmed. For as long as no frame and no block comes or goes,
//! those steps would find nothing to do, and a search for the same run would fail again.

use super::Request;

/// How many different runs are remembered.
const RUNS: usize = 4;

/// Counts that tell whether anything has been allocated or freed.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    pub(super) in_caches: usize,
    pub(super) in_heaps: usize,
    pub(super) free_frames: usize,
    /// An attempt that takes frames on trial changes this one alone.
    pub(super) in_pools: usize,
}

/// A request, and whether it was a handler's, for which nothing is compacted.
type Refusal<'r> = (&'r Request, bool);

#[derive(Default)]
pub(super) struct Refusals {
    stamp: Option<Stamp>,
    runs: [Option<(Request, bool)>; RUNS],
}

impl Refusals {
    /// Whether only a reclaimer could help that request `now`.
    pub(super) fn cover(&self, (request, is_handler): Refusal, now: Stamp) -> bool {
        let is_same = |run: &(Request, bool)| run.0.is_like(request) && run.1 == is_handler;
        let is_known = request.is_any_frame() || self.runs.iter().flatten().any(is_same);
        is_known && self.stamp == Some(now)
    }

    /// `stamp` is from before the last steps that were taken for it, except for what its own attempts have changed.
    pub(super) fn add(&mut self, refusal: Refusal, stamp: Stamp) {
        if self.stamp.replace(stamp) != Some(stamp) {
            self.runs.fill(None);
        }
        if !self.cover(refusal, stamp) {
            self.runs.copy_within(..RUNS - 1, 1);
            self.runs[0] = Some((*refusal.0, refusal.1));
        }
    }
}
