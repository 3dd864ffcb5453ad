//! The baseline: an allocator that refuses everything.

#![no_std]
#![no_main]

mod program;

use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;
use core::ptr;

struct Null;

// SAFETY: it hands out nothing.
unsafe impl GlobalAlloc for Null {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        black_box(ptr::null_mut())
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[global_allocator]
static HEAP: Null = Null;

#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    program::run()
}
