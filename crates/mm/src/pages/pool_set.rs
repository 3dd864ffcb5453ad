//! Sets of pools, and which of them a request may use now.

#![forbid(unsafe_code)]

use core::ops::{BitAnd, BitOr};
use core::sync::atomic::Ordering::Relaxed;

use super::{Need, PageAllocator, Zone};
use crate::{NodeId, Platform};

/// Each node's pool of memory below 16 MiB.
const LOW_POOLS: u32 = 0o1111_1111;
const _: () = assert!(NodeId::LIMIT == 8 && Zone::ALL.len() == 3);

/// A bit for each [`pool_index`]. It yields the indices, highest zone first.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PoolSet(pub(super) u32);

pub(super) fn pool_index(node: NodeId, zone: Zone) -> usize {
    node.index() * Zone::ALL.len() + zone as usize
}

impl PoolSet {
    pub(super) const EMPTY: Self = Self(0);

    /// Those of `node`, in `zone` or a lower one.
    #[inline]
    pub(super) fn of(node: NodeId, zone: Zone) -> Self {
        Self(((2 << zone as u32) - 1) << pool_index(node, Zone::Dma))
    }

    #[inline]
    pub(super) fn only(index: usize) -> Self {
        Self(1 << index)
    }

    #[inline]
    pub(crate) fn high(self) -> Self {
        Self(self.0 & !LOW_POOLS)
    }

    #[inline]
    pub(super) fn low(self) -> Self {
        Self(self.0 & LOW_POOLS)
    }

    #[inline]
    pub(super) fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 != 0
    }
}

impl Iterator for PoolSet {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let index = self.0.checked_ilog2()?;
        self.0 ^= 1 << index;
        Some(index as usize)
    }
}

impl BitAnd for PoolSet {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for PoolSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl<P: Platform> PageAllocator<'_, P> {
    #[inline]
    pub(super) fn populated_pools(&self) -> PoolSet {
        PoolSet(self.populated_pools.load(Relaxed))
    }

    /// The one node that a request insists on, or else all that have memory, nearest first.
    #[inline]
    pub(super) fn nodes_for<'n>(&'n self, node: &'n Option<NodeId>) -> &'n [NodeId] {
        if node.is_some() { node.as_slice() } else { self.nodes_by_distance(P::node()) }
    }

    #[inline]
    pub(super) fn pools_of(&self, node: NodeId) -> PoolSet {
        PoolSet::of(node, Zone::Normal) & self.populated_pools()
    }

    /// All that `need` may ever use.
    pub(super) fn pools_for(&self, need: &Need) -> PoolSet {
        let mut pools = PoolSet::EMPTY;
        for &node in self.nodes_for(&need.node) {
            pools = pools | PoolSet::of(node, need.zone);
        }
        pools & self.populated_pools()
    }

    /// Those that serve without the slow path: the nearest node's, but not its low memory if it has other.
    #[inline]
    pub(super) fn pools_at_hand(&self, node: Option<NodeId>, zone: Zone) -> PoolSet {
        let Some(&nearest) = self.nodes_for(&node).first() else { return PoolSet::EMPTY };
        let pools = PoolSet::of(nearest, zone) & self.populated_pools();
        if pools.high() == PoolSet::EMPTY { pools } else { pools.high() }
    }

    /// Those at hand, and those that the slow path has come to.
    pub(crate) fn open_pools(&self, node: Option<NodeId>, zone: Zone) -> PoolSet {
        let allowed = self.pools_for(&Need { node, zone, ..Need::scattered(0) });
        self.pools_at_hand(node, zone) | self.opened_pools() & allowed
    }

    fn opened_pools(&self) -> PoolSet {
        PoolSet(if self.guests.load(Relaxed) == 0 {
            self.opened_pools.load(Relaxed)
        } else {
            u32::MAX
        })
    }

    /// Whether the slow path has come to `node`.
    pub(crate) fn has_opened(&self, node: NodeId) -> bool {
        self.opened_pools() & PoolSet::of(node, Zone::Normal) != PoolSet::EMPTY
    }

    /// Not counting the caches.
    pub(crate) fn free_frames_in(&self, pools: PoolSet) -> usize {
        let mut frames = 0;
        for index in pools {
            frames += self.pools[index].free_frames();
        }
        frames
    }
}
