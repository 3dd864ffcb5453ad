//! What a caller can ask for, and how that can fail.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Range;

use crate::buddy::order_for;
use crate::{FRAME_BYTES, Frame, NodeId, Order, PhysAddr};

/// A band of physical addresses. Requests use the highest zone that they may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Zone {
    /// Below 16 MiB.
    Dma,
    /// From there to 4 GiB.
    Dma32,
    /// The rest. On a 32-bit target it has no memory.
    Normal,
}

impl Zone {
    /// Every zone, lowest first.
    pub const ALL: [Self; 3] = [Self::Dma, Self::Dma32, Self::Normal];

    /// The zone that `frame` is in.
    pub fn of(frame: Frame) -> Self {
        Self::ALL
            .into_iter()
            .find(|zone| frame.number() < zone.frames().end)
            .unwrap_or(Self::Normal)
    }

    pub(crate) const fn frames(self) -> Range<usize> {
        const AT_16_MIB: usize = (16 << 20) / FRAME_BYTES;
        const AT_4_GIB: usize = 4 * ((1 << 30) / FRAME_BYTES);
        match self {
            Self::Dma => 0..AT_16_MIB,
            Self::Dma32 => AT_16_MIB..AT_4_GIB,
            Self::Normal => AT_4_GIB..usize::MAX,
        }
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["dma", "dma32", "normal"][*self as usize])
    }
}

/// Whether the owner of frames can move them when compaction asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Mobility {
    /// They stay where they are.
    Pinned = 0,
    /// Their owner implements [`Movable`](crate::Movable).
    Movable = 1,
}

/// A request for contiguous frames.
///
/// Unless told otherwise it is pinned, may use any zone, and prefers the calling CPU's node.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Request {
    pub(super) frames: usize,
    /// Whether the block must be aligned to its size, which is then a power of two.
    pub(super) aligned: bool,
    pub(super) zone: Zone,
    pub(super) node: Option<NodeId>,
    pub(super) mobility: Mobility,
    pub(super) partial: bool,
    /// Unless it is on the slow path, or a heap's, it gives way to the request that has the turn.
    pub(super) ignores_turn: bool,
}

impl Request {
    /// One frame.
    pub const FRAME: Self = Self {
        frames: 1,
        aligned: true,
        zone: Zone::Normal,
        node: None,
        mobility: Mobility::Pinned,
        partial: false,
        ignores_turn: false,
    };

    /// A naturally aligned block.
    #[inline]
    pub const fn order(order: Order) -> Self {
        Self { frames: order.frames(), ..Self::FRAME }
    }

    /// The smallest naturally aligned block that holds `bytes`.
    #[inline]
    pub const fn bytes(bytes: usize) -> Self {
        let frames = if bytes == 0 { 0 } else { bytes.div_ceil(FRAME_BYTES).next_power_of_two() };
        Self { frames, ..Self::FRAME }
    }

    /// Exactly `frames` frames, with no slack and no promise of alignment.
    #[inline]
    pub const fn exact(frames: usize) -> Self {
        Self { frames, aligned: frames == 1, ..Self::FRAME }
    }

    /// Only from `zone` or a lower one.
    #[inline]
    pub const fn within(self, zone: Zone) -> Self {
        Self { zone, ..self }
    }

    /// Only from `node`.
    #[inline]
    pub const fn on_node(self, node: NodeId) -> Self {
        Self { node: Some(node), ..self }
    }

    /// For an owner that can move the frames; see [`Movable`](crate::Movable).
    #[inline]
    pub const fn movable(self) -> Self {
        Self { mobility: Mobility::Movable, ..self }
    }

    /// Accepts the largest smaller block when none is big enough. Ask again for the rest.
    #[inline]
    pub const fn partial(self) -> Self {
        Self { partial: true, ..self }
    }

    #[inline]
    pub(super) const fn ignoring_turn(self) -> Self {
        Self { ignores_turn: true, ..self }
    }

    /// The order of the smallest block that holds the request.
    #[inline]
    pub(super) fn block_order(self) -> u32 {
        order_for(self.frames)
    }
}

/// Why the page allocator refused. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PageError {
    /// No block is big enough, even after reclaiming and compacting.
    OutOfMemory,
    /// The size is 0.
    ZeroSize,
    /// The size is above 1 GiB.
    TooLarge,
    /// The request insists on a node that does not exist.
    NoSuchNode,
    /// The address or the size is not a multiple of 4 KiB.
    NotAligned,
    /// This address is not usable RAM.
    NotRam(PhysAddr),
    /// The frame at this address is free or reserved.
    NotAllocated(PhysAddr),
}

impl fmt::Display for PageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfMemory => f.write_str("out of memory"),
            Self::ZeroSize => f.write_str("the size is 0"),
            Self::TooLarge => f.write_str("too large: the largest block is 1 GiB"),
            Self::NoSuchNode => f.write_str("no such node"),
            Self::NotAligned => f.write_str("not aligned to 4 KiB"),
            Self::NotRam(address) => write!(f, "{address:?} is not RAM"),
            Self::NotAllocated(address) => write!(f, "{address:?} is not allocated"),
        }
    }
}

impl core::error::Error for PageError {}
