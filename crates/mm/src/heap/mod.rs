//! The heap: buddy arenas, slabs cut from them, and a cache of blocks for each CPU.
//!
//! ```text
//!   front.rs     the public calls; their fast path is one pop or push
//!   caches.rs    per-CPU stacks of blocks, one for each size class
//!   supply.rs    what a request tries, in order, once the cache has nothing
//!   slab.rs      classes that are no whole number of pages
//!   arenas/      buddy arenas, and the map from an address to its arena or mapping
//!   source.rs    where arenas and direct mappings come from
//! ```
//!
//! A class's stack holds any block that is large and aligned enough for the class, not only blocks
//! of its slabs. A block's way home is always found from its address. That is what lets a small
//! arena stand in for a slab, and a large block shrink in place to a small one.
//!
//! Locks are taken in the order trace, registry, quarantine, cache, class, arenas, and then the
//! source's own.

mod arenas;
mod caches;
#[cfg(feature = "checked")]
mod checked;
mod classes;
mod detour;
mod front;
mod list;
mod place;
mod reclaim;
mod report;
mod resize;
mod slab;
mod source;
mod supply;
#[cfg(not(feature = "checked"))]
mod unchecked;

use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use arenas::{ArenaStats, GrowError};
pub use front::NotAllocated;
pub use reclaim::Frozen;
pub use report::{ClassStats, HeapStats};
pub use source::{NoSource, Source};

use crate::cache::Pauses;
use crate::{FRAME_BYTES as PAGE_BYTES, Lock, NodeId, Platform, Portable};
use arenas::Arenas;
use caches::Caches;
use classes::CLASSES;
use slab::Slabs;

const MIN_BLOCK_BYTES: usize = 16;
/// A heap with less than this has no caches. If it cannot grow, it does not round sizes to classes.
const LEAST_CACHED_HEAP_BYTES: usize = 256 << 10;

/// A shorter name for [`BuddyAllocatorManager`].
pub type Heap<P = Portable, S = NoSource> = BuddyAllocatorManager<P, S>;

/// A heap for `#[global_allocator]`, over one region or growing from a [`Source`].
///
/// | request | served by | physically contiguous |
/// | --- | --- | --- |
/// | up to 64 KiB | the CPU's cache, in 80 size classes | yes, unless no arena can hold it |
/// | larger | an arena, rounded up to 4 KiB | yes, unless no arena can hold it |
/// | above [`Source::MAPPING_THRESHOLD`] | a direct mapping | no |
///
/// Only a request of 4 KiB or more can become a direct mapping. Before any request fails, every
/// CPU's cache is emptied and free arena space is brought together.
#[repr(C)]
pub struct BuddyAllocatorManager<P = Portable, S = NoSource> {
    caches: Caches<P>,
    arenas: Arenas<P, S>,
    /// While there are any, caches are bypassed and not refilled.
    pauses: Pauses,
    seed_bytes: AtomicUsize,
    classes: [CacheLine<Lock<Slabs, P>>; CLASSES],
    /// While tracing, each operation holds it, so that events are in the order of their effects.
    trace_turn: Lock<(), P>,
    #[cfg(feature = "checked")]
    quarantine: Lock<checked::Quarantine, P>,
}

/// Keeps CPUs that work on different classes out of each other's cache lines.
#[repr(align(64))]
struct CacheLine<T>(T);

impl<P: Platform> BuddyAllocatorManager<P> {
    /// A heap with no memory until [`seed`](Self::seed) gives it a region.
    pub const fn empty() -> Self {
        Self::new(NoSource)
    }

    /// A heap over `region`, which may have any alignment and any size from 4 KiB. It is set up on
    /// first use, so it works before `main`. With a smaller region, every request fails.
    ///
    /// # Safety
    ///
    /// `region` is writable, and nothing else uses it for as long as the heap or its blocks are used.
    pub const unsafe fn with_region(region: *mut [u8]) -> Self {
        Self::build(NoSource, Some(region))
    }
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// A heap that grows from `source` on demand. Dropping it gives nothing back.
    pub const fn new(source: S) -> Self {
        Self::build(source, None)
    }

    const fn build(source: S, region: Option<*mut [u8]>) -> Self {
        Self {
            caches: Caches::new(),
            arenas: Arenas::new(source, region),
            pauses: Pauses::new(),
            seed_bytes: AtomicUsize::new(match region {
                Some(region) => region.len(),
                None => 0,
            }),
            classes: [const { CacheLine(Lock::new("slab class", Slabs::new())) }; _],
            trace_turn: Lock::new("heap trace", ()),
            #[cfg(feature = "checked")]
            quarantine: Lock::new("quarantine", checked::Quarantine::new()),
        }
    }

    /// Makes `region` the heap's first arena, which is never given back. Its bookkeeping comes from
    /// the source if that has any, and otherwise from the region's end.
    ///
    /// # Safety
    ///
    /// As for [`with_region`](Self::with_region).
    pub unsafe fn seed(&self, region: *mut [u8]) -> Result<(), GrowError> {
        let start = region.cast::<u8>().expose_provenance();
        let mut manager = self.arenas.lock();
        // SAFETY: passed on from the caller.
        unsafe { manager.seed(start..start + region.len()) }?;
        self.seed_bytes.store(region.len(), Relaxed);
        Ok(())
    }

    /// Adds an arena of `bytes` now, from the nearest node that has such a block.
    pub fn grow(&self, bytes: usize) -> Result<(), GrowError> {
        let mut outcomes = self.nodes().iter().map(|&node| self.arenas.lock().grow_by(bytes, node));
        outcomes
            .find(|&outcome| outcome != Err(GrowError::OutOfMemory))
            .unwrap_or(Err(GrowError::OutOfMemory))
    }

    /// The source that the heap was made with.
    pub fn source(&self) -> &S {
        &self.arenas.source
    }

    /// The nodes that have memory, nearest to the calling CPU first.
    #[inline]
    fn nodes(&self) -> &[NodeId] {
        self.source().nodes_by_distance(P::node())
    }

    /// Whether the heap will never have a cache, so that blocks need not fit a class.
    #[inline]
    fn is_tiny(&self) -> bool {
        !S::GROWS && (1..LEAST_CACHED_HEAP_BYTES).contains(&self.seed_bytes.load(Relaxed))
    }

    /// Before the seed comes, a heap is neither this nor tiny, so a request that races with it is safe.
    fn may_have_caches(&self) -> bool {
        S::GROWS || self.seed_bytes.load(Relaxed) >= LEAST_CACHED_HEAP_BYTES
    }

    #[inline]
    fn slabs(&self, class: classes::Class) -> &Lock<Slabs, P> {
        &self.classes[class.index()].0
    }
}

/// The heap works on addresses. All its memory had its provenance exposed on the way in.
#[inline(always)]
fn pointer(address: usize) -> NonNull<u8> {
    debug_assert_ne!(address, 0);
    // SAFETY: callers pass addresses within the heap's memory, which does not include address 0.
    unsafe { NonNull::new_unchecked(core::ptr::with_exposed_provenance_mut(address)) }
}

#[inline]
fn slice(addresses: Range<usize>) -> NonNull<[u8]> {
    NonNull::slice_from_raw_parts(pointer(addresses.start), addresses.len())
}

fn addresses(memory: NonNull<[u8]>) -> Range<usize> {
    let start = memory.cast::<u8>().expose_provenance().get();
    start..start + memory.len()
}
