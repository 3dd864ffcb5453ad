//! The numbers of CPUs and of NUMA nodes.

#![forbid(unsafe_code)]

/// The number of a CPU, or of a thread on a hosted platform.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CpuId(u8);

impl CpuId {
    /// How many CPUs can have caches of their own.
    pub const LIMIT: usize = 256;

    /// CPU number `index`. Number CPUs from 0, without gaps.
    #[inline]
    pub const fn new(index: u8) -> Self {
        Self(index)
    }

    /// The number, for indexing.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// The number of a NUMA node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u8);

impl NodeId {
    /// The most nodes that a machine may have.
    pub const LIMIT: usize = 8;
    /// Node 0, the only one without NUMA.
    pub const FIRST: Self = Self(0);

    /// Node number `index`, unless that is past the limit.
    pub const fn new(index: usize) -> Option<Self> {
        if index < Self::LIMIT { Some(Self(index as u8)) } else { None }
    }

    /// The number, for indexing.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize % Self::LIMIT
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::LIMIT as u8).map(Self)
    }
}
