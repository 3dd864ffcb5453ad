//! The extents of one node and zone, and the choice of a block among them.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::extent::Extent;
use crate::Mobility;
use crate::buddy::Block;

pub(super) struct Pool<'a> {
    pub(super) extents: &'a mut [Extent<'a>],
    /// The frames that the present compaction is emptying.
    pub(super) chosen: Range<usize>,
    /// It has filled the holes below this frame.
    pub(super) next_hole: usize,
}

/// Whether a request may enter a 2 MiB group that holds frames of the other [`Mobility`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mixing {
    Avoid,
    Allow,
}

impl<'a> Pool<'a> {
    pub(super) fn all_free(extents: &'a mut [Extent<'a>]) -> Self {
        for extent in &mut *extents {
            extent.free(extent.buddy.units());
        }
        Self { extents, chosen: 0..0, next_hole: 0 }
    }

    /// A bit for each order that has a free block.
    pub(super) fn free_orders(&self) -> u64 {
        self.extents.iter().fold(0, |orders, extent| orders | extent.buddy.free_orders())
    }

    pub(super) fn free_frames(&self) -> usize {
        self.extents.iter().map(|extent| extent.buddy.free_units()).sum()
    }

    /// The block to cut a request of `order` from, and its extent's slot.
    #[inline]
    pub(super) fn choose(
        &self,
        order: u32,
        mobility: Mobility,
        mixing: Mixing,
    ) -> Option<(usize, Block)> {
        let orders_of = |extent: &Extent| match mixing {
            Mixing::Avoid => extent.buddy.free_orders_for(mobility),
            Mixing::Allow => extent.buddy.free_orders(),
        };
        let orders =
            self.extents.iter().fold(0, |all, extent| all | orders_of(extent)) >> order << order;
        let order = match mixing {
            _ if orders == 0 => return None,
            Mixing::Avoid => orders.trailing_zeros(),
            // The largest block takes the most requests before another group has to be mixed.
            Mixing::Allow => orders.ilog2(),
        };
        let slot = self.extents.iter().position(|extent| orders_of(extent) >> order & 1 != 0)?;
        Some((slot, self.extents[slot].buddy.first_free(order, mobility)?))
    }
}
