//! Cleave, with its region given in the static.

#![no_std]
#![no_main]

mod program;

use cleave_mm::Heap;

// SAFETY: nothing else uses the region.
#[global_allocator]
static HEAP: Heap = unsafe { Heap::with_region(&raw mut program::REGION) };

#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    program::run()
}
