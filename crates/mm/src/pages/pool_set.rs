//! Sets of pools.

use core::ops::{BitAnd, BitOr};

use crate::{NodeId, Zone};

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

    /// Those of `node`, or of all nodes, in `zone` or a lower one.
    pub(super) fn within(node: Option<NodeId>, zone: Zone) -> Self {
        let nodes = node.map_or(LOW_POOLS, |node| 1 << pool_index(node, Zone::Dma));
        Self(nodes * ((2 << zone as u32) - 1))
    }

    pub(super) fn of(node: NodeId) -> Self {
        Self::within(Some(node), Zone::Normal)
    }

    pub(super) fn only(index: usize) -> Self {
        Self(1 << index)
    }

    pub(crate) fn high(self) -> Self {
        Self(self.0 & !LOW_POOLS)
    }

    pub(super) fn low(self) -> Self {
        Self(self.0 & LOW_POOLS)
    }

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

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for PoolSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
