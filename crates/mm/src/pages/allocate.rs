//! Where a request looks, and in what order.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::pool::{Mixing, Want};
use super::request::Place;
use super::{Need, PageAllocator, PageError, PoolSet, Request, Stage};
use crate::platform::emit_with_site;
use crate::{FRAME_BYTES, FrameRange, Mobility, Order, Platform};

impl<P: Platform> PageAllocator<'_, P> {
    /// Allocates frames that the caller must pass to [`release`](Self::release).
    #[inline(always)]
    pub(crate) fn acquire(&self, request: Request) -> Result<FrameRange, PageError> {
        let range = match self.pop_cached(request) {
            Some(start) => FrameRange { start, count: request.frames },
            // With a copy for this, the fast path keeps the request in registers.
            None => self.search(&mut { request })?,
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
        let mut start = frames.start;
        while start < frames.end {
            let span = self.span_of(start).expect("allocated frames are managed");
            let end = frames.end.min(span.frames.end);
            self.pools[span.pool()].free(span, start..end, &self.pauses);
            start = end;
        }
    }

    #[cold]
    #[inline(never)]
    fn search(&self, request: &mut Request) -> Result<FrameRange, PageError> {
        match request.frames {
            0 => return Err(PageError::ZeroSize),
            frames if frames <= Order::MAX.frames() => {}
            _ if request.partial => request.frames = Order::MAX.frames(),
            _ => return Err(PageError::TooLarge),
        }
        if request.node.is_some_and(|node| node.index() >= self.by_distance.len()) {
            return Err(PageError::NoSuchNode);
        }
        if request.place != Place::Anywhere && self.narrow_to_place(request)? {
            return self.search_in_place(request);
        }
        if let Some(range) = self.take_from(request, self.pools_at_hand(request.node, request.zone))
        {
            return Ok(range);
        }
        request.ignores_turn = true;
        self.search_slowly(request).ok_or(PageError::OutOfMemory)
    }

    #[inline(never)]
    pub(super) fn search_slowly(&self, request: &Request) -> Option<FrameRange> {
        let mut need = Need::of(request);
        if request.partial {
            let pools = self.pools_for(&need);
            (need.frames, need.shape) =
                (1, need.shape.filter(|&shape| self.has_room_for(shape, pools)));
        }
        self.slow_path(&need, &|stage| {
            let pools = self.open_pools(request.node, request.zone);
            match self.take(request, pools) {
                None if request.partial && stage == Stage::Last => {
                    self.take_smaller(request, pools)
                }
                found => found,
            }
        })
    }

    fn take_smaller(&self, request: &Request, pools: PoolSet) -> Option<FrameRange> {
        for order in (0..request.block_order()).rev() {
            let smaller = Request { frames: 1 << order, aligned: true, ..*request };
            if let found @ Some(_) = self.take(&smaller, pools) {
                return found;
            }
        }
        None
    }

    /// Tries the nearest node first, and on each node its low memory last.
    pub(super) fn take(&self, request: &Request, pools: PoolSet) -> Option<FrameRange> {
        if request.place == Place::AtStart {
            return self.take_at_start(request);
        }
        for &node in self.nodes_for(&request.node) {
            let pools = pools & PoolSet::of(node, request.zone) & self.populated_pools();
            for part in [pools.high(), pools.low()] {
                if let found @ Some(_) = self.take_from(request, part) {
                    return found;
                }
            }
        }
        None
    }

    /// Tries the highest zone first, and mixes pinned with movable frames only if all pools would have to.
    fn take_from(&self, request: &Request, pools: PoolSet) -> Option<FrameRange> {
        if request.place == Place::BelowLimit {
            return self.take_any_run(request, pools);
        }
        let range = |start| FrameRange { start, count: request.frames };
        let want = Want::new(request.frames, request.mobility, self.cpu_index());
        for mixing in [Mixing::Avoid, Mixing::Allow] {
            for index in pools {
                let mut start = self.take_through_cache(request, index, mixing);
                if start.is_none() {
                    let may_take = || request.ignores_turn || !self.turns.is_taken();
                    self.pools[index]
                        .take(&want, mixing, &may_take, &mut |found| start = Some(found.start));
                }
                if let Some(start) = start {
                    return Some(range(start));
                }
            }
        }
        // A run is taken piece by piece, so that needs the turn.
        if request.aligned || !request.ignores_turn {
            return None;
        }
        self.take_any_run(request, pools)
    }

    #[inline(never)]
    fn take_any_run(&self, request: &Request, pools: PoolSet) -> Option<FrameRange> {
        for index in pools {
            let run = self.take_run(request.shape(), index, PoolSet::EMPTY, request.mobility);
            if run.is_some() {
                return run;
            }
        }
        None
    }

    /// Which shard the caller should use. If it moves to another CPU meanwhile, that costs only speed.
    #[inline]
    pub(super) fn cpu_index(&self) -> usize {
        self.caches.own_number().map_or(0, crate::CpuId::index)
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
