//! Workloads on one thread, or on two that each have a CPU to themselves.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{hint, mem, panic, thread};

use crate::measure::{Lap, time_after_warm_up};
use crate::row::Outcome;

/// A hypervisor may run two virtual CPUs on one core until both have been busy for a while.
const SETTLING: Duration = Duration::from_millis(100);

/// Makes the threads of a workload start their timed loops together.
pub struct StartLine {
    missing: AtomicUsize,
}

impl StartLine {
    fn arrive(&self) {
        let _ = self.missing.fetch_update(SeqCst, SeqCst, |missing| missing.checked_sub(1));
    }

    /// Warms up, waits for the other thread, and times the rest of `calls`.
    pub fn race<T>(&self, calls: &[T], step: impl FnMut(&T) -> Option<()>) -> Outcome<Lap> {
        time_after_warm_up(calls, step, &|| {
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

/// Runs `work` on a thread for each of one or two `tasks`, and gives the nanoseconds of one call on one thread.
/// Two are timed from the first start to the last end, so that an unfair lock gains nothing by starving one.
pub fn per_thread<T: Sync>(
    tasks: &[T],
    work: impl Fn(&T, &StartLine) -> Outcome<Lap> + Sync,
) -> Outcome {
    let line = StartLine { missing: AtomicUsize::new(tasks.len()) };
    let racer = |task| {
        let _arrival = ArriveOnDrop(&line);
        work(task, &line)
    };
    let [first, second] = tasks else {
        return racer(&tasks[0]).map(|lap| lap.on_cpu.as_nanos() as f64 / lap.calls as f64);
    };
    let (first, second) = on_two_cpus(|| racer(first), || racer(second))?;
    let (first, second) = (first?, second?);
    let elapsed = first.end.max(second.end) - first.start.min(second.start);
    Ok(elapsed.as_nanos() as f64 / first.calls.midpoint(second.calls) as f64)
}

pub fn on_two_cpus<A: Send, B: Send>(
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> Outcome<(A, B)> {
    let [first_cpu, second_cpu, ..] = allowed_cpus()[..] else { return Err("needs 2 CPUs") };
    thread::scope(|scope| {
        let first = scope.spawn(move || pinned(first_cpu, first));
        let second = scope.spawn(move || pinned(second_cpu, second));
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

fn pinned<R>(cpu: usize, work: impl FnOnce() -> R) -> R {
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
