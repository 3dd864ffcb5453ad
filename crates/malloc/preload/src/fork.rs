//! A child must not inherit a lock that another thread holds, so the heap is frozen across `fork`.
//!
//! Other libraries' handlers may allocate. Ours are registered first, which makes them the last to
//! run before the fork and the first after it.
//!
//! A process with one thread needs none of this. It may fork in a signal handler that has interrupted
//! the heap, and then both processes finish that call when the handler returns.

use std::cell::Cell;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use cleave_malloc::Host;
use cleave_malloc::linux::{FrozenMmap, Mmap, Process, Threads};
use cleave_mm::Frozen;

use crate::HEAP;

// glibc takes its list of streams after the handlers. A thread that holds the list may be waiting
// for a stream whose owner wants the heap, so we take the list, which nests, before the heap.
unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

unsafe extern "C" {
    /// Not 0 until the process makes its first thread.
    safe static __libc_single_threaded: AtomicU8;
}

struct Held(Cell<Option<(Frozen<'static, Threads, Mmap>, FrozenMmap<'static>)>>);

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
    if __libc_single_threaded.load(Relaxed) != 0 {
        return;
    }
    // SAFETY: both handlers below undo it.
    unsafe { _IO_list_lock() };
    HELD.0.set(Some((HEAP.freeze(), HEAP.source().freeze())));
}

extern "C" fn in_parent() {
    let Some(locks) = HELD.0.take() else { return };
    drop(locks);
    // SAFETY: `before` locked it.
    unsafe { _IO_list_unlock() };
}

extern "C" fn in_child() {
    let Some(locks) = HELD.0.take() else { return };
    drop(locks);
    // SAFETY: there is no other thread, and `start` has seen to the retiring of caches.
    unsafe {
        _IO_list_resetlock();
        Threads::forget_others();
    }
}
