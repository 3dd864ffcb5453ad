//! How much a heap asks of Linux, and when it gives memory back.

use core::alloc::Layout;
use core::fmt;
use core::ops::{Range, RangeInclusive};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cleave_mm::{Lock, LockGuard, NodeId, Order, Source};

use super::Threads;
use super::pages::{self, PAGE_BYTES, addresses};
use super::pool::Pool;
use super::retention::Retention;

const FIRST_ARENA_BYTES: usize = 4 << 20;
/// A larger arena takes at most this part of the addresses that a limit leaves. No other mapping can
/// have its unused end.
const ADDRESS_SHARE: usize = 64;
/// From this size, an arena is committed in steps that Linux can back with huge pages.
const LEAST_HUGE_ARENA_BYTES: usize = 16 << 20;
/// What the heap commits at a time.
const CHUNK_BYTES: usize = 256 << 10;
/// How far use must fall before memory goes back. It doubles each time, so that a program whose use
/// swings soon stops paying for page faults.
const IDLE_BYTES: Range<usize> = 4 << 20..40 << 20;
/// From this size, a system call costs little beside writing to every page.
const LEAST_SPARSELY_ZEROED_BYTES: usize = 128 << 10;

const TIB: usize = 1 << 40;
const BLOCKS_HOME: Range<usize> = 8 * TIB..40 * TIB;
const TABLES_HOME: Range<usize> = 6 * TIB..7 * TIB;
const WARM_BLOCK_BYTES: usize = 32 << 20;
const WARM_TABLE_BYTES: usize = 16 * PAGE_BYTES;

/// The [`Source`] of a Linux process.
///
/// The first arena has 4 MiB, and each later one up to that or half of what the heap has. It is only
/// addresses until the heap comes to use it. Its free space goes back to the system when use has fallen
/// by a fifth and by 4 to 40 MiB. A request above 128 KiB gets whole pages from a pool, where freed
/// ones merge and wait to be used again.
pub struct Mmap {
    arena_bytes: AtomicUsize,
    /// All that has gone back from arenas so far.
    released_bytes: AtomicUsize,
    allowed_idle_bytes: AtomicUsize,
    blocks: Lock<Pool, Threads>,
    /// The heap's bookkeeping, which would keep freed blocks from merging if it lay between them.
    tables: Lock<Pool, Threads>,
}

/// An [`Mmap`] with its locks held. See [`Mmap::freeze`].
#[must_use]
pub struct FrozenMmap<'a> {
    _pools: [LockGuard<'a, Pool, Threads>; 2],
}

impl Mmap {
    /// A source that has mapped nothing yet.
    pub const fn new() -> Self {
        Self {
            arena_bytes: AtomicUsize::new(0),
            released_bytes: AtomicUsize::new(0),
            allowed_idle_bytes: AtomicUsize::new(IDLE_BYTES.start),
            blocks: Lock::new(
                "block pool",
                Pool::new(BLOCKS_HOME, Retention::new(WARM_BLOCK_BYTES)),
            ),
            tables: Lock::new(
                "table pool",
                Pool::new(TABLES_HOME, Retention::new(WARM_TABLE_BYTES)),
            ),
        }
    }

    /// Holds its locks until the result drops, for `fork`. [Freeze](cleave_mm::Heap::freeze) the heap first.
    pub fn freeze(&self) -> FrozenMmap<'_> {
        FrozenMmap { _pools: self.pools().map(Lock::lock) }
    }

    /// The freed pages of large blocks that have kept their memory, which a trim would give back.
    pub fn warm_bytes(&self) -> usize {
        self.blocks.lock().warm_bytes()
    }

    /// All the memory that has gone back to the system so far.
    pub fn released_bytes(&self) -> usize {
        self.released_bytes.load(Relaxed) + self.sum_over_pools(Pool::released_bytes)
    }

    fn pools(&self) -> [&Lock<Pool, Threads>; 2] {
        [&self.blocks, &self.tables]
    }

    fn sum_over_pools(&self, figure: fn(&Pool) -> usize) -> usize {
        let block_bytes = figure(&self.blocks.lock());
        block_bytes + figure(&self.tables.lock())
    }

    /// Makes an attempt that needs `bytes` from Linux, and another without the pools' spare pages if
    /// those may have been in the way.
    fn insist<R>(&self, bytes: usize, attempt: impl Fn() -> Option<R>) -> Option<R> {
        if let outcome @ Some(_) = attempt() {
            return outcome;
        }
        if self.sum_over_pools(Pool::spare_bytes) == 0 || !self.could_supply(bytes) {
            return None;
        }
        for pool in self.pools() {
            pool.lock().unmap_spare();
        }
        attempt()
    }

    /// # Safety
    ///
    /// As for [`Source::zero`].
    #[inline(never)]
    unsafe fn zero_large(&self, mut block: Range<usize>) {
        if block.len() <= Self::MAPPING_THRESHOLD || !self.blocks.lock().includes(block.start) {
            // SAFETY: passed on from the caller.
            return unsafe { pages::zero_sparsely(block) };
        }
        loop {
            let Some(stale) = self.blocks.lock().stale_part(block.clone()) else { return };
            block.start = stale.end;
            // SAFETY: it is part of the block.
            unsafe { pages::write_zeros(stale) };
        }
    }
}

impl Default for Mmap {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Mmap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mmap").field("arena_bytes", &self.arena_bytes).finish_non_exhaustive()
    }
}

// SAFETY: all memory is private and has one user at a time, and an arena is unmapped only as a whole.
unsafe impl Source for Mmap {
    const TAKES_PARTS_BACK: bool = false;
    const MAPPING_THRESHOLD: usize = 128 << 10;
    const FIRST_GROWTH_BYTES: usize = FIRST_ARENA_BYTES;

    fn take_arena(&self, bytes: RangeInclusive<usize>, node: NodeId) -> Option<NonNull<[u8]>> {
        let arena = self.reserve_arena(bytes, node)?;
        // SAFETY: it was reserved just now.
        unsafe {
            if !self.commit(arena, 0..arena.len()) {
                self.give_back(arena);
                return None;
            }
        }
        Some(arena)
    }

    fn reserve_arena(&self, bytes: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        let (least, most) = bytes.into_inner();
        let wanted = (self.arena_bytes.load(Relaxed) / 2).max(FIRST_ARENA_BYTES).clamp(least, most);
        for order in (least.ilog2()..=wanted.ilog2()).rev() {
            let bytes = 1 << order;
            if bytes > least.max(FIRST_ARENA_BYTES)
                && !pages::are_addresses_available(bytes.saturating_mul(ADDRESS_SHARE))
            {
                continue;
            }
            if let Some(arena) = self.insist(bytes, || pages::reserve(bytes, bytes)) {
                self.arena_bytes.fetch_add(bytes, Relaxed);
                return pages::memory(arena);
            }
        }
        None
    }

    unsafe fn commit(&self, arena: NonNull<[u8]>, offsets: Range<usize>) -> bool {
        // Warm pages must not add to the process's peak, so they make way for fresh ones.
        self.blocks.lock().cool(CHUNK_BYTES);
        let start = addresses(arena).start;
        // SAFETY: the arena came from `pages`, and we stay within it.
        let commit = |end| unsafe { pages::commit(start + offsets.start..start + end) };
        let huge_end = offsets.end.next_multiple_of(Order::HUGE.bytes());
        arena.len() >= LEAST_HUGE_ARENA_BYTES && commit(huge_end)
            || self.insist(CHUNK_BYTES, || commit(offsets.end).then_some(())).is_some()
    }

    fn could_supply(&self, bytes: usize) -> bool {
        let lacking_bytes = bytes.saturating_sub(self.sum_over_pools(Pool::spare_bytes));
        lacking_bytes == 0 || pages::are_available(lacking_bytes)
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        let pages = self.insist(bytes, || self.tables.lock().take(bytes, PAGE_BYTES))?;
        Some(pages::memory(pages)?.cast())
    }

    unsafe fn give_back(&self, memory: NonNull<[u8]>) {
        let (pages, mut tables) = (addresses(memory), self.tables.lock());
        if tables.includes(pages.start) {
            // SAFETY: it is bookkeeping, which the heap has given up.
            return unsafe { tables.give_back(pages) };
        }
        drop(tables);
        self.arena_bytes.fetch_sub(pages.len(), Relaxed);
        // SAFETY: it is an arena, which the heap has given up. If its addresses cannot go, its memory can.
        if unsafe { pages::unmap(pages.clone()) || pages::discard(pages) } {
            self.released_bytes.fetch_add(memory.len(), Relaxed);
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
        // SAFETY: passed on from the caller.
        if unsafe { pages::discard(addresses(memory)) } {
            self.released_bytes.fetch_add(memory.len(), Relaxed);
        }
    }

    fn trim(&self) {
        for pool in self.pools() {
            pool.lock().cool(usize::MAX);
        }
    }

    #[inline]
    unsafe fn zero(&self, memory: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe {
            if memory.len() < LEAST_SPARSELY_ZEROED_BYTES {
                memory.cast::<u8>().write_bytes(0, memory.len());
            } else {
                self.zero_large(addresses(memory));
            }
        }
    }

    fn map(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        let bytes = whole_page_bytes(layout);
        pages::memory(self.insist(bytes, || self.blocks.lock().take(bytes, layout.align()))?)
    }

    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on from the caller.
        if let resized @ Some(_) = unsafe { self.resize_in_place(mapping, layout) } {
            return resized;
        }
        let bytes = whole_page_bytes(layout);
        let more_bytes = bytes.checked_sub(mapping.len())?;
        // Linux would move it to any page boundary.
        if layout.align() > PAGE_BYTES || !self.blocks.lock().should_remap(bytes) {
            return None;
        }
        // SAFETY: passed on from the caller.
        let attempt = || unsafe { self.blocks.lock().remap(addresses(mapping), bytes) };
        pages::memory(self.insist(more_bytes, attempt)?)
    }

    unsafe fn resize_in_place(
        &self,
        mapping: NonNull<[u8]>,
        layout: Layout,
    ) -> Option<NonNull<[u8]>> {
        let bytes = whole_page_bytes(layout);
        // SAFETY: passed on from the caller.
        unsafe { self.blocks.lock().resize(addresses(mapping), bytes) }?;
        Some(NonNull::slice_from_raw_parts(mapping.cast(), bytes))
    }

    unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe { self.blocks.lock().give_back(addresses(mapping)) };
    }
}

fn whole_page_bytes(layout: Layout) -> usize {
    layout.size().max(1).next_multiple_of(PAGE_BYTES)
}
