//! The heap: arenas that cut blocks to size, behind a cache of blocks for each CPU.
//!
//! ```text
//!   front.rs        the public calls; their fast path is one pop or push
//!   caches/         per-CPU stacks of blocks, one for each size class, within one budget
//!   depot/          batches of blocks between one stack's spill and another's refill
//!   extras.rs       tracing and the grow hook, if they are set
//!   checked/        red zones and a quarantine, if that feature is on
//!   backend.rs      the slow paths: what a call tries, in order
//!   upkeep.rs       making and flushing caches and depots
//!   store.rs        the one lock, and long work in short steps
//!   arenas/         where blocks and free runs lie, and the best fit among those
//!   lanes.rs        which arenas a thread of a process cuts its blocks from
//!   supply.rs       arenas from the source, and pages back to it
//!   shortcuts.rs    from an address to its table in one load, for C's `free`
//!   outlook.rs      how much the source has left
//!   mappings.rs     blocks with pages of their own
//!   buddies.rs      gaps as buddy blocks, for traces and for the tree in drawing.rs
//! ```
//!
//! At every layer, a block is *allocated*, *resized* and *freed*. A cache is *refilled*, *spills* and
//! is *flushed*. The heap *grows* from its source, and is *trimmed*.
//!
//! Locks are taken in the order of the source's slow path, trace, quarantine, arenas, mappings, and then the source's own.

mod address_map;
mod arenas;
mod backend;
mod batch;
mod buddies;
mod caches;
#[cfg_attr(feature = "checked", path = "checked/mod.rs")]
#[cfg_attr(not(feature = "checked"), path = "unchecked.rs")]
mod checker;
mod classes;
mod depot;
mod drawing;
mod errors;
mod extras;
mod front;
mod lanes;
mod mappings;
mod outlook;
mod region_view;
mod report;
mod shortcuts;
mod source;
mod store;
mod supply;
mod tracer;
mod upkeep;

use core::fmt::Display;
use core::ops::Range;
use core::ptr::NonNull;

use spin::Once;

pub use errors::{GrowError, NotAllocated};
pub use report::{ArenaStats, ClassStats, HeapStats};
pub use source::{NoSource, Source};
pub(crate) use source::{SlowPath, Wish};

use crate::trace::Level;
use crate::{
    Corruption, CpuId, FRAME_BYTES as PAGE_BYTES, LockGuard, LockStats, NodeId, Platform, Portable,
};
use backend::Backend;
use checker::Checker;
use classes::Class;
use extras::Extras;
use store::Locked;
use tracer::{Tracer, TurnGuard};

/// Every block's address and size are multiples of this.
const UNIT_BYTES: usize = 16;

/// A shorter name for [`BuddyAllocatorManager`].
pub type Heap<P = Portable, S = NoSource> = BuddyAllocatorManager<P, S>;

/// A heap for `#[global_allocator]`, over regions that it is given or growing from a [`Source`].
///
/// | request | served by | physically contiguous |
/// | --- | --- | --- |
/// | up to 64 KiB | the CPU's cache, or else the gap that fits best | yes, unless no arena can hold it |
/// | larger | the gap that fits best | yes, unless no arena can hold it |
/// | above [`Source::MAPPING_THRESHOLD`] | a direct mapping | no |
///
/// Only a request of 4 KiB or more can become a direct mapping. A request fails only if no gap
/// between live blocks holds it: the caches give way first.
#[repr(C)]
pub struct BuddyAllocatorManager<P = Portable, S = NoSource> {
    backend: Backend<P, S>,
    checker: Checker<P>,
    tracer: Tracer<P, S>,
    extras: Once<Extras<P, S>>,
    grow_hook: Once<fn(&Self, usize)>,
}

impl<P: Platform> BuddyAllocatorManager<P> {
    /// A heap with no memory until [`add_region`](Self::add_region) gives it some.
    pub const fn empty() -> Self {
        Self::new(NoSource)
    }

    /// A heap over `region`, which may have any alignment and any size from 256 bytes. It is set up on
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
            backend: Backend::new(source, region),
            checker: Checker::new(),
            tracer: Tracer::new(),
            extras: Once::new(),
            grow_hook: Once::new(),
        }
    }

    /// Adds `region`, of any alignment and any size from 256 bytes, at any time and on any CPU. It is
    /// never given back. Up to 1.7% of it and 192 bytes are for bookkeeping.
    ///
    /// A region that starts where an earlier one ends joins that at once, so a block can lie across
    /// both. That moves the earlier one's bookkeeping, in short steps. A region that ends where an
    /// earlier one starts joins it as soon as that has room at its top for the new bookkeeping.
    ///
    /// ```
    /// let memory = Box::leak(Box::<[u8]>::new_uninit_slice(8192)).as_mut_ptr().cast::<u8>();
    /// let heap: cleave_mm::Heap = cleave_mm::Heap::empty();
    /// for offset in [0, 4096] {
    ///     // SAFETY: nothing else uses the memory.
    ///     unsafe { heap.add_region(std::ptr::slice_from_raw_parts_mut(memory.add(offset), 4096)) }?;
    /// }
    /// assert!(heap.allocate(std::alloc::Layout::new::<[u8; 7000]>()).is_some());
    /// # Ok::<(), cleave_mm::GrowError>(())
    /// ```
    ///
    /// # Safety
    ///
    /// As for [`with_region`](Self::with_region). Regions that touch may be used as one.
    pub unsafe fn add_region(&self, region: *mut [u8]) -> Result<(), GrowError> {
        // SAFETY: passed on from the caller.
        unsafe { self.backend.store.add_region(region_addresses(region), false) }
    }

    /// Like [`add_region`](Self::add_region), for one region of 4 KiB or more that
    /// [`arenas`](Self::arenas) lists first. If the source has memory, the bookkeeping comes from
    /// there: all of the region then holds blocks, and it joins no other.
    ///
    /// # Safety
    ///
    /// As for [`add_region`](Self::add_region).
    pub unsafe fn seed(&self, region: *mut [u8]) -> Result<(), GrowError> {
        // SAFETY: passed on from the caller.
        unsafe { self.backend.store.add_region(region_addresses(region), true) }
    }

    /// Has `hook` called before a request fails, with a number of bytes, in whole pages, that would be
    /// enough to [add](Self::add_region). The request is then tried again, and the hook is called
    /// again for as long as it adds something. Only the first call of this method counts.
    ///
    /// The hook runs with none of the heap's locks held, wherever the request was made: in a handler
    /// too, and on several CPUs at once. It may add regions and free blocks, but must not allocate
    /// from this heap.
    pub fn set_grow_hook(&self, hook: fn(&Self, usize)) {
        self.extras.call_once(Extras::new);
        self.grow_hook.call_once(|| hook);
    }

    /// Adds an arena of `bytes` now, from the nearest node that has such a block. In a process, it is for
    /// the calling thread's lane.
    pub fn grow(&self, bytes: usize) -> Result<(), GrowError> {
        self.backend.store.grow(bytes)
    }

    /// The source that the heap was made with.
    pub fn source(&self) -> &S {
        &self.backend.store.supply.source
    }

    /// Makes the calling CPU's cache now, if the heap can spare one. It otherwise comes after a few
    /// dozen calls, and lasts until the next [flush](Self::flush).
    pub fn prepare_cpu(&self) {
        self.backend.caches.on_this_cpu(|cpu| self.backend.make_cache(cpu));
    }

    /// Frees the cache of a thread that is ending or has vanished, so that another can take its number.
    ///
    /// # Safety
    ///
    /// The platform numbers its CPUs, and `cpu` is nobody's number or the caller's own, outside any
    /// heap call.
    pub unsafe fn retire_cpu(&self, cpu: CpuId) {
        self.backend.caches.forget(&mut self.backend.store.lock().budget, cpu);
        self.backend.flush_cache(cpu);
    }

    /// Whether `cpu`'s cache has been fitted to its use, which a new one would have to learn again.
    #[doc(hidden)]
    pub fn has_deepened_cache(&self, cpu: CpuId) -> bool {
        self.backend.caches.is_fitted_to_swings(cpu)
    }

    /// Returns every CPU's cached blocks to their arenas, and frees the caches themselves.
    pub fn flush(&self) {
        self.checker.flush(&self.backend);
        self.backend.flush();
    }

    /// Flushes, then gives every free page back to the source, even from arenas that are partly in
    /// use. Empty arenas go altogether; regions stay.
    pub fn trim(&self) {
        let _pause = self.backend.caches.pauses.begin();
        self.flush();
        self.backend.store.trim(None);
        self.source().trim();
    }

    /// Gives back the free pages of one node. It disturbs CPUs only if their caches date from a time of
    /// plenty.
    pub(crate) fn trim_lightly(&self, node: NodeId) {
        self.backend.flush_if_lavish();
        self.backend.flush_depot(node);
        self.backend.store.trim(Some(node));
    }

    /// No less than [`trim`](Self::trim) would give back or bring together. It disturbs no CPU.
    pub(crate) fn reclaimable_bytes(&self) -> usize {
        self.checker.held_bytes().saturating_add(report::reclaimable_bytes(&self.backend))
    }

    /// Frees the caches that take up memory of one node.
    pub(crate) fn flush_node(&self, node: NodeId) {
        for cpu in self.backend.caches.cpus() {
            if let Some(address) = self.backend.caches.cache_address(cpu)
                && self.node_of(pointer(address).as_ptr()) == Some(node)
            {
                self.backend.flush_cache(cpu);
            }
        }
    }

    /// Holds every lock until the result drops, so that `fork` copies a heap that nobody is changing.
    /// Other threads may go on using their own caches; the caller must not use the heap meanwhile.
    pub fn freeze(&self) -> Frozen<'_, P, S> {
        crate::lock::ensure_guards_may_be_lent::<P>();
        Frozen {
            _turn: self.tracer.turn.lock(),
            #[cfg(feature = "checked")]
            _quarantine: self.checker.quarantine.lock(),
            _state: self.backend.store.lock(),
            _mappings: self.backend.mappings.totals.lock(),
        }
    }

    /// Sets which events go to [`Platform::trace`], and unless that is none, reports the arenas that
    /// exist. While tracing, calls take turns and there are no caches. While not, nothing is paid.
    pub fn set_trace(&self, level: Level) {
        self.extras.call_once(Extras::new);
        self.tracer.set(&self.backend, level);
    }

    /// Adds up the heap. It [flushes](Self::flush) first, which is what lets the fast path go
    /// without counters.
    pub fn stats(&self) -> HeapStats {
        let _pause = self.backend.caches.pauses.begin();
        self.flush();
        report::heap(&self.backend)
    }

    /// Flushes, and lists the seed, then the other arenas by address. No lock is held between items.
    pub fn arenas(&self) -> impl Iterator<Item = ArenaStats> {
        self.flush();
        report::arenas(&self.backend)
    }

    /// Draws one of the [`arenas`](Self::arenas) as a buddy tree, in lines of at most 80 columns. No
    /// lock is held between them, so the picture is exact only while nobody uses the heap.
    ///
    /// Each line has a buddy block's offset in the arena, its size and its state. Neighbours with the
    /// same letter are parts of one live block. A busy arena's smallest splits are summed up as a
    /// percentage, except around the address `marked`, where the block gets a `<`. Blocks are aligned
    /// by address, not by offset, so a region of odd size or place is a row of several trees.
    ///
    /// ```
    /// # let memory = Box::leak(Box::<[u8]>::new_uninit_slice(8192)) as *mut [_] as *mut [u8];
    /// # let heap: cleave_mm::Heap = unsafe { cleave_mm::Heap::with_region(memory) };
    /// let block = heap.allocate(std::alloc::Layout::new::<[u8; 100]>()).unwrap();
    /// for arena in heap.arenas() {
    ///     for line in heap.tree(&arena, Some(block.addr().get())) {
    ///         println!("{line}");
    ///     }
    /// }
    /// ```
    pub fn tree(
        &self,
        arena: &ArenaStats,
        marked: Option<usize>,
    ) -> impl Iterator<Item = impl Display> {
        drawing::Lines::new(&self.backend, arena, marked)
    }

    /// Every size class, smallest first. No lock is held between items.
    pub fn classes(&self) -> impl Iterator<Item = ClassStats> {
        Class::all().map(|class| report::class(&self.backend, class))
    }

    /// Every lock.
    pub fn locks(&self) -> impl Iterator<Item = LockStats> {
        [
            self.backend.store.lock_stats(),
            self.backend.mappings.totals.stats(),
            self.tracer.turn.stats(),
            #[cfg(feature = "checked")]
            self.checker.quarantine.stats(),
        ]
        .into_iter()
    }

    /// The node of a live block, or `None` for a direct mapping or a foreign address.
    pub fn node_of(&self, address: *const u8) -> Option<NodeId> {
        let mut state = self.backend.store.lock();
        let arena = state.arenas.arena_of(address.addr())?;
        (!arena.has_hole_at(address.addr())).then_some(lanes::node_of::<S>(arena.node))
    }

    /// Flushes, and checks every block and free run. Other CPUs may go on allocating, but the sums are
    /// compared only if none does.
    pub fn check(&self) -> Result<(), Corruption> {
        self.flush();
        report::check(&self.backend)
    }
}

/// A heap with all its locks held. See [`BuddyAllocatorManager::freeze`].
#[must_use]
pub struct Frozen<'a, P: Platform, S: Source> {
    // They drop in this order, so the first lock taken is the one that restores interrupts.
    _mappings: LockGuard<'a, mappings::Totals, P>,
    _state: Locked<'a, P, S>,
    #[cfg(feature = "checked")]
    _quarantine: LockGuard<'a, checker::Quarantine, P>,
    _turn: TurnGuard<'a, P, S>,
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
    region_addresses(memory.as_ptr())
}

/// A region that ends with the address space loses its last byte.
fn region_addresses(region: *mut [u8]) -> Range<usize> {
    let start = region.cast::<u8>().expose_provenance();
    start..start.saturating_add(region.len())
}
