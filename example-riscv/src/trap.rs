//! The timer, and page faults.

use core::arch::asm;

use cleave_mm::Platform;

use crate::memory::MAPPINGS;
use crate::platform::{self, Harts};
use crate::{exchange, paging, sbi};

const TIMER_INTERRUPT: usize = 1 << 63 | 5;
const LOAD_PAGE_FAULT: usize = 13;
const STORE_PAGE_FAULT: usize = 15;

/// The bit of `sie` that enables the timer.
const STIE: usize = 1 << 5;

/// Half a millisecond, since QEMU's clock runs at 10 MHz.
const TICK: usize = 5000;

/// Runs `work` while the timer interrupts this hart.
pub fn with_timer(work: impl FnOnce()) {
    set_next_tick();
    // SAFETY: `handle_trap` is ready for it.
    unsafe { asm!("csrs sie, {}", in(reg) STIE) };
    Harts::unmask_interrupts();
    work();
    Harts::mask_interrupts();
}

fn set_next_tick() {
    let now: usize;
    // SAFETY: it only reads the clock.
    unsafe { asm!("rdtime {}", out(reg) now, options(nomem, nostack)) };
    sbi::set_timer(now + TICK);
}

#[unsafe(no_mangle)]
extern "C" fn handle_trap(cause: usize, address: usize, instruction: usize) {
    match cause {
        TIMER_INTERRUPT => {
            // A page fault in the handler would be a trap of its own, and overwrite these two.
            let status: usize;
            // SAFETY: it only reads the register.
            unsafe { asm!("csrr {}, sstatus", out(reg) status) };
            platform::as_interrupt(exchange::on_tick);
            set_next_tick();
            // SAFETY: they get the values that they had when this trap began.
            unsafe {
                asm!("csrw sstatus, {}", "csrw sepc, {}", in(reg) status, in(reg) instruction)
            };
        }
        LOAD_PAGE_FAULT | STORE_PAGE_FAULT if is_mapped_by_now(address) => {
            paging::flush_this_hart()
        }
        _ => panic!("trap {cause:#x} at {instruction:#x}, for address {address:#x}"),
    }
}

/// Compaction may have been moving the page, or another hart may have only just mapped it.
fn is_mapped_by_now(address: usize) -> bool {
    MAPPINGS.get().is_some_and(|mappings| mappings.wait_for_move(address))
}
