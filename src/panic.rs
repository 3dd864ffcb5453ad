//! A panic stops the other CPUs, says what happened and where, and stops the machine.

use core::panic::PanicInfo;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use cleave_mm::trace::CallSite;

use crate::machine::power::{self, Outcome};
use crate::machine::{cpu, fence, stack};
use crate::{console, memory, print, println};

const NOBODY: usize = usize::MAX;
static PANICKING_CPU: AtomicUsize = AtomicUsize::new(NOBODY);
static PANICKED_AGAIN: AtomicBool = AtomicBool::new(false);

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    x86_64::instructions::interrupts::disable();
    match PANICKING_CPU.compare_exchange(NOBODY, cpu::id(), SeqCst, SeqCst) {
        Ok(_) => fence::stop_other_cpus(),
        Err(first) if first != cpu::id() => fence::park(cpu::id()),
        // Printing the first panic caused this one. Try once more, then give up.
        Err(_) if PANICKED_AGAIN.swap(true, SeqCst) => power::stop(Outcome::Failure),
        Err(_) => {}
    }
    // SAFETY: no other CPU runs, and the code that this panic interrupted never resumes.
    unsafe { console::take_over() };

    print!("panic on CPU {}", cpu::id());
    if let Some(location) = info.location() {
        print!(" at {location}");
    }
    println!(": {}", info.message());
    for lock in memory::locks() {
        lock.holder
            .inspect(|cpu| println!("  CPU {} holds the lock \"{}\"", cpu.index(), lock.name));
    }
    let callers = stack::call_site();
    if callers != CallSite::default() {
        println!("  called from {callers}");
    }
    power::stop(Outcome::Failure)
}
