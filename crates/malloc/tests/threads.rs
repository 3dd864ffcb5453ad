//! How threads get their numbers, and give them up.

use std::collections::BTreeSet;
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, LazyLock, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use cleave_malloc::linux::Threads;
use cleave_mm::{CpuId, Lock, Platform};

static RETIRED: AtomicUsize = AtomicUsize::new(0);

fn number() -> Option<usize> {
    drop(Lock::<(), Threads>::new("any", ()).lock());
    Threads::cpu().map(CpuId::index)
}

fn on_a_new_thread<R: Send + 'static>(work: fn() -> R) -> R {
    thread::spawn(work).join().unwrap()
}

/// The numbers are the whole process's, so the steps cannot be separate tests.
#[test]
fn no_number_is_shared_or_lost() {
    Threads::on_exit(|_| _ = RETIRED.fetch_add(1, Relaxed));
    successive_threads_use_the_same_number();
    threads_beyond_the_limit_have_none();
    numbers_taken_too_late_to_hand_back_are_found();
}

fn successive_threads_use_the_same_number() {
    for round in 1..=300 {
        assert_eq!(on_a_new_thread(number), Some(0));
        assert_eq!(RETIRED.load(Relaxed), round);
    }
}

fn threads_beyond_the_limit_have_none() {
    const THREADS: usize = CpuId::LIMIT + 20;
    static EVERYONE: Barrier = Barrier::new(THREADS);
    let hold = || (number(), EVERYONE.wait()).0;
    let threads: Vec<_> = (0..THREADS).map(|_| thread::spawn(hold)).collect();
    let numbers: Vec<_> = threads.into_iter().filter_map(|thread| thread.join().unwrap()).collect();
    assert_eq!(numbers.len(), CpuId::LIMIT);
    assert_eq!(BTreeSet::from_iter(numbers), (0..CpuId::LIMIT).collect());
}

fn numbers_taken_too_late_to_hand_back_are_found() {
    const LAST_ROUND: usize = 4;
    static TAKEN: Mutex<Vec<Option<usize>>> = Mutex::new(Vec::new());
    static KEY: LazyLock<libc::pthread_key_t> = LazyLock::new(|| {
        let mut key = 0;
        // SAFETY: `key` is ours to write.
        assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(destructor)) }, 0);
        key
    });

    fn run_destructor_in(round: usize) {
        // SAFETY: the key is live.
        unsafe { libc::pthread_setspecific(*KEY, ptr::without_provenance(round)) };
    }

    extern "C" fn destructor(round: *mut c_void) {
        match round.addr() {
            LAST_ROUND => TAKEN.lock().unwrap().push(number()),
            round => run_destructor_in(round + 1),
        }
    }

    let retired = RETIRED.load(Relaxed);
    (0..CpuId::LIMIT + 50).for_each(|_| on_a_new_thread(|| run_destructor_in(1)));
    assert_eq!(TAKEN.lock().unwrap().iter().flatten().count(), CpuId::LIMIT + 50);
    assert_eq!(RETIRED.load(Relaxed), retired + 50);
}

/// A nap may end late, but not early.
#[test]
fn a_thread_that_has_waited_long_takes_long_naps() {
    for _ in 0..1006 {
        Threads::relax();
    }
    let start = Instant::now();
    Threads::relax();
    assert!(start.elapsed() >= Duration::from_micros(1280));
}
