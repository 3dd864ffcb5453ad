//! Workloads on one thread, or on two that each have a CPU to themselves.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{hint, mem, panic, thread};

use crate::measure::{Lap, Outcome, time_after_warm_up};

pub const MAX_THREADS: usize = 2;

/// A hypervisor may run two virtual CPUs on one core until both have been busy for a while.
const SETTLING: Duration = Duration::from_millis(100);

thread_local! {
    static INDEX: Cell<usize> = const { Cell::new(0) };
}

/// The calling thread's number within its workload.
#[inline]
pub fn index() -> usize {
    INDEX.get()
}

/// Makes the threads of a workload start their timed loops together.
pub struct StartLine {
    missing: AtomicUsize,
}

impl StartLine {
    fn arrive(&self) {
        let _ = self.missing.fetch_update(SeqCst, SeqCst, |missing| missing.checked_sub(1));
    }

    /// Warms up, waits for the other thread, and times the rest of `ops`.
    pub fn race<T>(&self, ops: &[T], step: impl FnMut(&T) -> Option<()>) -> Outcome<Lap> {
        time_after_warm_up(ops, step, || {
            self.arrive();
            wait_until(|| self.missing.load(SeqCst) == 0);
        })
    }
}

/// A thread that fails early must not keep the other waiting.
struct ArriveOnDrop<'a>(&'a StartLine);

impl Drop for ArriveOnDrop<'_> {
    fn drop(&mut self) {
        self.0.arrive();
    }
}

/// Runs `work` on each thread. Gives the nanoseconds that one operation takes on one thread, from
/// the first start to the last end, so that an unfair lock gains nothing by starving a thread.
pub fn per_thread(threads: usize, work: impl Fn(&StartLine) -> Outcome<Lap> + Sync) -> Outcome {
    let line = StartLine { missing: AtomicUsize::new(threads) };
    if threads == 1 {
        return work(&line).map(Lap::nanoseconds_each);
    }
    let racer = || {
        let _arrival = ArriveOnDrop(&line);
        work(&line)
    };
    let (first, second) = on_two_cpus(racer, racer)?;
    let (first, second) = (first?, second?);
    let (start, end) = (first.start.min(second.start), first.end.max(second.end));
    Ok(Lap { start, end, ops: (first.ops + second.ops) / 2, ..first }.wall_nanoseconds_each())
}

pub fn on_two_cpus<A: Send, B: Send>(
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> Outcome<(A, B)> {
    let [first_cpu, second_cpu, ..] = allowed_cpus()[..] else { return Err("needs 2 CPUs") };
    thread::scope(|scope| {
        let first = scope.spawn(move || pinned(0, first_cpu, first));
        let second = scope.spawn(move || pinned(1, second_cpu, second));
        Ok((
            first.join().unwrap_or_else(|cause| panic::resume_unwind(cause)),
            second.join().unwrap_or_else(|cause| panic::resume_unwind(cause)),
        ))
    })
}

#[inline]
pub fn wait_until(done: impl Fn() -> bool) {
    while !done() {
        hint::spin_loop();
    }
}

fn allowed_cpus() -> Vec<usize> {
    // SAFETY: a CPU set is plain bits, and the calls stay within its size.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
}

fn pinned<R>(index: usize, cpu: usize, work: impl FnOnce() -> R) -> R {
    INDEX.set(index);
    // SAFETY: as in `allowed_cpus`, which is where `cpu` came from.
    let status = unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    assert_eq!(status, 0, "cannot pin a thread to CPU {cpu}");
    let start = Instant::now();
    wait_until(|| start.elapsed() > SETTLING);
    work()
}
