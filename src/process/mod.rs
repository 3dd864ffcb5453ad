//! Static Linux programs, in ring 3. Read the files in this order:
//!
//! ```text
//!   frames.rs        the frames that processes own, counted and shared
//!   page_tables.rs   which frame is behind each page
//!   files.rs         the modules as files, and those that a process has open
//!   backing.rs       where a mapping's bytes come from: zeros, a file, or shared memory
//!   tree.rs          a balanced tree of ranges
//!   regions.rs       which pages a process may use, and how
//!   fault.rs         first touch and copy-on-write
//!   space.rs         regions and page tables together: mapping, protecting, fork
//!   signals.rs       which are blocked or ignored, and which end a process
//!   task.rs          one process, run until it needs the kernel
//!   loader.rs        from an ELF file to a process
//!   table.rs         all processes: who runs next, who waits, who must end
//!   syscalls/        Linux's system calls
//!   scheduler.rs     the loop that each CPU runs
//! ```
//!
//! Running a process is a function call that returns at its next trap. So the kernel stays on the CPU's own
//! guarded stack, and is never preempted; a call that must wait is made again later. A process has one
//! thread and its root table is loaded afresh for each turn, so no other CPU ever needs a TLB flush.

mod backing;
mod fault;
pub mod fault_costs;
mod files;
mod frames;
mod loader;
mod page_tables;
mod regions;
mod scheduler;
mod signals;
mod space;
mod syscalls;
mod table;
mod task;
mod tree;

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use files::File;
pub use frames::{Frames, is_running, owned_frames, release};
pub use loader::StartError;
pub use table::Summary;

static PEAK_FRAMES: AtomicUsize = AtomicUsize::new(0);

/// The most frames that the latest program had at once.
pub fn peak_frames() -> usize {
    PEAK_FRAMES.load(Relaxed)
}

/// Runs the program in `file` on all CPUs. When its first process ends, so do all others, and every frame
/// is back. The first argument is its name.
pub fn run<'a>(
    file: File,
    arguments: impl Iterator<Item = &'a str> + Clone,
) -> Result<Summary, StartError> {
    let frames = Frames::new()?;
    let first = loader::load(&frames, file, arguments.clone())?;
    let summary = scheduler::run(arguments.clone().next().unwrap_or_default(), first);
    PEAK_FRAMES.store(frames::peak(), Relaxed);
    Ok(summary)
}
