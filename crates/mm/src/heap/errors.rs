//! How the heap refuses.

#![forbid(unsafe_code)]

use core::fmt;

/// Why memory could not be added to the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GrowError {
    /// The source has no such block, or no room for its bookkeeping.
    OutOfMemory,
    /// A region is smaller than 256 bytes or starts at address 0, a seed is smaller than 4 KiB, or an
    /// arena is no power of two from 4 KiB to 1 GiB.
    BadSize,
    /// The heap has a seed already.
    AlreadySeeded,
    /// The heap has been given part of the region before.
    Overlap,
}

impl fmt::Display for GrowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "no free block of that size",
            Self::BadSize => {
                "a region needs 256 bytes or more above address 0, a seed 4 KiB or more, \
                 and an arena a power of two from 4 KiB to 1 GiB"
            }
            Self::AlreadySeeded => "the heap has a seed already",
            Self::Overlap => "the heap has part of that region already",
        })
    }
}

impl core::error::Error for GrowError {}

/// No live block of this heap starts at the address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotAllocated(pub(super) usize);

impl fmt::Display for NotAllocated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x} is not a live block of this heap", self.0)
    }
}

impl core::error::Error for NotAllocated {}

impl NotAllocated {
    #[cold]
    pub(super) fn panic(self) -> ! {
        panic!("invalid or double free: {self}")
    }
}
