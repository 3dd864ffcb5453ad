//! The platform of an x86-64 kernel on one CPU.

use core::arch::asm;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::x86_mmu::{Shootdown, flush_own_tlb};
use crate::{CpuId, Platform};

const INTERRUPT_FLAG: u64 = 1 << 9;

/// Twice the depth of the pins, plus 1 if the outermost found interrupts enabled. It changes only while
/// they are masked.
static PINS: AtomicUsize = AtomicUsize::new(0);

/// The platform for an x86-64 kernel that runs on one CPU, in ring 0. Handlers of interrupts that can be
/// masked may allocate and free, whatever they interrupted. **No second CPU may use it.**
///
/// ```no_run
/// use cleave_mm::{Heap, OneCpu};
///
/// #[global_allocator]
/// static HEAP: Heap<OneCpu> = Heap::empty();
/// # fn main() {}
/// ```
///
/// It masks interrupts for each call, so a timer may switch tasks at any time. If no handler ever switches
/// away from kernel code, use `OneCpu<false>`: its fast path masks nothing, and it lets interrupts in
/// while heaps give memory back.
#[derive(Debug)]
pub struct OneCpu<const PREEMPTS: bool = true>;

// SAFETY: there is no other CPU to share the number or to order against. No other task runs during a
// pin: either interrupts are masked, or no handler switches tasks.
unsafe impl<const PREEMPTS: bool> Platform for OneCpu<PREEMPTS> {
    #[inline(always)]
    fn cpu() -> Option<CpuId> {
        Some(CpuId::new(0))
    }

    #[inline(always)]
    fn pin() {
        if PREEMPTS {
            let were_enabled = Self::mask_interrupts();
            PINS.store((PINS.load(Relaxed) + 2) | usize::from(were_enabled), Relaxed);
        }
    }

    #[inline(always)]
    fn unpin() {
        if !PREEMPTS {
            return;
        }
        match PINS.load(Relaxed) {
            3 => {
                PINS.store(0, Relaxed);
                Self::unmask_interrupts();
            }
            pins => PINS.store(pins - 2, Relaxed),
        }
    }

    #[inline(always)]
    fn mask_interrupts() -> bool {
        let flags: u64;
        // SAFETY: it reads the flags through the stack, and masking harms nothing.
        unsafe { asm!("pushfq", "pop {}", "cli", out(reg) flags, options(preserves_flags)) };
        flags & INTERRUPT_FLAG != 0
    }

    #[inline(always)]
    fn unmask_interrupts() {
        // SAFETY: they were enabled before.
        unsafe { asm!("sti", options(nostack, preserves_flags)) };
    }

    #[inline(always)]
    fn fence_fast_path() {}

    #[inline(always)]
    fn fence_cpu(_: CpuId) {}
}

// SAFETY: there is no other CPU.
unsafe impl<const PREEMPTS: bool> Shootdown for OneCpu<PREEMPTS> {
    fn flush_all_cpus() {
        flush_own_tlb();
    }
}
