//! The heaps, and how each is set up.

use std::alloc::System;

use cleave_malloc::linux::Threads;
use cleave_mm::policy::BestFit;
use cleave_mm::{Heap, NoSource, Platform, Portable};
use spin::mutex::SpinMutex;
use talc::TalcLock;
use talc::source::Manual;

use super::{Workload, locked};
use crate::buddy_slab;
use crate::measure::Outcome;
use crate::region::Region;
use crate::report::Column;

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Cleave,
    CleavePortable,
    CleaveBestFit,
    Talc,
    Rlsf,
    Dlmalloc,
    BuddyAlloc,
    BuddySlab,
    BuddySystem,
    LinkedList,
    Mimalloc,
    Glibc,
}

pub const CONTENDERS: &[(Column, Contender)] = &[
    (Column::CLEAVE, Contender::Cleave),
    (Column::PORTABLE, Contender::CleavePortable),
    (Column::BEST_FIT, Contender::CleaveBestFit),
    (Column::peer("talc"), Contender::Talc),
    (Column::peer("rlsf"), Contender::Rlsf),
    (Column::peer("dlmalloc"), Contender::Dlmalloc),
    (Column::peer("buddy-alloc"), Contender::BuddyAlloc),
    (Column::peer("buddy-slab-allocator"), Contender::BuddySlab),
    (Column::peer("buddy_system_allocator"), Contender::BuddySystem),
    (Column::peer("linked_list_allocator"), Contender::LinkedList),
    (Column::reference("mimalloc"), Contender::Mimalloc),
    (Column::reference("glibc"), Contender::Glibc),
];

impl Contender {
    /// Whether it takes its memory from the system, and not from a region.
    pub fn is_hosted(self) -> bool {
        matches!(self, Self::Mimalloc | Self::Glibc)
    }

    /// Runs `workload` on a new heap over `region`.
    pub fn run<W: Workload>(self, region: &mut Region, workload: &W) -> Outcome<W::Sample> {
        let (start, bytes) = (region.start(), region.bytes());
        // SAFETY: we hold the region's only reference, and each heap is gone before we return.
        unsafe {
            match self {
                Self::Cleave => workload.run(&seeded::<Threads>(region)),
                Self::CleavePortable => workload.run(&seeded::<Portable>(region)),
                Self::CleaveBestFit => workload.run(
                    &Heap::<Threads, NoSource, _>::with_region_and_policy(region.memory(), BestFit),
                ),
                Self::Talc => {
                    let heap = TalcLock::<SpinMutex<()>, _>::new(Manual);
                    heap.lock().claim(start, bytes).expect("talc takes the region");
                    workload.run(&heap)
                }
                Self::Rlsf => workload.run(&locked::rlsf(region)),
                Self::Dlmalloc => workload.run(&locked::dlmalloc(region)),
                Self::BuddyAlloc => workload.run(&locked::buddy_alloc(region)),
                Self::BuddySlab => workload.run(&buddy_slab::over(region)),
                Self::BuddySystem => {
                    let heap = buddy_system_allocator::LockedHeap::<32>::new();
                    heap.lock().init(start.expose_provenance(), bytes);
                    workload.run(&heap)
                }
                Self::LinkedList => {
                    workload.run(&linked_list_allocator::LockedHeap::new(start, bytes))
                }
                Self::Mimalloc => workload.run(&mimalloc::MiMalloc),
                Self::Glibc => workload.run(&System),
            }
        }
    }
}

/// Cleave's heap over one region.
///
/// # Safety
///
/// `region` outlives the heap, and nothing else uses it meanwhile.
pub unsafe fn seeded<P: Platform>(region: &Region) -> Heap<P> {
    let heap = Heap::empty();
    // SAFETY: passed on from the caller.
    unsafe { heap.seed(region.memory()) }.expect("Cleave takes the region");
    heap
}
