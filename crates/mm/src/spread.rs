//! Which cache a caller uses on a platform that cannot number its CPUs.
//!
//! Threads have different stacks, so the address of a local tells them apart well enough. Nothing rests
//! on that but speed, since each of these caches has a real lock. All callers share the first until two
//! of them meet in it.

#![forbid(unsafe_code)]

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::{CacheGuard, CpuId, Platform};

/// Callers are spread over this many caches.
pub(crate) const SHARED_CACHES: usize = 8;
/// Addresses closer than this are taken for one stack.
const STACK_BYTES: usize = 16 << 10;

/// The multiplier of a hash.
pub(crate) struct Spread(AtomicU32);

impl Spread {
    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Below [`SHARED_CACHES`].
    #[inline(always)]
    pub(crate) fn index(&self) -> usize {
        let local = core::mem::MaybeUninit::<u8>::uninit();
        let stack = (local.as_ptr().addr() / STACK_BYTES) as u32;
        (stack.wrapping_mul(self.0.load(Relaxed)) >> (u32::BITS - SHARED_CACHES.ilog2())) as usize
    }

    /// For a caller that has found another in its cache. Each call deals the caches out anew.
    #[inline]
    pub(crate) fn deal_again(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(0x9e37_79b9), Relaxed);
    }

    /// Whether all callers still share the first cache.
    #[inline]
    pub(crate) fn is_undealt(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// Runs `work` with the caller held on its CPU; gives `None` if it has no CPU number.
    #[inline(always)]
    pub(crate) fn on_this_cpu<P: Platform, R>(
        &self,
        work: impl FnOnce(CpuId) -> Option<R>,
    ) -> Option<R> {
        P::pin();
        let is_shared = P::CACHE_GUARD == CacheGuard::Shared;
        let result =
            if is_shared { Some(CpuId::new(self.index() as u8)) } else { P::cpu() }.and_then(work);
        P::unpin();
        result
    }
}
