//! The page allocator: a buddy over physical frames, by node and zone, behind per-CPU lists.
//!
//! ```text
//!   per-CPU lists      4 KiB and 2 MiB blocks, no shared lock          lists.rs
//!   pools              one for each node and zone, each with a lock    pool.rs
//!   extents            one buddy for each unbroken run of frames       extent.rs
//! ```
//!
//! It never reads or writes a frame that it manages. Locks are taken in the order compaction, frame
//! list, pool, and none is held while [`Reclaim`] runs.

mod allocate;
mod compact;
mod control;
mod extent;
mod frames;
mod lists;
mod pool;
mod report;
mod request;
mod runs;

use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use spin::Once;

pub use compact::{Compaction, Compactor, Movable};
pub use control::FrameState;
pub use frames::Frames;
pub use report::{PageStats, ZoneStats};
pub(crate) use request::Effort;
pub use request::{PageError, Request, Zone};

use crate::bookkeeping::Carver;
use crate::cache::Pauses;
use crate::counter::Counter;
use crate::frame::overlap;
use crate::trace::Level;
use crate::{
    AreaFrameAllocator, CpuId, FRAME_BYTES, FrameRange, Lock, MapError, MemoryMap, NodeId,
    Platform, Portable, Topology,
};
use extent::Extent;
use lists::FrameList;
use pool::Pool;

/// Keeps an extent's block counts within `u32`.
const MAX_EXTENT_FRAMES: usize = 1 << 30;

/// Whoever can give frames back when they run short. The heap is one.
pub trait Reclaim: Sync {
    /// Gives back what is cheap to find on `node`, or with `None` everything that can be spared.
    fn release(&self, node: Option<NodeId>);

    /// Gives up what CPUs have cached on `node`, which is otherwise used up. `release` follows.
    fn drop_caches(&self, node: NodeId) {
        let _ = node;
    }

    /// Calls [`PageAllocator::compact`] with `goal` for each owner of movable frames.
    fn compact(&self, goal: Compaction) {
        let _ = goal;
    }
}

/// Allocates physical memory in blocks of 4 KiB to 1 GiB.
///
/// Its bookkeeping takes about 4.6 bits a frame, up to 1 KiB for each run of memory and 2.2 KiB for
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
    lists: &'a [FrameList<P>],
    tracing: AtomicBool,
    /// While there are any, the lists hand nothing out. Each frame that is disabled but still in use
    /// counts as one, since freeing it into a list would make it available again.
    pauses: Pauses,
    /// Indexed by [`pool_index`].
    pools: &'a [Lock<Pool<'a>, P>],
    /// A bit for each pool that has any extent.
    populated_pools: u32,
    /// In address order.
    spans: &'a [Span],
    /// Includes the reserved frames, which are in no span.
    usable: &'a [FrameRange],
    /// For each node, the nodes that have memory, nearest first.
    by_distance: &'a [&'a [NodeId]],
    reclaimer: Once<&'static dyn Reclaim>,
    /// Guards the extents' compaction scratch.
    compacting: Lock<(), P>,
    steals: Counter,
    bookkeeping_bytes: usize,
}

/// The part of an extent that never changes, and so is read without a lock.
#[derive(Clone)]
struct Span {
    frames: Range<usize>,
    node: NodeId,
    zone: Zone,
    /// The extent's position in its pool.
    slot: usize,
    /// The frames that are as good as this span's: its node's, in its zone or a higher one. Empty
    /// for memory below 16 MiB, which is too scarce to cache unless the node has no other.
    cacheable: Range<usize>,
}

impl<'a, P: Platform> PageAllocator<'a, P> {
    /// The memory that [`new`](Self::new) needs. Reserving it afterwards with an
    /// [`AreaFrameAllocator`] does not raise the figure.
    pub fn bookkeeping_bytes(map: &MemoryMap, topology: &Topology, cpus: usize) -> usize {
        Carver::measure(|carver| Self::build(map, topology, cpus, carver))
    }

    /// An allocator in which every available frame of `map` is free. CPUs numbered below `cpus` get
    /// a free list each.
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
        let mut allocator = Self::build(map, topology, cpus, &mut Carver::new(bookkeeping));
        allocator.bookkeeping_bytes = needed;
        allocator.pools.iter().for_each(|pool| pool.lock().free_everything());
        allocator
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
        let frames = Self::bookkeeping_bytes(map, topology, cpus).div_ceil(FRAME_BYTES);
        let range = AreaFrameAllocator::new(map, "page bookkeeping").allocate_contiguous(frames)?;
        // The sum wraps where RAM is mapped below its physical address.
        let start = physical_offset.wrapping_add(range.start * FRAME_BYTES);
        let start = core::ptr::with_exposed_provenance_mut(start);
        // SAFETY: the caller vouches for the mapping, and the reservation keeps these frames ours.
        let bookkeeping = unsafe { core::slice::from_raw_parts_mut(start, range.bytes()) };
        map.is_taken_over = true;
        Ok(Self::new(map, topology, cpus, bookkeeping))
    }

    fn build(map: &MemoryMap, topology: &Topology, cpus: usize, carver: &mut Carver<'a>) -> Self {
        let spans = spans_of(map, topology);
        let nodes = topology.nodes();
        let pools = carver.build(nodes.clone().count() * Zone::ALL.len(), |carver, index| {
            let mut ours = spans.clone().filter(|span| pool_index(span.node, span.zone) == index);
            let extents = carver.build(ours.clone().count(), |carver, _| {
                Extent::new(ours.next().expect("they were counted").frames, carver)
            });
            Lock::new("page pool", Pool::new(extents))
        });
        let mut froms = nodes.clone();
        let by_distance = carver.build(nodes.clone().count(), |carver, _| {
            let from = froms.next().expect("they were counted");
            let with_memory =
                nodes.clone().filter(|&node| spans.clone().any(|span| span.node == node));
            let order = collect(carver, with_memory);
            order.sort_unstable_by_key(|&to| (topology.distance(from, to), to));
            &*order
        });
        let frames_per_cpu = map.usable_frames() / cpus.max(1);
        Self {
            lists: carver.build(cpus.min(CpuId::LIMIT), |_, cpu| {
                FrameList::new(CpuId::new(cpu as u8), frames_per_cpu)
            }),
            tracing: AtomicBool::new(false),
            pauses: Pauses::new(),
            pools,
            populated_pools: spans
                .clone()
                .fold(0, |all, span| all | 1 << pool_index(span.node, span.zone)),
            spans: collect(carver, spans),
            usable: collect(carver, map.usable()),
            by_distance,
            reclaimer: Once::new(),
            compacting: Lock::new("compaction", ()),
            steals: Counter::new(),
            bookkeeping_bytes: 0,
        }
    }

    /// Names who to ask before a request fails. Only the first call counts.
    pub fn set_reclaimer(&self, reclaimer: &'static dyn Reclaim) {
        self.reclaimer.call_once(|| reclaimer);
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
    pub(crate) fn home_node(&self) -> Option<NodeId> {
        self.nodes_by_distance(P::node()).first().copied()
    }

    fn pool(&self, node: NodeId, zone: Zone) -> &Lock<Pool<'a>, P> {
        &self.pools[pool_index(node, zone)]
    }

    fn has_memory(&self, node: NodeId, zone: Zone) -> bool {
        self.populated_pools >> pool_index(node, zone) & 1 != 0
    }

    fn span_of(&self, frame: usize) -> Option<&Span> {
        self.spans_in(frame..frame + 1).next().map(|(span, _)| span)
    }

    /// The spans that `frames` touches, each with its share.
    fn spans_in(&self, frames: Range<usize>) -> impl Iterator<Item = (&Span, Range<usize>)> {
        let first = self.spans.partition_point(|span| span.frames.end <= frames.start);
        let shares =
            self.spans[first..].iter().map(move |span| (span, overlap(&span.frames, &frames)));
        shares.take_while(|(_, share)| !share.is_empty())
    }
}

fn pool_index(node: NodeId, zone: Zone) -> usize {
    node.index() * Zone::ALL.len() + zone as usize
}

/// Cuts the available runs wherever the node or the zone changes.
fn spans_of(map: &MemoryMap, topology: &Topology) -> impl Iterator<Item = Span> + Clone {
    let (mut runs, mut rest) = (map.available(), 0..0);
    let mut slots = [0; NodeId::LIMIT * Zone::ALL.len()];
    core::iter::from_fn(move || {
        if rest.is_empty() {
            rest = runs.next()?.numbers();
        }
        let (stretch, node) = topology.stretch_at(rest.start);
        let zone = Zone::of(crate::Frame(rest.start));
        let end = (rest.end.min(stretch.end).min(zone.frames().end))
            .min((rest.start + 1).next_multiple_of(MAX_EXTENT_FRAMES));
        let above_dma = Zone::Dma.frames().end..stretch.end;
        let is_scarce = zone == Zone::Dma
            && map.available().any(|run| !overlap(&run.numbers(), &above_dma).is_empty());
        let cacheable =
            if is_scarce { 0..0 } else { stretch.start.max(zone.frames().start)..stretch.end };
        let slot = &mut slots[pool_index(node, zone)];
        let span = Span { frames: rest.start..end, node, zone, slot: *slot, cacheable };
        (rest.start, *slot) = (end, *slot + 1);
        Some(span)
    })
}

fn collect<'a, T>(
    carver: &mut Carver<'a>,
    mut values: impl Iterator<Item = T> + Clone,
) -> &'a mut [T] {
    carver.build(values.clone().count(), |_, _| values.next().expect("they were counted"))
}
