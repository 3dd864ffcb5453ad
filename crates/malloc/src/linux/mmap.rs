//! How much a heap asks of Linux, and when it gives memory back.

use core::alloc::Layout;
use core::iter;
use core::ops::{Range, RangeInclusive};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cleave_mm::{NodeId, Source};

use super::pages::{self, PAGE_BYTES, addresses};
use super::spares::Spares;

const FIRST_ARENA_BYTES: usize = 4 << 20;
/// How far use must fall before memory goes back. It doubles each time, so that a program whose use
/// swings soon stops paying for page faults.
const IDLE_BYTES: Range<usize> = 4 << 20..40 << 20;
const MOST_SPARE_BYTES: usize = 32 << 20;
/// From this size, asking which pages are in memory costs little beside writing to them all.
const LEAST_SPARSELY_ZEROED_BYTES: usize = 128 << 10;

/// The [`Source`] of a Linux process.
///
/// The first arena has 4 MiB, and each later one up to half of what the heap has already. A request
/// above 1 MiB gets a mapping of its own. Free arena space goes back to the system when use has
/// fallen by a fifth and by 4 to 40 MiB; up to 32 MiB of freed mappings wait to be used again.
#[derive(Debug)]
pub struct Mmap {
    /// In arenas and bookkeeping.
    held_bytes: AtomicUsize,
    allowed_idle_bytes: AtomicUsize,
    spare_mappings: Spares<MOST_SPARE_BYTES>,
    /// The heap takes and returns single pages whenever a mapping comes, goes or moves.
    spare_pages: Spares<{ 8 * PAGE_BYTES }>,
}

impl Mmap {
    /// A source that has mapped nothing yet.
    pub const fn new() -> Self {
        Self {
            held_bytes: AtomicUsize::new(0),
            allowed_idle_bytes: AtomicUsize::new(IDLE_BYTES.start),
            spare_mappings: Spares::new(),
            spare_pages: Spares::new(),
        }
    }

    /// Spares must not add to the process's peak, so they go whenever fresh memory comes.
    fn map_fresh(&self, bytes: usize, align: usize) -> Option<NonNull<[u8]>> {
        self.drop_spare_mappings();
        pages::map(bytes, align)
    }

    fn drop_spare_mappings(&self) {
        iter::from_fn(|| self.spare_mappings.take_best_for(0)).for_each(release);
    }

    fn reuse_mapping(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        let bytes = (layout.align() <= PAGE_BYTES).then_some(layout.size())?;
        let spare = self.spare_mappings.take_best_for(bytes)?;
        if spare.len() >= bytes {
            return self.keep_the_rest(spare, bytes);
        }
        // SAFETY: it was ours, and is in nobody's use.
        let grown = unsafe { pages::remap(spare.clone(), bytes, true) };
        if grown.is_none() {
            release(spare);
        }
        grown
    }

    /// The first `bytes` of `range`. What follows stays at hand, for the block to grow into.
    fn keep_the_rest(&self, range: Range<usize>, bytes: usize) -> Option<NonNull<[u8]>> {
        self.spare_mappings.keep(range.start + bytes..range.end, release);
        pages::memory(range.start, bytes)
    }
}

impl Default for Mmap {
    fn default() -> Self {
        Self::new()
    }
}

/// Callers pass only pages that the heap has given up, and that are not among the spares.
fn release(unused: Range<usize>) {
    // SAFETY: so nothing can reach them.
    unsafe { pages::unmap(unused) };
}

// SAFETY: all memory is private and has one user at a time, and an arena is unmapped only as a whole.
unsafe impl Source for Mmap {
    const TAKES_PARTS_BACK: bool = false;
    const MAPPING_THRESHOLD: usize = 1 << 20;
    const FIRST_GROWTH_BYTES: usize = FIRST_ARENA_BYTES;

    fn take_arena(&self, bytes: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        let (least, most) = bytes.into_inner();
        let wanted = (self.held_bytes.load(Relaxed) / 2).max(FIRST_ARENA_BYTES).clamp(least, most);
        let mut sizes = (least.ilog2()..=wanted.ilog2()).rev().map(|order| 1 << order);
        let arena = sizes.find_map(|bytes| self.map_fresh(bytes, bytes))?;
        self.held_bytes.fetch_add(arena.len(), Relaxed);
        Some(arena)
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        let spare = (bytes == PAGE_BYTES).then(|| self.spare_pages.take_best_for(bytes)).flatten();
        let memory = match spare {
            Some(page) => pages::memory(page.start, bytes),
            None => self.map_fresh(bytes, PAGE_BYTES),
        }?;
        self.held_bytes.fetch_add(bytes, Relaxed);
        Some(memory.cast())
    }

    unsafe fn give_back(&self, memory: NonNull<[u8]>) {
        self.held_bytes.fetch_sub(memory.len(), Relaxed);
        match memory.len() {
            PAGE_BYTES => self.spare_pages.keep(addresses(memory), release),
            _ => release(addresses(memory)),
        }
    }

    #[inline]
    fn wants_trim(&self, idle_bytes: usize, used_bytes: usize) -> bool {
        let allowed_bytes = self.allowed_idle_bytes.load(Relaxed);
        let wanted = idle_bytes >= allowed_bytes.max(used_bytes / 4);
        if wanted {
            self.allowed_idle_bytes.store(IDLE_BYTES.end.min(allowed_bytes * 2), Relaxed);
        }
        wanted
    }

    unsafe fn purge(&self, memory: NonNull<[u8]>) {
        self.drop_spare_mappings();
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
        self.reuse_mapping(layout).or_else(|| self.map_fresh(layout.size(), layout.align()))
    }

    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        let within_reach = self.spare_mappings.join_next(addresses(mapping));
        if layout.size() <= within_reach.len() {
            return self.keep_the_rest(within_reach, layout.size());
        }
        self.keep_the_rest(within_reach, mapping.len());
        self.drop_spare_mappings();
        // Linux would move it to any page boundary.
        let may_move = layout.align() <= PAGE_BYTES;
        // SAFETY: passed on from the caller.
        unsafe { pages::remap(addresses(mapping), layout.size(), may_move) }
    }

    unsafe fn resize_in_place(
        &self,
        mapping: NonNull<[u8]>,
        layout: Layout,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on from the caller. A mapping moves only to grow.
        (layout.size() <= mapping.len()).then(|| unsafe { self.remap(mapping, layout) })?
    }

    unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        self.spare_mappings.keep(self.spare_mappings.join_next(addresses(mapping)), release);
    }
}
