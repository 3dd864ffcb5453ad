//! Running a closure on another CPU, or on all. Nothing here allocates.
//!
//! A closure runs as ordinary code with interrupts on, once its CPU has nothing else to do. The
//! caller waits for it, so it may borrow. Interrupt handlers and lock holders must not call these.

use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::*};

use x86_64::instructions::interrupts;

use super::apic::{self, Message};
use super::{CPUS, fence};
use crate::interrupts::Vector;

struct Job<'a> {
    work: &'a (dyn Fn() + Sync),
    unfinished: AtomicUsize,
    caller: usize,
}

/// A job that its CPU has yet to start, or null.
pub(super) struct Mailbox(AtomicPtr<Job<'static>>);

impl Mailbox {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }
}

/// Runs `work` on `cpu`, and returns its result.
pub fn run_on<R: Send>(cpu: usize, work: impl FnOnce() -> R + Send) -> R {
    assert!(cpu < super::count(), "CPU {cpu} is not running");
    let (work, result) = (spin::Mutex::new(Some(work)), spin::Mutex::new(None));
    run(cpu..cpu + 1, &|| *result.lock() = work.lock().take().map(|work| work()));
    result.into_inner().expect("the job has run")
}

/// Runs `work` on every CPU at once, the caller's included, and gives it the CPU's number.
pub fn run_on_all(work: impl Fn(usize) + Sync) {
    run(0..super::count(), &|| work(super::id()));
}

fn run(cpus: core::ops::Range<usize>, work: &(dyn Fn() + Sync)) {
    assert!(interrupts::are_enabled(), "waiting for other CPUs needs interrupts on");
    let job = Job { work, unfinished: AtomicUsize::new(cpus.len()), caller: super::id() };
    let pointer = ptr::from_ref(&job).cast_mut().cast();
    for cpu in cpus {
        let mailbox = &CPUS[cpu].mailbox.0;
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
            if value.is_none() && super::current().mailbox.0.load(SeqCst).is_null() {
                fence::sleep();
            }
            value
        });
        if let Some(value) = value {
            return value;
        }
    }
}

fn run_own_job() {
    let job = super::current().mailbox.0.swap(ptr::null_mut(), SeqCst);
    // SAFETY: `run` keeps the job alive until `unfinished` is 0, and we do not touch it after that.
    let Some(job) = (unsafe { job.as_ref() }) else { return };
    let caller = job.caller;
    (job.work)();
    if job.unfinished.fetch_sub(1, SeqCst) == 1 {
        rouse(caller);
    }
}

fn rouse(cpu: usize) {
    if cpu != super::id() {
        apic::send(CPUS[cpu].apic_id.load(Relaxed), Message::Interrupt(Vector::Wake));
    }
}
