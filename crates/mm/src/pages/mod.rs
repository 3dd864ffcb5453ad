//! The page allocator: a buddy over physical frames, by node and zone, behind per-CPU lists.
//!
//! ```text
//!   per-CPU lists      stacks of free blocks, with no lock on the fast path    lists.rs, bins.rs
//!   pools              one for each node and zone, with a shard for each CPU   pool/
//! ```
//!
//! A request that these cannot serve takes the slow path, in slow_path.rs, as heaps and mappings do.
//!
//! It never reads or writes a frame that it manages. A frame list's lock comes before a pool's, and
//! neither is held while [`Reclaim`] or [`Movable`] runs.

mod allocate;
mod at_hand;
mod bins;
mod compact;
mod control;
mod frames;
mod lists;
mod need;
mod pool;
mod pool_set;
mod reclaim;
mod report;
mod request;
mod runs;
mod set_up;
mod slow_path;
mod spans;
mod turns;

use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};

use spin::Once;

pub use compact::{Compaction, Compactor, Movable};
pub use control::FrameState;
pub use frames::Frames;
pub(crate) use need::{Need, Shape};
pub use reclaim::Reclaim;
pub(crate) use reclaim::{AttachedHeap, Spare};
pub use report::{PageStats, ZoneStats};
pub use request::{Mobility, PageError, Request, Zone};
pub(crate) use slow_path::{Stage, keep_first};

use crate::bookkeeping::Carver;
use crate::cache::Pauses;
use crate::counter::Counter;
use crate::frame::overlap;
use crate::spread::Spread;
use crate::trace::Level;
use crate::{
    AreaFrameAllocator, FRAME_BYTES, FrameRange, MapError, MemoryMap, NodeId, Platform, Portable,
    Topology,
};
use lists::FrameList;
pub(crate) use pool::Group;
use pool::Pool;
use pool_set::{PoolSet, pool_index};
use set_up::Tables;
use spans::Span;
use turns::Turns;

/// Allocates physical memory in blocks of 4 KiB to 1 GiB.
///
/// Its bookkeeping takes about 4 bits a frame, up to 1 KiB for each run of memory and 10 KiB for
/// each CPU. On a 32-bit target it manages only [memory below 4 GiB](MemoryMap#on-32-bit-targets),
/// and any higher address is not RAM to it.
///
/// ```
/// use cleave_mm::{MemoryArea, MemoryMap, PageAllocator, Portable, Request, Topology, Zone};
///
/// let map = MemoryMap::new([MemoryArea { start: 0, bytes: 128 << 20, usable: true }])?;
/// let (topology, cpus) = (Topology::ONE_NODE, 1);
/// let bytes = PageAllocator::<Portable>::bookkeeping_bytes(&map, &topology, cpus);
/// let mut bookkeeping = Box::new_uninit_slice(bytes);
/// let pages = PageAllocator::<Portable>::new(&map, &topology, cpus, &mut bookkeeping);
///
/// let buffer = pages.allocate(Request::bytes(5_500).within(Zone::Dma))?;
/// assert_eq!(buffer.range().bytes(), 8_192);
/// drop(buffer); // frees it
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct PageAllocator<'a, P = Portable> {
    lists: &'a [FrameList<'a, P>],
    spread: Spread,
    tracing: AtomicBool,
    /// While there are any, the lists hand nothing out. Each frame that is disabled but still in use
    /// counts as one, since freeing it into a list would make it available again.
    pauses: Pauses,
    /// Indexed by [`pool_index`].
    pools: &'a [Pool<'a, P>],
    /// Those that have any extent.
    populated_pools: PoolSet,
    /// Those whose frames the lists may hold.
    cacheable_pools: PoolSet,
    /// Those that the slow path has come to, in the present turn.
    opened_pools: AtomicU32,
    /// In address order.
    spans: &'a [Span],
    /// Includes the reserved frames, which are in no span.
    usable: &'a [FrameRange],
    /// For each node, the nodes that have memory, nearest first.
    by_distance: &'a [&'a [NodeId]],
    first_heap: Once<&'static dyn AttachedHeap>,
    reclaimers: &'a [Once<&'static dyn Reclaim>],
    turns: Turns<P>,
    /// While the slow path has any, every pool is open.
    guests: AtomicUsize,
    guests_served: Counter,
    has_mapped_movable_pages: AtomicBool,
    /// The frame at which the last search for a run ended.
    rover: AtomicUsize,
    steals: Counter,
    bookkeeping_bytes: usize,
}

impl<'a, P: Platform> PageAllocator<'a, P> {
    /// The memory that [`new`](Self::new) needs. Reserving it afterwards with an
    /// [`AreaFrameAllocator`] does not raise the figure.
    #[inline(never)] // Its stack is gone before the real thing is built.
    pub fn bookkeeping_bytes(map: &MemoryMap, topology: &Topology, cpus: usize) -> usize {
        Carver::measure(|carver| Tables::<P>::build(map, topology, cpus, carver))
    }

    /// An allocator in which every available frame of `map` is free. CPUs numbered below `cpus` get
    /// a free list each. On [`Portable`], threads are spread over up to 8 of these.
    ///
    /// # Panics
    ///
    /// If `bookkeeping` is shorter than [`bookkeeping_bytes`](Self::bookkeeping_bytes).
    pub fn new(
        map: &MemoryMap,
        topology: &Topology,
        cpus: usize,
        bookkeeping: &'a mut [MaybeUninit<u8>],
    ) -> Self {
        let (needed, given) = (Self::bookkeeping_bytes(map, topology, cpus), bookkeeping.len());
        assert!(given >= needed, "page bookkeeping needs {needed} bytes, but got {given}");
        Self::build(map, topology, cpus, &mut bookkeeping[..needed])
    }

    /// `bookkeeping` has just the measured size.
    #[inline(never)]
    fn build(
        map: &MemoryMap,
        topology: &Topology,
        cpus: usize,
        bookkeeping: &'a mut [MaybeUninit<u8>],
    ) -> Self {
        let bookkeeping_bytes = bookkeeping.len();
        let tables = Tables::build(map, topology, cpus, &mut Carver::new(bookkeeping));
        let (pauses, mut cacheable_pools) = (Pauses::new(), PoolSet::EMPTY);
        for span in tables.spans {
            tables.pools[span.pool()].free(span, span.frames.clone(), &pauses);
            if !span.cacheable.is_empty() {
                cacheable_pools = cacheable_pools | PoolSet::only(span.pool());
            }
        }
        Self {
            lists: tables.lists,
            spread: Spread::new(),
            tracing: AtomicBool::new(false),
            pauses,
            pools: tables.pools,
            populated_pools: tables.populated_pools,
            cacheable_pools,
            opened_pools: AtomicU32::new(0),
            spans: tables.spans,
            usable: tables.usable,
            by_distance: tables.by_distance,
            first_heap: Once::new(),
            reclaimers: tables.reclaimers,
            turns: Turns::new(),
            guests: AtomicUsize::new(0),
            guests_served: Counter::new(),
            has_mapped_movable_pages: AtomicBool::new(false),
            rover: AtomicUsize::new(0),
            steals: Counter::new(),
            bookkeeping_bytes,
        }
    }

    /// Like [`new`](Self::new), with the bookkeeping placed in usable RAM and reserved in `map`. From
    /// then on `map` is only a record: it refuses to reserve or hand out any frame.
    ///
    /// # Safety
    ///
    /// Nothing uses the available frames of `map`, and for `'a` each is mapped, writable, at its
    /// physical address plus `physical_offset`.
    pub unsafe fn in_place(
        map: &mut MemoryMap,
        topology: &Topology,
        cpus: usize,
        physical_offset: usize,
    ) -> Result<Self, MapError> {
        let bytes = Self::bookkeeping_bytes(map, topology, cpus);
        let frames = bytes.div_ceil(FRAME_BYTES);
        let range = AreaFrameAllocator::new(map, "page bookkeeping").allocate_contiguous(frames)?;
        let start = range.start().memory(physical_offset).cast();
        // SAFETY: the caller vouches for the mapping, and the reservation keeps these frames ours.
        let bookkeeping = unsafe { core::slice::from_raw_parts_mut(start, bytes) };
        map.is_taken_over = true;
        Ok(Self::build(map, topology, cpus, bookkeeping))
    }

    /// Switches `pages` events on or off.
    pub fn set_trace(&self, level: Level) {
        self.tracing.store(level != Level::Off, Relaxed);
    }

    /// The nodes that have memory, nearest to `from` first. Empty if there is no such node.
    pub fn nodes_by_distance(&self, from: NodeId) -> &[NodeId] {
        self.by_distance.get(from.index()).copied().unwrap_or_default()
    }

    /// The node whose memory the calling CPU prefers.
    fn home_node(&self) -> Option<NodeId> {
        self.nodes_by_distance(P::node()).first().copied()
    }

    /// How many turns on the slow path have ended, or `None` during one. Then heaps must take nothing
    /// for any other request.
    #[inline]
    pub(crate) fn past_turns(&self) -> Option<u64> {
        (!self.turns.is_taken()).then(|| self.turns.count())
    }

    fn span_of(&self, frame: usize) -> Option<&Span> {
        let span = self.spans.get(self.spans.partition_point(|span| span.frames.end <= frame))?;
        (span.frames.start <= frame).then_some(span)
    }

    /// The spans that `frames` touches, each with its share.
    fn spans_in(&self, frames: Range<usize>) -> impl Iterator<Item = (&Span, Range<usize>)> {
        let first = self.spans.partition_point(|span| span.frames.end <= frames.start);
        let shares =
            self.spans[first..].iter().map(move |span| (span, overlap(&span.frames, &frames)));
        shares.take_while(|(_, share)| !share.is_empty())
    }
}
