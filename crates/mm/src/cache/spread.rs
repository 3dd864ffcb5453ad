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
    fn index(&self) -> usize {
        let local = core::mem::MaybeUninit::<u8>::uninit();
        let stack = (local.as_ptr().addr() / STACK_BYTES) as u32;
        (stack.wrapping_mul(self.0.load(Relaxed)) >> (u32::BITS - SHARED_CACHES.ilog2())) as usize
    }

    /// For a caller that has found another in its cache. Each call deals the caches out anew.
    #[inline]
    pub(crate) fn deal_again(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(0x9e37_79b9), Relaxed);
    }

    /// The number of the calling CPU, or of the cache that it shares. The caller may have moved since.
    #[inline]
    pub(crate) fn own_number<P: Platform>(&self) -> Option<CpuId> {
        if matches!(P::CACHE_GUARD, CacheGuard::Shared) {
            return Some(CpuId::new(self.index() as u8));
        }
        P::pin();
        let cpu = P::cpu();
        P::unpin();
        cpu
    }

    /// The number of the slot that a pinned caller owns. It is beyond all slots if the caller has no
    /// number, or is a handler that its platform keeps out.
    #[inline(always)]
    pub(crate) fn own_slot<P: Platform>(&self) -> usize {
        if matches!(P::CACHE_GUARD, CacheGuard::Shared) { self.index() } else { P::cpu_index() }
    }
}
