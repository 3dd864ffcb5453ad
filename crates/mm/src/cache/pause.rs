//! Keeping caches empty for a while.

#![forbid(unsafe_code)]

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, SeqCst};

/// Counts the reasons to keep caches empty. Owners read it under their allocator's lock before they
/// open or make a cache, so that happens before the pauser's theft, or not at all.
pub(crate) struct Pauses(AtomicUsize);

impl Pauses {
    pub(crate) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.0.load(Acquire) != 0
    }

    pub(crate) fn add(&self, reasons: usize) {
        self.0.fetch_add(reasons, SeqCst);
    }

    pub(crate) fn remove(&self, reasons: usize) {
        self.0.fetch_sub(reasons, SeqCst);
    }

    pub(crate) fn begin(&self) -> Pause<'_> {
        self.add(1);
        Pause(self)
    }
}

/// Keeps the per-CPU caches of a heap or a page allocator empty until it drops.
#[must_use = "the caches come back when this drops"]
pub struct Pause<'a>(&'a Pauses);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.remove(1);
    }
}
