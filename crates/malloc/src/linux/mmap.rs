//! How much a heap asks of Linux, and when it gives memory back.

use core::alloc::Layout;
use core::ops::RangeInclusive;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cleave_mm::{NodeId, Source};

use super::pages::{self, PAGE_BYTES, addresses};

const FIRST_ARENA_BYTES: usize = 4 << 20;
/// Use must fall this far before memory goes back. It is more than any one arena block, so a loop
/// that allocates and frees a block never pays for page faults twice.
const LEAST_IDLE_BYTES: usize = Mmap::MAPPING_THRESHOLD + (4 << 20);
/// From this size, asking which pages are in memory costs little beside writing to them all.
const LEAST_SPARSELY_ZEROED_BYTES: usize = 128 << 10;

/// The [`Source`] of a Linux process.
///
/// The first arena has 4 MiB, and each later one up to half of what the heap has already. A request
/// above 32 MiB gets a mapping of its own. Free arena space goes back to the system when use has
/// fallen by 36 MiB and by a fifth.
#[derive(Debug, Default)]
pub struct Mmap {
    /// In arenas and bookkeeping.
    held_bytes: AtomicUsize,
}

impl Mmap {
    /// A source that has mapped nothing yet.
    pub const fn new() -> Self {
        Self { held_bytes: AtomicUsize::new(0) }
    }

    fn take(&self, bytes: usize, align: usize) -> Option<NonNull<[u8]>> {
        pages::map(bytes, align).inspect(|_| _ = self.held_bytes.fetch_add(bytes, Relaxed))
    }
}

// SAFETY: all memory is freshly mapped and private, and an arena is unmapped only as a whole.
unsafe impl Source for Mmap {
    const TAKES_PARTS_BACK: bool = false;
    const MAPPING_THRESHOLD: usize = 32 << 20;

    fn take_arena(&self, bytes: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        let (least, most) = bytes.into_inner();
        let wanted = (self.held_bytes.load(Relaxed) / 2).max(FIRST_ARENA_BYTES).clamp(least, most);
        (least.ilog2()..=wanted.ilog2()).rev().find_map(|order| self.take(1 << order, 1 << order))
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        self.take(bytes, PAGE_BYTES).map(NonNull::cast)
    }

    unsafe fn give_back(&self, memory: NonNull<[u8]>) {
        self.held_bytes.fetch_sub(memory.len(), Relaxed);
        // SAFETY: passed on from the caller.
        unsafe { pages::unmap(addresses(memory)) };
    }

    #[inline]
    fn wants_trim(&self, idle_bytes: usize, used_bytes: usize) -> bool {
        idle_bytes >= LEAST_IDLE_BYTES.max(used_bytes / 4)
    }

    unsafe fn purge(&self, memory: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe { pages::discard(addresses(memory)) };
    }

    #[inline]
    unsafe fn zero(&self, memory: NonNull<[u8]>) {
        // SAFETY: the block lies in our pages, and is nobody else's.
        unsafe {
            if memory.len() < LEAST_SPARSELY_ZEROED_BYTES {
                memory.cast::<u8>().write_bytes(0, memory.len());
            } else {
                pages::zero_sparsely(addresses(memory));
            }
        }
    }

    fn map(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        pages::map(layout.size(), layout.align())
    }

    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        // Linux would move it to any page boundary.
        let may_move = layout.align() <= PAGE_BYTES;
        // SAFETY: passed on from the caller.
        unsafe { pages::remap(addresses(mapping), layout.size(), may_move) }
    }

    unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe { pages::unmap(addresses(mapping)) };
    }
}
