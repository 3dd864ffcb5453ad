//! How a call on frames or mappings can fail.

use core::fmt;

use crate::{MemoryMap, PhysAddr};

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
    /// The frame at this address is in use, reserved or disabled.
    Taken(PhysAddr),
    /// The frame at this address is not reserved.
    NotReserved(PhysAddr),
    /// The reserved frame at this address can never be released. It is frame 0, holds the allocator's
    /// bookkeeping, or [has none](crate::PageAllocator::release_reserved).
    ReservedForGood(PhysAddr),
    /// RAM, or the part of it that is not reserved, would be in more than [`MemoryMap::MAX_RUNS`] separate runs.
    TooManyRuns,
    /// The allocator cannot reach its frames, since it was not made
    /// [in place](crate::PageAllocator::in_place).
    NotMapped,
    /// A shared frame was asked for with a request for several.
    NotOneFrame,
    /// Something else is mapped in the window that direct mappings were to have.
    WindowInUse,
    /// The window of the direct mappings has no such range of addresses left.
    WindowFull,
    /// This address of a device is RAM that the allocator hands out.
    IsRam(PhysAddr),
    /// The `Mmu` has no page-table entry for that device address and kind of caching.
    Unsupported,
    /// The [alignment](crate::Request::aligned) is no power of two.
    BadAlignment,
    /// This address, of memory that was to be added, is known to be RAM already.
    AlreadyRam(PhysAddr),
    /// The memory that was to be added has no frame to spare beyond its own tables.
    TooSmall,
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
            Self::Taken(address) => write!(f, "{address:?} is taken"),
            Self::NotReserved(address) => write!(f, "{address:?} is not reserved"),
            Self::ReservedForGood(address) => write!(f, "{address:?} is reserved for good"),
            Self::TooManyRuns => {
                write!(f, "memory would be in more than {} separate runs", MemoryMap::MAX_RUNS)
            }
            Self::NotMapped => f.write_str("the allocator does not know where frames are mapped"),
            Self::NotOneFrame => f.write_str("only single frames can be shared"),
            Self::WindowInUse => f.write_str("something is already mapped in the window"),
            Self::WindowFull => f.write_str("the window has no addresses left"),
            Self::IsRam(address) => write!(f, "{address:?} is RAM, not a device"),
            Self::Unsupported => f.write_str("the page tables cannot map that device memory"),
            Self::BadAlignment => f.write_str("the alignment is no power of two"),
            Self::AlreadyRam(address) => write!(f, "{address:?} is RAM already"),
            Self::TooSmall => f.write_str("too small to hold more than its own tables"),
        }
    }
}

impl core::error::Error for PageError {}
