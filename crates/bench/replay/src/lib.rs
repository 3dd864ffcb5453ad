//! Recorded calls to an allocator, and making them again on any heap. The benchmarks and the lab share it.

mod least;
mod player;
pub mod recordings;
mod region;
mod trace;

use std::time::Duration;

pub use least::{Bisection, share};
pub use player::Player;
pub use region::{GIB, HeapOnFrames, KIB, MIB, Region};
pub use trace::{Call, Recording, Trace};

/// How long the calling thread has run. Time lost to other processes does not count.
pub fn time_on_cpu() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is ours to write.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

/// Has a closed pipe end the program quietly, where `println!` would panic.
pub fn end_on_closed_pipe() {
    // SAFETY: it installs no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}
