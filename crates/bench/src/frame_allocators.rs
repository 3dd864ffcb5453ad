//! The frame allocators, and how each is set up. No frame is touched, so none needs memory behind it.

use std::mem::MaybeUninit;

use bitmap_allocator::{BitAlloc, BitAlloc1M};
use buddy_system_allocator::LockedFrameAllocator;
use cleave_malloc::linux::Threads;
use cleave_mm::{FRAME_BYTES, Frame, FrameRange, MemoryArea, MemoryMap, Mobility, PageAllocator};
use cleave_mm::{PhysAddr, Platform, Portable, Request, Topology};
use free_list::{FreeList, PageLayout, PageRange};
use spin::mutex::SpinMutex;

use crate::row::{CLEAVE, Outcome, PORTABLE};

pub const NAMES: &[&str] =
    &[CLEAVE, PORTABLE, "free-list", "bitmap-allocator", "buddy_system_allocator"];
/// That is 4 GiB.
const FRAMES: usize = 1 << 20;

/// Blocks of `count` frames, named by the number of their first frame. A power of two is aligned to itself.
pub trait Allocator: Sync {
    fn allocate(&self, count: usize, is_movable: bool) -> Option<usize>;

    /// # Safety
    ///
    /// `frame` came from `allocate` with the same arguments, and is freed once.
    unsafe fn free(&self, frame: usize, count: usize, is_movable: bool);
}

/// Something to do to a frame allocator. It is compiled for each contender from the same source.
pub trait Workload {
    fn run(&self, frames: &impl Allocator) -> Outcome;
}

/// Runs `workload` on a new allocator of that `name`, with every frame free.
pub fn run(name: &str, workload: &impl Workload) -> Outcome {
    match name {
        CLEAVE => run_on::<Threads>(workload),
        PORTABLE => run_on::<Portable>(workload),
        "free-list" => {
            let frames = SpinMutex::new(FreeList::<16>::new());
            // SAFETY: the list is empty, so these frames are not in it.
            unsafe { frames.free(0, FRAMES, false) };
            workload.run(&frames)
        }
        "bitmap-allocator" => {
            let frames = SpinMutex::new(BitAlloc1M::DEFAULT);
            frames.lock().insert(0..FRAMES);
            workload.run(&frames)
        }
        "buddy_system_allocator" => {
            let frames = LockedFrameAllocator::<33>::new();
            frames.lock().add_frame(0, FRAMES);
            workload.run(&frames)
        }
        _ => unreachable!("{name} is no frame allocator"),
    }
}

/// The main thread and two more have CPU numbers.
fn run_on<P: Platform>(workload: &impl Workload) -> Outcome {
    let ram = MemoryArea { start: 0, bytes: (FRAMES * FRAME_BYTES) as u64, usable: true };
    let (map, topology) = (MemoryMap::new([ram]).expect("it is sound"), Topology::ONE_NODE);
    let bytes = PageAllocator::<P>::bookkeeping_bytes(&map, &topology, 3);
    // Not zeros, which the system would supply later, a page fault at a time.
    let mut bookkeeping = vec![MaybeUninit::new(0xff); bytes];
    workload.run(&PageAllocator::<P>::new(&map, &topology, 3, &mut bookkeeping))
}

#[inline(always)]
fn alignment(count: usize) -> usize {
    if count.is_power_of_two() { count } else { 1 }
}

/// Handles are leaked and adopted again, so that workloads keep the same record for every contender.
impl<P: Platform> Allocator for PageAllocator<'_, P> {
    #[inline(always)]
    fn allocate(&self, count: usize, is_movable: bool) -> Option<usize> {
        let request = Request::exact(count).aligned(alignment(count) * FRAME_BYTES);
        let frames = self.allocate(if is_movable { request.movable() } else { request });
        Some(frames.ok()?.leak().start().number())
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize, is_movable: bool) {
        let start = Frame::containing(PhysAddr((frame * FRAME_BYTES) as u64));
        let mobility = if is_movable { Mobility::Movable } else { Mobility::Pinned };
        // SAFETY: the caller owns this block, which was leaked above.
        drop(unsafe { self.adopt(FrameRange::new(start, count), mobility) });
    }
}

impl Allocator for SpinMutex<FreeList<16>> {
    #[inline(always)]
    fn allocate(&self, count: usize, _: bool) -> Option<usize> {
        let layout =
            PageLayout::from_size_align(count * FRAME_BYTES, alignment(count) * FRAME_BYTES);
        Some(self.lock().allocate(layout.ok()?).ok()?.start() / FRAME_BYTES)
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize, _: bool) {
        let range = PageRange::from_start_len(frame * FRAME_BYTES, count * FRAME_BYTES);
        // SAFETY: passed on from the caller.
        unsafe { self.lock().deallocate(range.expect("whole frames")) }.expect("they were in use");
    }
}

impl Allocator for SpinMutex<BitAlloc1M> {
    #[inline(always)]
    fn allocate(&self, count: usize, _: bool) -> Option<usize> {
        match count {
            1 => self.lock().alloc(),
            _ => self.lock().alloc_contiguous(None, count, alignment(count).ilog2() as usize),
        }
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize, _: bool) {
        match count {
            1 => _ = self.lock().dealloc(frame),
            _ => _ = self.lock().dealloc_contiguous(frame, count),
        }
    }
}

impl Allocator for LockedFrameAllocator {
    #[inline(always)]
    fn allocate(&self, count: usize, _: bool) -> Option<usize> {
        self.lock().alloc(count)
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize, _: bool) {
        self.lock().dealloc(frame, count);
    }
}
