//! A child must not inherit a lock that another thread holds, so the heap is frozen across `fork`.
//!
//! Other libraries' handlers may allocate. Ours are registered first, which makes them the last to
//! run before the fork and the first after it.

use std::cell::Cell;

use cleave_malloc::Host;
use cleave_malloc::linux::{Mmap, Process, Threads};
use cleave_mm::Frozen;

use crate::HEAP;

// glibc takes its list of streams after the handlers. A thread that holds the list may be waiting
// for a stream whose owner wants the heap, so we take the list, which nests, before the heap.
unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

struct Held(Cell<Option<Frozen<'static, Threads, Mmap>>>);

// SAFETY: only the thread that has frozen the heap touches it.
unsafe impl Sync for Held {}

static HELD: Held = Held(Cell::new(None));

pub(crate) fn guard_forks() {
    // SAFETY: the library is never unloaded.
    if unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) } != 0 {
        Process::abort(format_args!("cannot register the handlers for fork"));
    }
}

extern "C" fn before() {
    // SAFETY: both handlers below undo it.
    unsafe { _IO_list_lock() };
    HELD.0.set(Some(HEAP.freeze()));
}

extern "C" fn in_parent() {
    drop(HELD.0.take());
    // SAFETY: `before` locked it.
    unsafe { _IO_list_unlock() };
}

extern "C" fn in_child() {
    drop(HELD.0.take());
    // SAFETY: there is no other thread, and `start` has seen to the retiring of caches.
    unsafe {
        _IO_list_resetlock();
        Threads::forget_others();
    }
}
