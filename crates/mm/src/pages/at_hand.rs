//! Frames for heaps and mappings, straight from the pools.
//!
//! Nothing here asks anyone for memory or waits for the turn, so it can run under their locks. They heed
//! the turn themselves, and take the slow path when this gives nothing.

#![forbid(unsafe_code)]

use core::ops::RangeInclusive;

use super::{PageAllocator, PoolSet, Request, Zone};
use crate::{FrameRange, NodeId, Order, Platform};
#[cfg(target_pointer_width = "64")]
use {
    super::pool::{Mixing, Want},
    crate::{Frame, Mobility},
};

/// Keeps a heap that has only memory below 16 MiB left from taking all of it at once.
const LARGEST_DMA_ARENA: Order = Order::HUGE;

impl<P: Platform> PageAllocator<'_, P> {
    /// Frames for tables, from any pool.
    pub(crate) fn acquire_tables(&self, frames: usize) -> Option<FrameRange> {
        self.acquire_in(Request::exact(frames), self.populated_pools())
    }

    /// The largest block that `node` has, within `orders`, for a heap that is growing.
    pub(crate) fn acquire_largest(
        &self,
        orders: RangeInclusive<Order>,
        node: NodeId,
    ) -> Option<FrameRange> {
        let (least, most) = orders.into_inner();
        let pools = self.open_pools(Some(node), Zone::Normal);
        for (part, most) in
            [(pools.high(), most), (pools.low(), most.min(LARGEST_DMA_ARENA).max(least))]
        {
            for order in (least.get()..=most.get()).rev() {
                if let found @ Some(_) =
                    self.acquire_in(Request::order(Order::new(order)?).on_node(node), part)
                {
                    return found;
                }
            }
        }
        None
    }

    fn acquire_in(&self, request: Request, pools: PoolSet) -> Option<FrameRange> {
        let range = self.take(&request.ignoring_turn(), pools)?;
        self.trace("alloc", range);
        Some(range)
    }
}

#[cfg(target_pointer_width = "64")]
impl<P: Platform> PageAllocator<'_, P> {
    /// From any node but `spared`, if that can be.
    pub(crate) fn acquire_table_sparing(&self, spared: Option<NodeId>) -> Option<FrameRange> {
        let spared = spared.map_or(PoolSet::EMPTY, |node| self.pools_of(node));
        let others = PoolSet(self.populated_pools().0 & !spared.0);
        self.acquire_in(Request::FRAME, others).or_else(|| self.acquire_in(Request::FRAME, spared))
    }

    /// From the nearest node that has any free frame. A huge page never moves, so it is never low memory.
    pub(crate) fn acquire_huge_page(&self, mobility: Mobility) -> Option<FrameRange> {
        let request = Request { mobility, ..Request::order(Order::HUGE) };
        self.acquire_in(request, self.nearest_with_frames(None)?.high())
    }

    /// Hands `receive` up to `most` single frames for a mapping, under a lock. Returns whether there were any.
    pub(crate) fn acquire_pages(
        &self,
        most: usize,
        mobility: Mobility,
        node: Option<NodeId>,
        receive: &mut dyn FnMut(Frame),
    ) -> bool {
        let Some(pools) = self.nearest_with_frames(node) else { return false };
        if mobility == Mobility::Movable {
            self.has_mapped_movable_pages.store(true, core::sync::atomic::Ordering::Relaxed);
        }
        let mut want = Want::new(1, mobility, self.cpu_index());
        want.blocks = most;
        let mut receive = |starts| {
            for start in starts {
                self.trace("alloc", FrameRange { start, count: 1 });
                receive(Frame(start));
            }
        };
        for part in [pools.high(), pools.low()] {
            for mixing in [Mixing::Avoid, Mixing::Allow] {
                for index in part {
                    if self.pools[index].take(&want, mixing, &|| true, &mut receive) {
                        return true;
                    }
                }
            }
        }
        false
    }

    fn nearest_with_frames(&self, only_node: Option<NodeId>) -> Option<PoolSet> {
        let open = self.open_pools(only_node, Zone::Normal);
        for &node in self.nodes_for(&only_node) {
            let pools = open & PoolSet::of(node, Zone::Normal);
            if self.free_frames_in(pools) != 0 {
                return Some(pools);
            }
        }
        None
    }
}
