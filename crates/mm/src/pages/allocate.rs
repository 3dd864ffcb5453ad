//! Where a request looks, and in what order.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::pool::{Mixing, Pool};
use super::{Need, PageAllocator, PageError, PoolSet, Request, Stage};
use crate::trace::emit_with_site;
use crate::{FRAME_BYTES, FrameRange, LockGuard, Mobility, Order, Platform};

impl<'a, P: Platform> PageAllocator<'a, P> {
    /// Allocates frames that the caller must pass to [`release`](Self::release).
    #[inline(always)]
    pub(crate) fn acquire(&self, request: Request) -> Result<FrameRange, PageError> {
        let range = match self.pop_cached(request) {
            Some(start) => FrameRange { start, count: request.frames },
            None => self.search(request)?,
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
            let mut pool = self.pools[span.pool()].lock();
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
    fn search(&self, mut request: Request) -> Result<FrameRange, PageError> {
        match request.frames {
            0 => return Err(PageError::ZeroSize),
            frames if frames <= Order::MAX.frames() => {}
            _ if request.partial => request.frames = Order::MAX.frames(),
            _ => return Err(PageError::TooLarge),
        }
        if request.node.is_some_and(|node| node.index() >= self.by_distance.len()) {
            return Err(PageError::NoSuchNode);
        }
        let at_hand = self.take_from(&request, self.pools_at_hand(request.node, request.zone));
        at_hand.or_else(|| self.search_slowly(request.in_turn())).ok_or(PageError::OutOfMemory)
    }

    #[inline(never)]
    fn search_slowly(&self, request: Request) -> Option<FrameRange> {
        let mut need = Need::of(&request);
        if request.partial {
            let pools = self.pools_for(&need);
            (need.frames, need.shape) =
                (1, need.shape.filter(|&shape| self.has_room_for(shape, pools)));
        }
        self.slow_path(&need, &|stage| {
            let pools = self.open_pools(request.node, request.zone);
            match self.take(&request, pools) {
                None if request.partial && stage == Stage::Last => {
                    self.take_smaller(&request, pools)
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
        for &node in self.nodes_for(&request.node) {
            let pools = pools & PoolSet::of(node, request.zone);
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
        let range = |start| FrameRange { start, count: request.frames };
        for mixing in [Mixing::Avoid, Mixing::Allow] {
            for index in pools {
                if let Some(start) = self.take_through_list(request, index, mixing) {
                    return Some(range(start));
                }
                let mut pool = self.lock_to_take(index, request)?;
                if let Some((slot, block)) =
                    pool.choose(request.block_order(), request.mobility, mixing)
                {
                    pool.extents[slot].take_front(block, request.frames, request.mobility);
                    return Some(range(block.start));
                }
            }
        }
        if request.aligned {
            return None;
        }
        for index in pools {
            for extent in &mut *self.lock_to_take(index, request)?.extents {
                if let Some(start) = extent.take_across_blocks(request.frames) {
                    return Some(range(start));
                }
            }
        }
        None
    }

    /// Gives `None` while it is another request's turn.
    #[inline]
    pub(super) fn lock_to_take(
        &self,
        pool: usize,
        request: &Request,
    ) -> Option<LockGuard<'_, Pool<'a>, P>> {
        let pool = self.pools[pool].lock();
        (request.has_turn || !self.turns.is_taken()).then_some(pool)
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
