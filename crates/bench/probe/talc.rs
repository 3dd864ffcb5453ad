//! talc, with its region given in the static.

#![no_std]
#![no_main]

mod program;

use spin::mutex::SpinMutex;
use talc::TalcLock;
use talc::source::Claim;

// SAFETY: nothing else uses the region.
#[global_allocator]
static HEAP: TalcLock<SpinMutex<()>, Claim> =
    TalcLock::new(unsafe { Claim::array(&raw mut program::REGION) });

#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    program::run()
}
