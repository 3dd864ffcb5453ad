//! Frames for heaps and mappings, straight from the pools.
//!
//! Nothing here asks anyone for memory or waits for the turn, so it can run under their locks. They heed
//! the turn themselves, and take the slow path when this gives nothing.

#![forbid(unsafe_code)]

use core::ops::RangeInclusive;

use super::{PageAllocator, PoolSet, Request, Zone};
use crate::{FrameRange, NodeId, Order, Platform};
#[cfg(target_pointer_width = "64")]
use {super::pool::Mixing, crate::Mobility};

/// Keeps a heap that has only memory below 16 MiB left from taking all of it at once.
const LARGEST_DMA_ARENA: Order = Order::HUGE;

impl<P: Platform> PageAllocator<'_, P> {
    /// Frames for tables, from any pool.
    pub(crate) fn acquire_tables(&self, frames: usize) -> Option<FrameRange> {
        self.acquire_in(Request::exact(frames), self.populated_pools)
    }

    /// The largest block that `node` has, within `orders`, for a heap that is growing.
    pub(crate) fn acquire_largest(
        &self,
        orders: RangeInclusive<Order>,
        node: NodeId,
    ) -> Option<FrameRange> {
        let (least, most) = orders.into_inner();
        let pools = self.open_pools(Some(node), Zone::Normal);
        let high = self.largest_in(pools.high()).filter(|&order| order >= least);
        let order = high.or_else(|| self.largest_in(pools.low()).min(Some(LARGEST_DMA_ARENA)))?;
        let request = |order| Request::order(order).on_node(node);
        // Another CPU may have taken that block since.
        self.acquire_in(request(order.clamp(least, most)), pools)
            .or_else(|| self.acquire_in(request(least), pools))
    }

    fn largest_in(&self, pools: PoolSet) -> Option<Order> {
        let mut orders = 0;
        for index in pools {
            orders |= self.pools[index].lock().free_orders();
        }
        Order::new(orders.checked_ilog2()?)
    }

    fn acquire_in(&self, request: Request, pools: PoolSet) -> Option<FrameRange> {
        let range = self.take(&request.in_turn(), pools)?;
        self.trace("alloc", range);
        Some(range)
    }
}

#[cfg(target_pointer_width = "64")]
impl<P: Platform> PageAllocator<'_, P> {
    /// From the nearest node that has any free frame. A huge page never moves, so it is never low memory.
    pub(crate) fn acquire_huge_page(&self, mobility: Mobility) -> Option<FrameRange> {
        let request = Request { mobility, ..Request::order(Order::HUGE) };
        self.acquire_in(request, self.nearest_with_frames()?.high())
    }

    /// Up to `most` frames of the smallest free block, for a mapping's 4 KiB pages.
    pub(crate) fn acquire_piece(&self, most: usize, mobility: Mobility) -> Option<FrameRange> {
        let pools = self.nearest_with_frames()?;
        let pools = if self.largest_in(pools.high()).is_some() { pools.high() } else { pools };
        for mixing in [Mixing::Avoid, Mixing::Allow] {
            for index in pools {
                let mut pool = self.pools[index].lock();
                let Some((slot, block)) = pool.choose(0, mobility, mixing) else { continue };
                let range = FrameRange { start: block.start, count: block.len().min(most) };
                pool.extents[slot].take_front(block, range.count, mobility);
                drop(pool);
                self.trace("alloc", range);
                return Some(range);
            }
        }
        None
    }

    fn nearest_with_frames(&self) -> Option<PoolSet> {
        let open = self.open_pools(None, Zone::Normal);
        for &node in self.nodes_for(&None) {
            let pools = open & PoolSet::of(node, Zone::Normal);
            if self.largest_in(pools).is_some() {
                return Some(pools);
            }
        }
        None
    }
}
