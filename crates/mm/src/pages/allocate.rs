//! Where a request looks, and in what order.

#![forbid(unsafe_code)]

use core::ops::{Range, RangeInclusive};
use core::sync::atomic::Ordering::Relaxed;

use super::pool::Mixing;
use super::{Compaction, Effort, PageAllocator, PageError, Request, Zone};
use crate::trace::emit_with_site;
use crate::{FRAME_BYTES, FrameRange, Mobility, NodeId, Order, Platform};

/// Keeps a heap that has only memory below 16 MiB left from taking all of it at once.
const LARGEST_DMA_ARENA: Order = Order::HUGE;

impl<P: Platform> PageAllocator<'_, P> {
    /// Allocates frames that the caller must pass to [`release`](Self::release).
    #[inline(always)]
    pub(crate) fn acquire(&self, request: Request) -> Result<FrameRange, PageError> {
        let range = match self.pop_cached(request) {
            Some(start) => FrameRange { start, count: request.frames },
            None => FrameRange::from_numbers(self.search(request)?),
        };
        self.trace("alloc", range);
        Ok(range)
    }

    /// Small enough to inline into a handle's `drop`.
    #[inline(always)]
    pub(crate) fn release(&self, range: FrameRange, mobility: Mobility) {
        if self.tracing.load(Relaxed) || self.push_cached(range, mobility).is_none() {
            self.release_slowly(range, mobility);
        }
    }

    #[cold]
    #[inline(never)]
    fn release_slowly(&self, range: FrameRange, mobility: Mobility) {
        self.trace("free", range);
        self.spill_or_free(range, mobility);
    }

    /// Like [`release`](Self::release), but the frames can merge at once.
    pub(crate) fn release_to_pool(&self, range: FrameRange) {
        self.trace("free", range);
        self.free_to_pool(range.numbers());
    }

    pub(super) fn free_to_pool(&self, frames: Range<usize>) {
        for (span, share) in self.spans_in(frames) {
            let mut pool = self.pool(span.node, span.zone).lock();
            self.settle_pending(pool.extents[span.slot].free(share));
        }
    }

    /// Call it under the pool's lock, so that it comes after the `disable` that it answers.
    pub(super) fn settle_pending(&self, frames: usize) {
        if frames != 0 {
            self.pauses.remove(frames);
        }
    }

    #[cold]
    fn search(&self, mut request: Request) -> Result<Range<usize>, PageError> {
        match request.frames {
            0 => return Err(PageError::ZeroSize),
            frames if frames <= Order::MAX.frames() => {}
            _ if request.partial => request.frames = Order::MAX.frames(),
            _ => return Err(PageError::TooLarge),
        }
        let nodes = match &request.node {
            Some(node) if node.index() >= self.by_distance.len() => {
                return Err(PageError::NoSuchNode);
            }
            Some(node) => core::slice::from_ref(node),
            None => self.nodes_by_distance(P::node()),
        };
        (nodes.iter().find_map(|&node| self.search_node(request, node)))
            .or_else(|| self.last_resort(request, nodes))
            .ok_or(PageError::OutOfMemory)
    }

    /// Uses up a node. What its heap can spare comes before its low memory, and what its CPUs have
    /// cached comes last.
    fn search_node(&self, request: Request, node: NodeId) -> Option<Range<usize>> {
        let high_zones =
            request.zones().filter(|&zone| zone != Zone::Dma && self.has_memory(node, zone));
        let reclaimer = self.reclaimer.get().filter(|_| request.effort != Effort::Steal);
        let high = self.take(request, node, high_zones.clone()).or_else(|| {
            high_zones.clone().next()?;
            reclaimer?.release(Some(node));
            self.take(request, node, high_zones)
        });
        if high.is_some() || request.effort == Effort::Glance {
            return high;
        }
        self.take(request, node, [Zone::Dma].into_iter()).or_else(|| {
            if let Some(reclaimer) = reclaimer {
                reclaimer.drop_caches(node);
                reclaimer.release(Some(node));
            }
            self.steal(Some(node));
            self.take(request, node, request.zones())
        })
    }

    fn last_resort(&self, request: Request, nodes: &[NodeId]) -> Option<Range<usize>> {
        if request.effort == Effort::Glance {
            return None;
        }
        // The pause keeps other CPUs from caching again what we are about to bring together.
        let _pause = self.pauses.begin();
        self.steal(None);
        let take_anywhere = |request: Request| {
            nodes.iter().find_map(|&node| self.take(request, node, request.zones()))
        };
        let reclaimer = self.reclaimer.get().filter(|_| request.effort == Effort::Full);
        take_anywhere(request)
            .or_else(|| {
                reclaimer?.release(None);
                take_anywhere(request)
            })
            .or_else(|| {
                let reclaimer = reclaimer.filter(|_| request.frames > 1 && !P::in_interrupt())?;
                reclaimer.compact(Compaction::for_request(request));
                take_anywhere(request)
            })
            .or_else(|| {
                let smaller = if request.partial { 0..request.block_order() } else { 0..0 };
                smaller.rev().find_map(|order| {
                    take_anywhere(Request { frames: 1 << order, aligned: true, ..request })
                })
            })
    }

    /// Tries `zones` in turn, and mixes pinned with movable frames only if all of them would have to.
    fn take(
        &self,
        request: Request,
        node: NodeId,
        zones: impl Iterator<Item = Zone> + Clone,
    ) -> Option<Range<usize>> {
        let zones = zones.filter(|&zone| self.has_memory(node, zone));
        let from_one_block = |mixing| {
            zones.clone().find_map(|zone| self.take_from_pool(request, node, zone, mixing))
        };
        from_one_block(Mixing::Avoid).or_else(|| from_one_block(Mixing::Allow)).or_else(|| {
            zones.clone().filter(|_| !request.aligned).find_map(|zone| {
                let mut pool = self.pool(node, zone).lock();
                pool.extents.iter_mut().find_map(|extent| extent.take_across_blocks(request.frames))
            })
        })
    }

    fn take_from_pool(
        &self,
        request: Request,
        node: NodeId,
        zone: Zone,
        mixing: Mixing,
    ) -> Option<Range<usize>> {
        let start = self.take_through_list(request, node, zone, mixing).or_else(|| {
            let mut pool = self.pool(node, zone).lock();
            let (slot, block) = pool.choose(request.block_order(), request.mobility, mixing)?;
            Some(pool.extents[slot].take_front(block, request.frames, request.mobility).start)
        })?;
        Some(start..start + request.frames)
    }

    /// The largest block that `node` has, within `orders`, for a heap that is growing.
    pub(crate) fn acquire_largest(
        &self,
        orders: RangeInclusive<Order>,
        node: NodeId,
    ) -> Option<FrameRange> {
        let (least, most) = orders.into_inner();
        let largest_in =
            |zone| Order::new(self.pool(node, zone).lock().free_orders().checked_ilog2()?);
        let high =
            largest_in(Zone::Normal).max(largest_in(Zone::Dma32)).filter(|&order| order >= least);
        let order = high.or_else(|| largest_in(Zone::Dma).min(Some(LARGEST_DMA_ARENA)));
        let order = order.unwrap_or(least).clamp(least, most);
        // Another CPU may have taken that block since, and the lists may hold one that fits.
        let request = |order| Request::order(order).on_node(node).with_effort(Effort::Steal);
        self.acquire(request(order)).or_else(|_| self.acquire(request(least))).ok()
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
        let node = self.span_of(range.start).map_or(0, |span| span.node.index());
        emit_with_site::<P>(format_args!(
            "pages {operation} addr={address:#x} size={bytes} node={node}"
        ));
    }
}
