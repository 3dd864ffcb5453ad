//! talc, with its region given at run time.

#![no_std]
#![no_main]

mod program;

use core::hint::black_box;

use spin::mutex::SpinMutex;
use talc::TalcLock;
use talc::source::Manual;

#[global_allocator]
static HEAP: TalcLock<SpinMutex<()>, Manual> = TalcLock::new(Manual);

#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    let region: *mut [u8] = black_box(&raw mut program::REGION);
    // SAFETY: nothing else uses the region.
    if unsafe { HEAP.lock().claim(region.cast(), region.len()) }.is_none() {
        return 1;
    }
    program::run()
}
