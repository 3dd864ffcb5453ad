// The guide's recipes are for x86-64 and need the loaders' features, so they are tested with all features on.
#![cfg_attr(
    any(
        not(doctest),
        all(target_arch = "x86_64", feature = "x86_64", feature = "bootloader_api", feature = "limine", feature = "uefi")
    ),
    doc = include_str!("../README.md")
)]
#![no_std]
#![warn(missing_docs)]

#[cfg(target_pointer_width = "16")]
compile_error!("cleave-mm needs a 32-bit or 64-bit target");

// Each layer knows only those before it.
mod bits;
mod bookkeeping;
mod corruption;
mod counter;
mod frame;
mod grace;
mod lock;
mod platform;
mod spread;
mod sync;
pub mod trace;

mod boot;
mod buddy;
mod cache;

mod pages;

mod heap;
#[cfg(target_pointer_width = "64")]
mod mappings;

mod interop;
mod page_source;
mod ready_made;

pub use boot::{
    AreaFrameAllocator, MapError, MemoryArea, MemoryMap, NodeId, Reservation, Topology,
    TopologyError,
};
pub use corruption::Corruption;
pub use frame::{FRAME_BYTES, Frame, FrameAllocator, FrameRange, Order, PhysAddr};
pub use heap::{
    ArenaStats, BuddyAllocatorManager, ClassStats, Frozen, GrowError, Heap, HeapStats, NoSource,
    NotAllocated, Source,
};
#[cfg(feature = "limine")]
pub use interop::limine::LimineEntry;
pub use lock::{Lock, LockGuard, LockStats};
#[cfg(target_pointer_width = "64")]
pub use mappings::{Caching, DirectMappings, Entry, Levels, Mmu, VirtualRange};
pub use page_source::PageSource;
pub use pages::{
    Compaction, Compactor, FrameState, Frames, Mobility, Movable, PageAllocator, PageError,
    PageStats, Reclaim, Request, SharedFrame, SharedFrames, Zone, ZoneStats,
};
pub use platform::{CacheGuard, CpuId, Platform, Portable};
#[cfg(feature = "critical-section")]
pub use ready_made::CriticalSection;
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
pub use ready_made::{OneCpu, Shootdown, X86Mmu};

/// The bytes that the `checked` feature fills memory with.
pub mod junk {
    /// In blocks and frames that have just been allocated.
    pub const ALLOCATED: u8 = 0xa5;
    /// In blocks and frames that have been freed.
    pub const FREED: u8 = 0xdf;
    /// After the end of a live block.
    pub const RED_ZONE: u8 = 0xcb;
}
