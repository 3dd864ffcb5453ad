//! Making other CPUs execute a barrier, flush their TLB or stop, whatever they are doing.
//!
//! The request travels as an NMI, so it also reaches a CPU that has masked interrupts. The handler
//! takes no lock and never waits; therefore any number of CPUs may ask at once, with locks held.
//! A CPU that sleeps is woken only if need be. Otherwise it serves its requests when it wakes, before it does anything else.

use core::arch::naked_asm;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use core::time::Duration;

use x86_64::instructions::tlb;
use x86_64::structures::idt::InterruptStackFrame;

use super::apic::{self, Message};
use super::{CPUS, backoff, clock};

static STOPPING: AtomicBool = AtomicBool::new(false);

/// What becomes of CPUs that are halted.
#[derive(Clone, Copy, PartialEq)]
enum Sleepers {
    ServeOnWaking,
    Wake,
}

pub(super) struct State {
    /// Requests are numbered; all up to `served` are done.
    requested: AtomicU64,
    served: AtomicU64,
    stale_tlb: AtomicBool,
    /// Set while the CPU touches no memory that a request could be about.
    asleep: AtomicBool,
}

impl State {
    pub const fn new() -> Self {
        Self {
            requested: AtomicU64::new(0),
            served: AtomicU64::new(0),
            stale_tlb: AtomicBool::new(false),
            asleep: AtomicBool::new(false),
        }
    }

    fn has_served(&self, request: u64, sleepers: Sleepers) -> bool {
        self.served.load(SeqCst) >= request
            || sleepers == Sleepers::ServeOnWaking && self.asleep.load(SeqCst)
    }

    /// An NMI that interrupts this may answer before the flush is done. That is safe, because the
    /// flush still comes before any other work.
    fn serve(&self) {
        let requested = self.requested.load(SeqCst);
        if self.stale_tlb.swap(false, SeqCst) {
            tlb::flush_all();
        }
        self.served.fetch_max(requested, SeqCst);
    }
}

/// Returns once the caller and `cpu` have executed a full memory barrier.
pub fn barrier_on(cpu: usize) {
    core::sync::atomic::fence(SeqCst);
    if cpu < super::count() && cpu != super::id() {
        wait(cpu, request(cpu, Sleepers::ServeOnWaking), Sleepers::ServeOnWaking);
    }
}

/// Returns once no CPU can use a translation that was removed before the call.
pub fn flush_all_tlbs() {
    flush_tlbs(Sleepers::ServeOnWaking);
}

/// The same before a page table is freed. Until it flushes, even a halted CPU may walk that
/// speculatively, and set accessed bits in whatever the frame then holds.
pub fn wake_and_flush_all_tlbs() {
    flush_tlbs(Sleepers::Wake);
}

fn flush_tlbs(sleepers: Sleepers) {
    tlb::flush_all();
    let mut requests = [0; super::MAX_CPUS];
    let others = super::others();
    for cpu in others.clone() {
        CPUS[cpu].fence.stale_tlb.store(true, SeqCst);
        requests[cpu] = request(cpu, sleepers);
    }
    others.for_each(|cpu| wait(cpu, requests[cpu], sleepers));
}

fn request(cpu: usize, sleepers: Sleepers) -> u64 {
    let target = &CPUS[cpu];
    let request = target.fence.requested.fetch_add(1, SeqCst) + 1;
    if !target.fence.has_served(request, sleepers) {
        apic::send(target.apic_id.load(Relaxed), Message::Nmi);
    }
    request
}

fn wait(cpu: usize, request: u64, sleepers: Sleepers) {
    while !CPUS[cpu].fence.has_served(request, sleepers) {
        backoff::relax();
    }
}

/// Stops every other CPU for good. One that does not react is given up on after a second.
pub(crate) fn stop_other_cpus() {
    STOPPING.store(true, SeqCst);
    super::others().for_each(|cpu| apic::send(CPUS[cpu].apic_id.load(Relaxed), Message::Nmi));
    clock::spin_until(Duration::from_secs(1), || {
        super::others().all(|cpu| CPUS[cpu].fence.served.load(SeqCst) == u64::MAX)
    });
}

/// Halts for good, and counts as having served every request.
pub(crate) fn park() -> ! {
    super::current().fence.served.store(u64::MAX, SeqCst);
    crate::power::halt_for_ever()
}

/// Halts until an interrupt has been handled. Interrupts must be masked, and are again on return.
pub(super) fn sleep() {
    super::current().fence.asleep.store(true, SeqCst);
    enable_and_halt();
    wake();
}

/// Must come first in every interrupt handler that does any work.
pub(crate) fn wake() {
    let state = &super::current().fence;
    if state.asleep.swap(false, SeqCst) {
        state.serve();
    }
}

#[unsafe(naked)]
extern "C" fn enable_and_halt() {
    naked_asm!("sti", "hlt", "cli", "ret")
}

pub(crate) extern "x86-interrupt" fn on_nmi(mut frame: InterruptStackFrame) {
    if STOPPING.load(SeqCst) {
        park();
    }
    super::current().fence.serve();
    // `sti` holds interrupts back until `hlt` has begun, but an NMI between the two ends that. The
    // interrupt that should end the halt could then come before it, so skip the halt.
    let hlt = enable_and_halt as *const () as u64 + 1;
    if frame.instruction_pointer.as_u64() == hlt {
        // SAFETY: `hlt` is one byte long, and callers of `sleep` allow for an early return.
        unsafe { frame.as_mut().update(|frame| frame.instruction_pointer += 1) };
    }
}
