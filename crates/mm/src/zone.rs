//! The bands of physical addresses that old devices can reach.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Range;

use crate::{FRAME_BYTES, Frame};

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
