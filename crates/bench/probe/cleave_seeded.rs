//! Cleave, with its region given at run time.

#![no_std]
#![no_main]

mod program;

use core::hint::black_box;

use cleave_mm::Heap;

#[global_allocator]
static HEAP: Heap = Heap::empty();

#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    // SAFETY: nothing else uses the region.
    if unsafe { HEAP.seed(black_box(&raw mut program::REGION)) }.is_err() {
        return 1;
    }
    program::run()
}
