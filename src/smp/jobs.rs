//! Running a closure on another CPU, or on all. Nothing here allocates.
//!
//! A closure runs as ordinary code with interrupts on, once its CPU has nothing else to do. The
//! caller waits for it, so it may borrow. Interrupt handlers and lock holders must not call these.

use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::*};

use x86_64::instructions::interrupts;

use crate::machine::apic::{self, Message};
use crate::machine::cpu::{self, MAX_CPUS};
use crate::machine::sleep;
use crate::machine::trap::Vector;

struct Job<'a> {
    work: &'a (dyn Fn() + Sync),
    unfinished: AtomicUsize,
    caller: usize,
}

/// For each CPU, a job that it has yet to start, or null.
static MAILBOXES: [AtomicPtr<Job<'static>>; MAX_CPUS] =
    [const { AtomicPtr::new(ptr::null_mut()) }; _];

/// Runs `work` on `cpu`, and returns its result.
pub fn run_on<R: Send>(cpu: usize, work: impl FnOnce() -> R + Send) -> R {
    assert!(cpu < cpu::count(), "CPU {cpu} is not running");
    let (work, result) = (spin::Mutex::new(Some(work)), spin::Mutex::new(None));
    run(cpu..cpu + 1, &|| *result.lock() = work.lock().take().map(|work| work()));
    result.into_inner().expect("the job has run")
}

/// Runs `work` on every CPU at once, the caller's included, and gives it the CPU's number.
pub fn run_on_all(work: impl Fn(usize) + Sync) {
    run(0..cpu::count(), &|| work(cpu::id()));
}

fn run(cpus: core::ops::Range<usize>, work: &(dyn Fn() + Sync)) {
    assert!(interrupts::are_enabled(), "waiting for other CPUs needs interrupts on");
    let job = Job { work, unfinished: AtomicUsize::new(cpus.len()), caller: cpu::id() };
    let pointer = ptr::from_ref(&job).cast_mut().cast();
    for cpu in cpus {
        let mailbox = &MAILBOXES[cpu];
        while mailbox.compare_exchange(ptr::null_mut(), pointer, SeqCst, SeqCst).is_err() {
            // That CPU may in turn be waiting for room in our mailbox.
            run_own_job();
            core::hint::spin_loop();
        }
        rouse(cpu);
    }
    wait_for(|| (job.unfinished.load(SeqCst) == 0).then_some(()));
}

/// Halts, and runs this CPU's jobs, until `poll` gives a value. Whatever changes its answer must
/// interrupt this CPU.
pub fn wait_for<T>(mut poll: impl FnMut() -> Option<T>) -> T {
    loop {
        run_own_job();
        // With interrupts masked, one that arrives after these checks still ends the sleep.
        let value = interrupts::without_interrupts(|| {
            let value = poll();
            if value.is_none() && MAILBOXES[cpu::id()].load(SeqCst).is_null() {
                sleep::sleep();
            }
            value
        });
        if let Some(value) = value {
            return value;
        }
    }
}

fn run_own_job() {
    let job = MAILBOXES[cpu::id()].swap(ptr::null_mut(), SeqCst);
    // SAFETY: `run` keeps the job alive until `unfinished` is 0, and we do not touch it after that.
    let Some(job) = (unsafe { job.as_ref() }) else { return };
    let caller = job.caller;
    (job.work)();
    if job.unfinished.fetch_sub(1, SeqCst) == 1 {
        rouse(caller);
    }
}

/// Ends a halt of `cpu`.
pub(crate) fn rouse(cpu: usize) {
    if cpu != cpu::id() {
        apic::send(cpu::apic_id_of(cpu), Message::Interrupt(Vector::Wake));
    }
}
