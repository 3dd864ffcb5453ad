//! The frame allocators, and how each is set up.

use bitmap_allocator::{BitAlloc, BitAlloc1M};
use buddy_slab_allocator::{BuddyAllocator, GlobalAllocator};
use buddy_system_allocator::LockedFrameAllocator;
use cleave_malloc::linux::Threads;
use cleave_mm::{FRAME_BYTES, Platform, Portable};
use free_list::{FreeList, PageLayout, PageRange};
use spin::mutex::SpinMutex;

use super::machine::Machine;
use super::{Allocator, FRAMES, MEMORY_BYTES, Workload};
use crate::buddy_slab;
use crate::measure::Outcome;
use crate::region::Region;
use crate::report::Column;

#[derive(Clone, Copy)]
pub enum Contender {
    Cleave,
    CleavePortable,
    Bitmap,
    FreeList,
    BuddySlab,
    BuddySystem,
}

pub const CONTENDERS: &[(Column, Contender)] = &[
    (Column::CLEAVE, Contender::Cleave),
    (Column::PORTABLE, Contender::CleavePortable),
    (Column::peer("bitmap-allocator"), Contender::Bitmap),
    (Column::peer("free-list"), Contender::FreeList),
    (Column::peer("buddy-slab-allocator"), Contender::BuddySlab),
    (Column::peer("buddy_system_allocator"), Contender::BuddySystem),
];

impl Contender {
    /// Runs `workload` on a new allocator with every frame free.
    pub fn run<W: Workload>(self, workload: &W) -> Outcome<W::Sample> {
        match self {
            Self::Cleave => workload.run(&Machine::new(MEMORY_BYTES, 1).pages::<Threads>()),
            Self::CleavePortable => {
                workload.run(&Machine::new(MEMORY_BYTES, 1).pages::<Portable>())
            }
            Self::Bitmap => {
                let frames = SpinMutex::new(BitAlloc1M::DEFAULT);
                frames.lock().insert(0..FRAMES);
                workload.run(&frames)
            }
            Self::FreeList => {
                let frames = SpinMutex::new(FreeList::<16>::new());
                // SAFETY: the list is empty, so these frames are not in it.
                unsafe { frames.free(0, FRAMES) };
                workload.run(&frames)
            }
            Self::BuddySlab => {
                // It keeps its bookkeeping in the memory that it manages.
                let region = Region::sparse(MEMORY_BYTES);
                // SAFETY: the region is new, and is dropped after the allocator.
                let frames = unsafe { buddy_slab::over(&region) };
                workload.run(&frames)
            }
            Self::BuddySystem => {
                let frames = LockedFrameAllocator::<33>::new();
                frames.lock().add_frame(0, FRAMES);
                workload.run(&frames)
            }
        }
    }

    pub fn bookkeeping_bytes(self) -> Outcome<usize> {
        match self {
            Self::Cleave => Ok(cleave_bookkeeping_bytes::<Threads>()),
            Self::CleavePortable => Ok(cleave_bookkeeping_bytes::<Portable>()),
            Self::Bitmap => Ok(size_of::<BitAlloc1M>()),
            Self::BuddySlab => Ok(BuddyAllocator::<FRAME_BYTES>::required_meta_size(MEMORY_BYTES)),
            Self::FreeList | Self::BuddySystem => Err("grows on a heap"),
        }
    }
}

fn cleave_bookkeeping_bytes<P: Platform>() -> usize {
    let mut machine = Machine::new(MEMORY_BYTES, 1);
    let pages = machine.pages::<P>();
    pages.stats().bookkeeping_bytes + size_of_val(&pages)
}

#[inline(always)]
fn alignment(count: usize) -> usize {
    if count.is_power_of_two() { count } else { 1 }
}

impl Allocator for SpinMutex<BitAlloc1M> {
    #[inline(always)]
    fn allocate(&self, count: usize) -> Option<usize> {
        match count {
            1 => self.lock().alloc(),
            _ => self.lock().alloc_contiguous(None, count, alignment(count).ilog2() as usize),
        }
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize) {
        match count {
            1 => _ = self.lock().dealloc(frame),
            _ => _ = self.lock().dealloc_contiguous(frame, count),
        }
    }
}

impl Allocator for SpinMutex<FreeList<16>> {
    #[inline(always)]
    fn allocate(&self, count: usize) -> Option<usize> {
        let layout =
            PageLayout::from_size_align(count * FRAME_BYTES, alignment(count) * FRAME_BYTES)
                .ok()?;
        Some(self.lock().allocate(layout).ok()?.start() / FRAME_BYTES)
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize) {
        let range = PageRange::from_start_len(frame * FRAME_BYTES, count * FRAME_BYTES);
        // SAFETY: passed on from the caller.
        unsafe { self.lock().deallocate(range.expect("whole frames")) }.expect("they were in use");
    }
}

impl Allocator for GlobalAllocator {
    #[inline(always)]
    fn allocate(&self, count: usize) -> Option<usize> {
        Some(self.alloc_pages(count, alignment(count) * FRAME_BYTES).ok()? / FRAME_BYTES)
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize) {
        self.dealloc_pages(frame * FRAME_BYTES, count);
    }
}

impl Allocator for LockedFrameAllocator {
    #[inline(always)]
    fn allocate(&self, count: usize) -> Option<usize> {
        self.lock().alloc(count)
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize) {
        self.lock().dealloc(frame, count);
    }
}
