//! What the allocators need to know about harts and interrupts.

use core::arch::asm;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use cleave_mm::{CpuId, Platform};

/// The bit of `sstatus` that enables interrupts.
const SIE: usize = 1 << 1;

static IS_IN_INTERRUPT: [AtomicBool; CpuId::LIMIT] = [const { AtomicBool::new(false) }; _];

/// This hart's number. Unlike the firmware's ids, these start with the boot hart and have no gaps.
pub fn cpu_number() -> u8 {
    let number: usize;
    // SAFETY: it only reads the register, which the compiler leaves alone.
    unsafe { asm!("mv {}, tp", out(reg) number, options(nomem, nostack)) };
    number as u8
}

pub fn as_interrupt(handler: impl FnOnce()) {
    let flag = &IS_IN_INTERRUPT[usize::from(cpu_number())];
    flag.store(true, Relaxed);
    handler();
    flag.store(false, Relaxed);
}

pub struct Harts;

// SAFETY: each hart has its own number in `tp` for good, there are no threads, and both fences are
// the default ones.
unsafe impl Platform for Harts {
    fn cpu() -> Option<CpuId> {
        Some(CpuId::new(cpu_number()))
    }

    fn mask_interrupts() -> bool {
        let status: usize;
        // SAFETY: it only delays interrupts. Without `nomem`, no access is moved across it.
        unsafe { asm!("csrrci {}, sstatus, {}", out(reg) status, const SIE, options(nostack)) };
        status & SIE != 0
    }

    fn unmask_interrupts() {
        // SAFETY: `start` has set the trap handler.
        unsafe { asm!("csrsi sstatus, {}", const SIE, options(nostack)) };
    }

    fn in_interrupt() -> bool {
        IS_IN_INTERRUPT[usize::from(cpu_number())].load(Relaxed)
    }
}
