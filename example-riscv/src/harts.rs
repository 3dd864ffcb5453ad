//! Starting the other harts, and waiting for them to end.

use alloc::vec::Vec;
use core::hint::spin_loop;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use cleave_mm::CpuId;
use spin::Once;

use crate::memory::Mappings;
use crate::{paging, sbi};

const STACK_BYTES: usize = 32 << 10;

/// What `boot.s` needs to start a hart. It holds one hart's at a time.
#[repr(C)]
struct Launch {
    cpu_number: AtomicUsize,
    stack_top: AtomicUsize,
    satp: AtomicUsize,
}

// The boot hart reads it before `.bss` is cleared.
#[unsafe(link_section = ".data")]
#[unsafe(no_mangle)]
static LAUNCH: Launch = Launch {
    cpu_number: AtomicUsize::new(0),
    stack_top: AtomicUsize::new(0),
    satp: AtomicUsize::new(0),
};

static JOB: Once<fn()> = Once::new();
static STARTED: AtomicUsize = AtomicUsize::new(0);
static FINISHED: AtomicUsize = AtomicUsize::new(0);
static MAY_STOP: AtomicBool = AtomicBool::new(false);

unsafe extern "C" {
    fn start();
}

/// The ids of the harts that wait to be started. Any hart may be the one that boots.
pub fn stopped() -> impl Iterator<Item = usize> {
    (0..CpuId::LIMIT).filter(|&hart| sbi::is_stopped(hart))
}

/// Runs `job` on every hart at once, and returns when the others have stopped again. Call it once.
pub fn run_on_all(mappings: &Mappings, job: fn()) {
    JOB.call_once(|| job);
    let mut others = Vec::new();
    for hart in stopped() {
        let stack = mappings.map_stack(STACK_BYTES, None).unwrap();
        LAUNCH.cpu_number.store(others.len() + 1, SeqCst);
        LAUNCH.stack_top.store(stack.end().addr(), SeqCst);
        LAUNCH.satp.store(paging::satp(), SeqCst);
        // SAFETY: the number and the stack are this hart's alone, and stay so until it has stopped.
        unsafe { sbi::start_hart(hart, start as *const () as usize) };
        others.push((hart, stack));
        wait_until(|| STARTED.load(SeqCst) == others.len());
    }
    job();
    wait_until(|| FINISHED.load(SeqCst) == others.len());

    // OpenSBI may wait for ever if it flushes a hart that is stopping. So none stops before all have
    // finished, and no stack is unmapped before all have stopped.
    MAY_STOP.store(true, SeqCst);
    wait_until(|| others.iter().all(|&(hart, _)| sbi::is_stopped(hart)));
    drop(others);
}

#[unsafe(no_mangle)]
extern "C" fn other_hart_main() -> ! {
    STARTED.fetch_add(1, SeqCst);
    JOB.wait()();
    FINISHED.fetch_add(1, SeqCst);
    wait_until(|| MAY_STOP.load(SeqCst));
    sbi::stop_this_hart()
}

fn wait_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        spin_loop();
    }
}
