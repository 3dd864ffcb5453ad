//! What the firmware says about memory, and the allocator that serves the early boot.
//!
//! Nothing here needs a heap, so each table has a fixed size and reports when it is full.

#![forbid(unsafe_code)]

mod area;
#[cfg(any(feature = "bootloader_api", feature = "fdt", feature = "limine", feature = "uefi"))]
pub(crate) mod listing;
mod map;
mod range_set;
mod topology;

pub use area::AreaFrameAllocator;
pub(crate) use map::clip;
pub use map::{MapError, MemoryArea, MemoryMap, Reservation};
pub(crate) use range_set::RangeSet;
pub use topology::{Topology, TopologyError};
