//! `libcleave_malloc.so`: one heap behind a whole process's `malloc`.
//!
//! The heap is a constant, so it serves the loader and other libraries before `start` has run.

mod fork;
mod panic;

use std::ffi::c_int;

use cleave_malloc::linux::{Mmap, Process, Threads};
use cleave_mm::Heap;

static HEAP: Heap<Threads, Mmap> = Heap::new(Mmap::new());

cleave_malloc::export_malloc!(HEAP, Process);

/// Programs call this to shrink, and glibc's would trim only glibc's own, empty heap.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    HEAP.trim();
    1
}

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

extern "C" fn start() {
    panic::abort_on_panic();
    // SAFETY: `Threads` passes a number that only the caller holds, outside any heap call.
    Threads::on_exit(|cpu| unsafe { HEAP.retire_cpu(cpu) });
    fork::guard_forks();
}
