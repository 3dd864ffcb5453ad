//! Where a heap gets its memory.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::{Range, RangeInclusive};
use core::ptr::NonNull;

use crate::NodeId;
use crate::pages::{Stage, keep_first};

/// Supplies a heap with arenas, bookkeeping and direct mappings.
///
/// [`PageSource`](crate::PageSource) is the one for kernels. Sizes are multiples of 4 KiB.
///
/// # Safety
///
/// - Memory that is handed out is writable, aligned to 4 KiB, and the heap's alone until it comes
///   back. No two addresses agree in their low 48 bits. A [reserved](Self::reserve_arena) arena
///   need be writable only as far as it has been committed.
/// - An arena is a power of two in size, and aligned to that.
/// - No method calls the heap, except that those which make or resize a mapping may flush and trim it.
pub unsafe trait Source: Sync {
    /// Whether it has any memory to give.
    const GROWS: bool = true;

    /// Whether [`give_back`](Self::give_back) takes any aligned block of an arena. If not, it gets
    /// only whole arenas, and free space in the others goes to [`purge`](Self::purge).
    const TAKES_PARTS_BACK: bool = true;

    /// Requests larger than this go to [`map`](Self::map) before any arena is tried.
    const MAPPING_THRESHOLD: usize = usize::MAX;

    /// The most that a small heap asks for at once, a power of two. A larger one asks for up to as much
    /// as it has. Only if that gives nothing does it ask for up to 1 GiB. Since the heap cannot see how
    /// much a source has left, this also sizes its caches.
    const FIRST_GROWTH_BYTES: usize = 256 << 10;

    /// Memory on `node` for an arena. Both bounds are powers of two, and larger is better.
    fn take_arena(&self, bytes: RangeInclusive<usize>, node: NodeId) -> Option<NonNull<[u8]>>;

    /// [`take_arena`](Self::take_arena) as the heap calls it. A source that takes back only whole arenas
    /// may give mere addresses here, and the memory in [`commit`](Self::commit).
    #[inline]
    fn reserve_arena(&self, bytes: RangeInclusive<usize>, node: NodeId) -> Option<NonNull<[u8]>> {
        self.take_arena(bytes, node)
    }

    /// Makes the bytes at these `offsets` in an arena writable, and returns whether it could. The heap
    /// asks for the next 256 KiB each time, and only of a source that takes back whole arenas. What
    /// lies before them must stay as it is, since a block's owner may have changed its protection.
    ///
    /// # Safety
    ///
    /// `arena` is what `reserve_arena` returned, and has those offsets.
    #[inline]
    unsafe fn commit(&self, arena: NonNull<[u8]>, offsets: Range<usize>) -> bool {
        let _ = (arena, offsets);
        true
    }

    /// Whether it might have `bytes` more to give. If a request lacks that many even with all that the
    /// heap could give back, `false` lets it fail without a flush or a trim.
    #[inline]
    fn could_supply(&self, bytes: usize) -> bool {
        let _ = bytes;
        true
    }

    /// Memory for the heap's own tables.
    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>>;

    /// Takes back bookkeeping, an arena, or part of one.
    ///
    /// # Safety
    ///
    /// `memory` came from this source and is no longer used.
    unsafe fn give_back(&self, memory: NonNull<[u8]>);

    /// The nodes that have memory, nearest to `from` first.
    fn nodes_by_distance(&self, from: NodeId) -> &[NodeId] {
        let _ = from;
        &[NodeId::FIRST]
    }

    /// Whether to trim the heap now, after a free. `idle_bytes` is how far its use, counted in whole
    /// pages, has fallen from the highest since it was last trimmed.
    #[inline]
    fn wants_trim(&self, idle_bytes: usize, used_bytes: usize) -> bool {
        let _ = (idle_bytes, used_bytes);
        false
    }

    /// May drop the contents of free arena space, which must stay writable.
    ///
    /// # Safety
    ///
    /// `memory` is part of an arena and holds nothing of value.
    unsafe fn purge(&self, memory: NonNull<[u8]>) {
        let _ = memory;
    }

    /// Lets go of what the source itself keeps for reuse, at the end of [`Heap::trim`](crate::Heap::trim).
    #[inline]
    fn trim(&self) {}

    /// Zeroes a new block of any size and alignment. A source may know a cheaper way than writing.
    ///
    /// # Safety
    ///
    /// `memory` is within a block that the heap is about to hand out. If it is a mapping, and larger than
    /// both 64 KiB and the threshold, nobody has written to it since [`map`](Self::map).
    #[inline]
    unsafe fn zero(&self, memory: NonNull<[u8]>) {
        // SAFETY: the block is writable and nobody else's.
        unsafe { memory.cast::<u8>().write_bytes(0, memory.len()) };
    }

    /// Pages of its own for one block, at least as large and as aligned as `layout`.
    fn map(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        let _ = layout;
        None
    }

    /// Resizes a mapping without copying it. With `None` it is unchanged.
    ///
    /// # Safety
    ///
    /// `mapping` is what `map` or `remap` returned, and nobody uses it meanwhile.
    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        let _ = (mapping, layout);
        None
    }

    /// Like [`remap`](Self::remap), but keeps the address. The heap tries this first, since it works even
    /// when there is no page left for the heap's own tables.
    ///
    /// # Safety
    ///
    /// As for `remap`.
    unsafe fn resize_in_place(
        &self,
        mapping: NonNull<[u8]>,
        layout: Layout,
    ) -> Option<NonNull<[u8]>> {
        let _ = (mapping, layout);
        None
    }

    /// Undoes [`map`](Self::map).
    ///
    /// # Safety
    ///
    /// `mapping` is what `map` or `remap` returned, and is no longer used.
    unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        let _ = mapping;
    }

    #[doc(hidden)]
    #[inline]
    fn page_allocator(&self) -> Option<&dyn Pages> {
        None
    }
}

/// What a page allocator can do for a heap beyond [`Source`]. Only [`PageSource`](crate::PageSource) has
/// one, and this cannot be named outside the crate.
pub trait Pages {
    /// Whether a request is on its slow path. Until that is done, no other may grow a heap, or cut a block in
    /// the ordinary way.
    fn is_turn_taken(&self) -> bool;

    /// Whether the slow path has come to `node`, which is not the nearest.
    fn has_opened(&self, node: NodeId) -> bool;

    /// What is free above low memory, if every node had as little as the one with the least.
    fn spare_bytes(&self) -> usize;

    /// Takes the slow path, and makes an `attempt` after each of its steps until that returns true.
    fn run(&self, shortage: Shortage, attempt: &dyn Fn(Stage) -> bool);

    /// Takes these very pages, if all of them are free.
    fn take_exactly(&self, pages: Range<usize>) -> bool;

    /// Whether a mapping is a run of frames, which cannot be remapped.
    fn is_run(&self, address: usize) -> bool;

    /// `pages`, with the free ones on both sides of them.
    fn with_free_neighbours(&self, pages: Range<usize>) -> Option<Range<usize>>;

    /// The lowest place for a block among the caller's `pages` and the free ones that touch them. It takes
    /// what is not yet the caller's.
    fn take_around(&self, pages: Range<usize>, layout: Layout) -> Option<Range<usize>>;
}

/// What a heap is short of.
#[derive(Clone, Copy)]
pub enum Shortage {
    /// A block, which if it is being resized has some bytes already.
    Block { layout: Layout, held_bytes: usize },
    /// These very pages, of which a block that is being resized has some bytes already.
    Pages { address: usize, bytes: usize, held_bytes: usize },
    /// An arena of this size, beside all that the heap has.
    Arena { bytes: usize },
}

impl dyn Pages + '_ {
    /// The outcome of the first attempt that has one.
    pub(super) fn first<R: Copy>(
        &self,
        shortage: Shortage,
        attempt: impl Fn(Stage) -> Option<R>,
    ) -> Option<R> {
        let outcome = Cell::new(None);
        self.run(shortage, &|stage| keep_first(&outcome, || attempt(stage)));
        outcome.get()
    }
}

/// The source of a heap that has only the regions that it is given.
#[derive(Debug)]
pub struct NoSource;

// SAFETY: it hands out nothing.
unsafe impl Source for NoSource {
    const GROWS: bool = false;

    fn take_arena(&self, _: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        None
    }

    fn take_bookkeeping(&self, _: usize) -> Option<NonNull<u8>> {
        None
    }

    unsafe fn give_back(&self, _: NonNull<[u8]>) {}
}
