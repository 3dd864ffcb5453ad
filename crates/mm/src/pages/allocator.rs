//! The page allocator's type, and the small questions that it answers.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{
    Caches, PageError, Pool, PoolSet, Ram, Reclaim, ReclaimLock, Reclaimers, Request, Zones,
};
use crate::frame::overlap;
use crate::platform::emit_with_site;
use crate::trace::Level;
use crate::{FRAME_BYTES, FrameRange, Lock, NodeId, Pause, Platform, Portable, Zone};

/// Allocates physical memory in blocks of 4 KiB to 1 GiB.
///
/// Its bookkeeping takes 10 KiB, about 4 bits a frame, up to 1 KiB for each run of memory and 10 KiB for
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
    pub(crate) caches: Caches<'a, P>,
    pub(super) tracing: AtomicBool,
    pub(crate) zones: &'a Zones<'a, P>,
    pub(super) ram: &'a Lock<Ram<'a>, P>,
    /// Frames that were managed at the start, and so are for good. Asking about those takes no lock.
    pub(super) longest_run: Range<usize>,
    pub(crate) reclaimers: &'a Reclaimers,
    pub(super) reclaim_lock: &'a ReclaimLock<P>,
    /// Where the frames are mapped, if it was made [in place](Self::in_place).
    pub(super) physical_offset: Result<usize, PageError>,
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Switches `pages` events on or off.
    pub fn set_trace(&self, level: Level) {
        self.tracing.store(level != Level::Off, Relaxed);
    }

    /// The nodes that have memory, nearest to `from` first, and last those whose memory was all reserved.
    /// Empty if there is no such node.
    #[inline]
    pub fn nodes_by_distance(&self, from: NodeId) -> &[NodeId] {
        self.zones.fallbacks(from).map_or(&[], |fallbacks| fallbacks.nodes())
    }

    /// Returns every CPU's cached frames to the buddy allocator, where they can merge.
    pub fn flush(&self) {
        drop(self.caches.pause());
    }

    /// Flushes, and keeps the caches empty until the result drops. Every call then takes a pool's lock.
    pub fn pause_caches(&self) -> Pause<'_> {
        self.caches.pause()
    }

    /// Adds `reclaimer` to those that are asked before a request fails, whether that is for frames or
    /// for a heap. Attached heaps are asked first, and the others in the order in which they were
    /// added. Adding one again changes nothing.
    ///
    /// # Panics
    ///
    /// If there are 16 already, not counting attached heaps.
    pub fn set_reclaimer(&self, reclaimer: &'static dyn Reclaim) {
        self.reclaimers.add(reclaimer);
    }

    pub(crate) fn managed_frames(&self) -> usize {
        self.zones.pools(self.zones.populated()).map(Pool::managed_frames).sum()
    }

    /// The first run among `frames` that is RAM and is not reserved.
    pub(crate) fn first_managed_in(&self, frames: &Range<usize>) -> Option<Range<usize>> {
        if !frames.is_empty() && overlap(frames, &self.longest_run) == *frames {
            return Some(frames.clone());
        }
        self.ram.lock().managed.first_in(frames)
    }

    /// Whether `pools` would hold `request` if all their frames were free.
    pub(super) fn has_room_for(&self, request: &Request, pools: PoolSet) -> bool {
        let mut run = 0..0;
        for managed in self.ram.lock().managed.ranges() {
            for (extent, share) in self.zones.extents().touching(managed.clone()) {
                if pools.contains(extent.pool.index) {
                    run = if run.end == share.start { run.start..share.end } else { share };
                }
                if request.fit(&run).is_some() {
                    return true;
                }
            }
        }
        false
    }

    /// The pools at hand, and those that the slow path has come to.
    pub(crate) fn open_pools(&self, node: Option<NodeId>, zone: Zone) -> PoolSet {
        self.zones.at_hand(node, zone)
            | self.reclaim_lock.scope().0 & self.zones.allowed(node, zone)
    }

    pub(super) fn steal(&self, node: Option<NodeId>) {
        self.caches.steal(node, self.tracing.load(Relaxed));
    }

    #[inline(always)]
    pub(super) fn trace(&self, operation: &str, range: FrameRange) {
        if self.tracing.load(Relaxed) {
            self.emit(operation, range);
        }
    }

    #[cold]
    fn emit(&self, operation: &str, range: FrameRange) {
        let (address, bytes) = (range.start * FRAME_BYTES, range.bytes());
        let node = self.zones.extents().around(range.start).map_or(0, |extent| extent.node.index());
        emit_with_site::<P>(format_args!(
            "pages {operation} addr={address:#x} size={bytes} node={node}"
        ));
    }
}
