//! The heaps, and how each is set up. All are called through `GlobalAlloc`.

use std::alloc::{GlobalAlloc, System};

use cleave_malloc::linux::Threads;
use cleave_mm::policy::{BestFit, Buddy, Policy};
use cleave_mm::{CpuId, Heap, Platform, Portable};
use cleave_replay::{MIB, Region};
use spin::mutex::SpinMutex;
use talc::TalcLock;
use talc::source::Manual;

use crate::peers;
use crate::row::{BEST_FIT, CLEAVE, Outcome, PORTABLE};

pub const NAMES: &[&str] = &[
    CLEAVE,
    BEST_FIT,
    PORTABLE,
    "talc",
    "rlsf",
    "dlmalloc",
    "buddy_system_allocator",
    "mimalloc",
    "glibc",
];
/// Those that live in the region. The last two take their memory from the system.
pub const IN_REGION: &[&str] = NAMES.split_at(NAMES.len() - 2).0;
/// The best of those that are not ours.
pub const PEERS: &[&str] = &["talc", "rlsf", "dlmalloc"];
/// A region in which no timed workload is short of room.
pub const ROOMY_BYTES: usize = 256 * MIB;

/// What Cleave's two policies are given. All other contenders have only the first.
#[derive(Clone, Copy)]
pub enum Setting {
    Region,
    /// The region is RAM, and the heap grows from its page allocator.
    Frames,
    NoCache,
}

/// Something to do to a heap. It is compiled for each contender from the same source.
pub trait Workload {
    type Sample;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<Self::Sample>;
}

/// Sends every call to the arenas.
struct NoCpu;

// SAFETY: it names no CPU, and keeps the default fences.
unsafe impl Platform for NoCpu {
    fn cpu() -> Option<CpuId> {
        None
    }
}

impl Setting {
    /// Runs `workload` on a new heap of that `name` over `region`.
    pub fn run<W: Workload>(
        self,
        name: &str,
        region: &mut Region,
        workload: &W,
    ) -> Outcome<W::Sample> {
        let (start, bytes) = (region.start(), region.bytes());
        // SAFETY: we hold the region's only reference, and no heap is used after we return.
        unsafe {
            match name {
                CLEAVE => self.run_with(Buddy, region, workload),
                BEST_FIT => self.run_with(BestFit, region, workload),
                PORTABLE => workload.run(&Heap::<Portable>::with_region(region.memory())),
                "talc" => {
                    let heap = TalcLock::<SpinMutex<()>, _>::new(Manual);
                    heap.lock().claim(start, bytes).expect("talc takes the region");
                    workload.run(&heap)
                }
                "rlsf" => workload.run(&peers::rlsf(region)),
                "dlmalloc" => workload.run(&peers::dlmalloc(region)),
                "buddy_system_allocator" => {
                    let heap = buddy_system_allocator::LockedHeap::<32>::new();
                    heap.lock().init(start.expose_provenance(), bytes);
                    workload.run(&heap)
                }
                "mimalloc" => workload.run(&mimalloc::MiMalloc),
                "glibc" => workload.run(&System),
                _ => unreachable!("{name} is no heap"),
            }
        }
    }

    fn run_with<W: Workload>(
        self,
        policy: impl Policy,
        region: &mut Region,
        workload: &W,
    ) -> Outcome<W::Sample> {
        let memory = region.memory();
        // SAFETY: as in `run`.
        unsafe {
            match self {
                Self::Region => {
                    workload.run(&Heap::<Threads, _, _>::with_region_and_policy(memory, policy))
                }
                Self::Frames => workload.run(region.heap_on_frames(policy)),
                Self::NoCache => {
                    workload.run(&Heap::<NoCpu, _, _>::with_region_and_policy(memory, policy))
                }
            }
        }
    }
}
