//! Time-stamp ticks for common operations, beside two other heaps. Under QEMU's `-icount shift=0` a
//! tick is an instruction. Every figure includes the loop around the operation.

use alloc::alloc::{GlobalAlloc, Layout};
use alloc::boxed::Box;
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use cleave_mm::{PageError, Request};
use spin::Mutex;
use talc::TalcCell;
use talc::source::Manual;
use x86_64::instructions::interrupts::without_interrupts;

use super::Random;
use crate::machine::clock;
use crate::machine::layout::physical_to_pointer;
use crate::memory::{HEAP, pages};

const ROUNDS: usize = 5;
const REPEATS: u64 = 2000;
const LIVE_BLOCKS: usize = 1000;
/// Room for `LIVE_BLOCKS` of the largest size, twice over.
const REGION_BYTES: usize = 1 << 20;

pub struct HeapTicks {
    /// Allocating and freeing 64 bytes.
    pub pair: u64,
    /// Replacing one of `LIVE_BLOCKS` blocks of 16 to 512 bytes.
    pub churn: u64,
}

pub struct Report {
    pub cleave: HeapTicks,
    pub talc: HeapTicks,
    pub first_fit: HeapTicks,
    pub frame_pair: u64,
}

pub fn run() -> Result<Report, PageError> {
    let region = pages().allocate(Request::bytes(REGION_BYTES))?;
    let start = physical_to_pointer(region.range().start().address().0);

    let talc = Peer(Mutex::new(TalcCell::new(Manual)));
    // SAFETY: the region is ours, and each peer is done with it before the next begins.
    unsafe { talc.0.lock().claim(start, REGION_BYTES) }.ok_or(PageError::OutOfMemory)?;
    let talc = HeapTicks { pair: pair(&talc), churn: churn(&talc)? };

    // SAFETY: as above.
    let first_fit =
        Peer(Mutex::new(unsafe { linked_list_allocator::Heap::new(start, REGION_BYTES) }));
    let first_fit = HeapTicks { pair: pair(&first_fit), churn: churn(&first_fit)? };
    drop(region);

    // This comes first, because `Box` would panic without memory.
    let churn = churn(&HEAP)?;
    let pair = ticks(|| drop(black_box(Box::new(MaybeUninit::<[u64; 8]>::uninit()))));
    let frame_pair = ticks(|| drop(black_box(pages().allocate(Request::FRAME))));
    Ok(Report { cleave: HeapTicks { pair, churn }, talc, first_fit, frame_pair })
}

/// The best of several rounds.
#[inline(never)]
fn ticks(mut operation: impl FnMut()) -> u64 {
    let round = |_| {
        let start = clock::ticks();
        (0..REPEATS).for_each(|_| operation());
        (clock::ticks() - start + REPEATS / 2) / REPEATS
    };
    (0..ROUNDS).map(round).fold(u64::MAX, u64::min)
}

fn pair(heap: &impl GlobalAlloc) -> u64 {
    let layout = Layout::new::<[u64; 8]>();
    // SAFETY: the size is not 0, and the block is freed once, with its layout.
    ticks(|| unsafe {
        let block = black_box(heap.alloc(layout));
        assert!(!block.is_null(), "the region is empty, and so has room");
        heap.dealloc(block, layout);
    })
}

fn churn(heap: &impl GlobalAlloc) -> Result<u64, PageError> {
    let mut blocks = [None::<(NonNull<u8>, Layout)>; LIVE_BLOCKS];
    let free = |slot: Option<(NonNull<u8>, Layout)>| {
        // SAFETY: each block is in one slot, with the layout that it was allocated with.
        slot.inspect(|&(block, layout)| unsafe { heap.dealloc(block.as_ptr(), layout) });
    };
    let (mut random, mut ran_out) = (Random(1), false);
    let mut replace = |slot: Option<usize>| {
        let slot = &mut blocks[slot.unwrap_or_else(|| random.below(LIVE_BLOCKS))];
        free(*slot);
        let layout = Layout::array::<u64>(2 + random.below(63)).expect("it is small");
        // SAFETY: the size is not 0.
        *slot = NonNull::new(unsafe { heap.alloc(layout) }).map(|block| (block, layout));
        ran_out |= slot.is_none();
    };
    (0..LIVE_BLOCKS).for_each(|slot| replace(Some(slot)));
    let result = ticks(|| replace(None));
    blocks.into_iter().for_each(free);
    if ran_out { Err(PageError::OutOfMemory) } else { Ok(result) }
}

/// A heap behind the cheapest lock that is safe against interrupts.
struct Peer<H>(Mutex<H>);

// SAFETY: it passes each call on.
unsafe impl GlobalAlloc for Peer<TalcCell<Manual>> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        without_interrupts(|| unsafe { self.0.lock().alloc(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        without_interrupts(|| unsafe { self.0.lock().dealloc(block, layout) });
    }
}

// SAFETY: it passes each call on.
unsafe impl GlobalAlloc for Peer<linked_list_allocator::Heap> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = without_interrupts(|| self.0.lock().allocate_first_fit(layout));
        block.map_or(core::ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        without_interrupts(|| unsafe {
            self.0.lock().deallocate(NonNull::new_unchecked(block), layout)
        });
    }
}
