//! [`Threads`] for a single heap, so that each thread can keep its seat at hand.

use cleave_malloc::linux::Threads;
use cleave_mm::{CacheGuard, CpuId, Platform};

pub(crate) struct SeatedThreads;

// SAFETY: `HEAP` is its only heap, and a thread forgets its seat when it hands its number back. All
// else is as `Threads` does it.
unsafe impl Platform for SeatedThreads {
    const CACHE_GUARD: CacheGuard = Threads::CACHE_GUARD;

    #[inline(always)]
    fn kept_seat() -> Option<usize> {
        Some(Threads::seat())
    }

    fn keep_seat(address: usize) {
        // SAFETY: this is its one caller.
        unsafe { Threads::set_seat(address) };
    }

    fn cpu() -> Option<CpuId> {
        Threads::cpu()
    }

    fn mask_interrupts() -> bool {
        Threads::mask_interrupts()
    }

    fn suggest_number(cpu: CpuId) {
        Threads::suggest_number(cpu);
    }

    fn relax() {
        Threads::relax();
    }

    #[inline(always)]
    fn fence_fast_path() {
        Threads::fence_fast_path();
    }

    fn fence_cpu(cpu: CpuId) {
        Threads::fence_cpu(cpu);
    }

    fn try_fence_cpu(cpu: CpuId) -> bool {
        Threads::try_fence_cpu(cpu)
    }
}
