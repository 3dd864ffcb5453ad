//! A statistic that any CPU may read. Without 64-bit atomics it has 32 bits, and wraps.

#[cfg(not(target_has_atomic = "64"))]
use core::sync::atomic::AtomicU32 as Atomic;
#[cfg(target_has_atomic = "64")]
use core::sync::atomic::AtomicU64 as Atomic;
use core::sync::atomic::Ordering::Relaxed;

pub(crate) struct Counter(Atomic);

impl Counter {
    pub(crate) const fn new() -> Self {
        Self(Atomic::new(0))
    }

    #[inline]
    #[allow(clippy::useless_conversion, reason = "the width depends on the target")]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed).into()
    }

    #[inline]
    pub(crate) fn increment(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Spares the read-modify-write, for a caller that is the only writer.
    #[inline]
    pub(crate) fn add_alone(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount) as _, Relaxed);
    }
}
