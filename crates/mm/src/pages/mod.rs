//! The page allocator: a buddy over physical frames, by node and zone, behind per-CPU caches.
//!
//! ```text
//!   per-CPU caches     magazines of free blocks, with no lock on the fast path  caches.rs, classes.rs
//!   pools              one for each node and zone, with a shard for each CPU   pool/
//! ```
//!
//! A request that these cannot serve takes the slow path, in slow_path.rs, as heaps and mappings do.
//!
//! It touches a frame that it manages only to [zero](Request::zeroed) it. A cache's lock comes before
//! a pool's, and neither is held while [`Reclaim`] or [`Movable`] runs.

mod allocate;
mod at_hand;
mod caches;
mod classes;
mod compact;
mod control;
mod error;
mod frames;
mod making;
mod need;
mod placed;
mod pool;
mod pool_set;
mod reclaim;
mod report;
mod request;
mod reserved;
mod runs;
mod set_up;
mod shared;
mod slow_path;
mod spans;
mod turns;

use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};

use spin::Once;

pub use compact::{Compaction, Compactor, Movable};
pub use control::FrameState;
pub use error::PageError;
pub use frames::Frames;
pub(crate) use need::{Need, Shape};
pub(crate) use reclaim::AttachedHeap;
pub use reclaim::Reclaim;
pub use report::{PageStats, ZoneStats};
pub use request::{Mobility, Request};
pub use shared::{SharedFrame, SharedFrames};
pub(crate) use slow_path::Stage;

use crate::cache::{Pauses, PerCpu};
use crate::counter::Counter;
use crate::frame::overlap;
use crate::trace::Level;
use crate::{FrameRange, NodeId, Platform, Portable, Zone};
use caches::FrameCache;
use pool::Pool;
use pool_set::{PoolSet, pool_index};
use reserved::Managed;
use spans::Span;
use turns::Turns;

/// Allocates physical memory in blocks of 4 KiB to 1 GiB.
///
/// Its bookkeeping takes 5 KiB, about 4 bits a frame, up to 1 KiB for each run of memory and 10 KiB for
/// each CPU. On a 32-bit target it manages only [memory below 4 GiB](crate::MemoryMap#on-32-bit-targets),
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
    caches: PerCpu<'a, FrameCache<P>, P>,
    tracing: AtomicBool,
    /// While there are any, the caches hand nothing out. Each frame that is disabled but still in use
    /// counts as one, since freeing it into a list would make it available again.
    pauses: Pauses,
    /// Indexed by [`pool_index`].
    pools: &'a [Pool<'a, P>],
    /// Those that have any frame that is not reserved.
    populated_pools: AtomicU32,
    /// Those whose frames the caches may hold.
    cacheable_pools: PoolSet,
    /// Those that the slow path has come to, in the present turn.
    opened_pools: AtomicU32,
    /// In address order. To its pool, a reserved frame is in use.
    spans: &'a [Span],
    usable: &'a [FrameRange],
    /// The usable frames that are not reserved.
    managed: &'a Managed<'a, P>,
    /// For each node, the nodes that have memory, nearest first.
    by_distance: &'a [&'a [NodeId]],
    first_heap: Once<&'static dyn AttachedHeap>,
    reclaimers: &'a [Once<&'static dyn Reclaim>],
    turns: &'a Turns<P>,
    /// While the slow path has any, every pool is open.
    guests: AtomicUsize,
    guests_served: Counter,
    has_mapped_movable_pages: AtomicBool,
    /// The frame at which the last search for a run ended.
    rover: AtomicUsize,
    steals: Counter,
    bookkeeping_bytes: usize,
    placement: Option<Placement>,
}

/// What an allocator knows if it was made [in place](PageAllocator::in_place).
#[derive(Clone, Copy)]
struct Placement {
    physical_offset: usize,
    /// Never frame 0, which is reserved.
    first_bookkeeping_frame: NonZeroUsize,
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Switches `pages` events on or off.
    pub fn set_trace(&self, level: Level) {
        self.tracing.store(level != Level::Off, Relaxed);
    }

    /// The nodes that have memory, nearest to `from` first, and last those whose memory was all reserved.
    /// Empty if there is no such node.
    pub fn nodes_by_distance(&self, from: NodeId) -> &[NodeId] {
        self.by_distance.get(from.index()).copied().unwrap_or_default()
    }

    /// The node whose memory the calling CPU prefers.
    fn home_node(&self) -> Option<NodeId> {
        self.nodes_by_distance(P::node()).first().copied()
    }

    /// Whether a request is on the slow path. Then heaps must take nothing for any other.
    #[inline]
    pub(crate) fn is_turn_taken(&self) -> bool {
        self.turns.is_taken()
    }

    /// The number of CPUs that it was made for.
    pub(crate) fn cpus(&self) -> usize {
        self.caches.len()
    }

    /// Where the frames are mapped.
    fn physical_offset(&self) -> Result<usize, PageError> {
        self.placement.map(|placement| placement.physical_offset).ok_or(PageError::NotMapped)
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
