//! Memory before there is a page allocator: the map and the page tables.

use core::fmt;

use cleave_mm::{AreaFrameAllocator, FRAME_BYTES, MapError, MemoryArea, MemoryMap};
use multiboot2::MemoryAreaType::{AcpiAvailable, Available, ReservedHibernate};

use super::paging;
use crate::console::Display;
use crate::firmware::boot_info::BootInfo;
use crate::machine::layout;
use crate::units::Bytes;

/// The smallest machine that boots. grub.cfg names the same figure.
const MIN_RAM_BYTES: u64 = 8 << 20;
/// A PC's firmware and devices keep up to this much of it.
const FIRMWARE_BYTES: u64 = 1 << 20;

pub enum BootError {
    TooLittleRam { usable: u64, needed: u64 },
    Map(MapError),
    NoRoomFor(&'static str),
}

impl From<MapError> for BootError {
    fn from(error: MapError) -> Self {
        Self::Map(error)
    }
}

impl fmt::Display for BootError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::TooLittleRam { usable, needed } => {
                let (usable, needed) = (Bytes(usable), Bytes(needed));
                write!(f, "too little RAM: {usable} is usable, and Cleave needs {needed}")
            }
            Self::Map(error) => write!(f, "in the memory map, {error}"),
            Self::NoRoomFor(what) => write!(f, "too little RAM is left for {what}"),
        }
    }
}

/// The firmware's map, with everything reserved that the boot loader put in usable RAM.
pub fn read_map(info: &BootInfo) -> Result<MemoryMap, BootError> {
    let areas = info.memory_areas().map(|(range, kind)| MemoryArea {
        start: range.start,
        bytes: range.end - range.start,
        usable: kind == Available,
    });
    let mut map = MemoryMap::new(areas)?;
    map.reserve(layout::MAX_PHYSICAL..u64::MAX, "beyond the address space")?;
    map.reserve(layout::image(), "kernel")?;
    map.reserve(info.section_names().unwrap_or_default(), "kernel section names")?;
    map.reserve(info.range(), "boot information")?;
    info.modules().try_for_each(|module| map.reserve(module, "module"))?;

    let usable = (map.usable_frames() * FRAME_BYTES) as u64;
    let module_bytes: u64 = info.modules().map(|module| module.end - module.start).sum();
    if usable + FIRMWARE_BYTES < MIN_RAM_BYTES + module_bytes {
        // The firmware of a real machine leaves some of its share to us, so small modules fit in that.
        let needed = (MIN_RAM_BYTES + module_bytes.saturating_sub(FIRMWARE_BYTES / 4))
            .next_multiple_of(1 << 20);
        return Err(BootError::TooLittleRam { usable, needed });
    }
    Ok(map)
}

/// Takes the lowest frame there is for good, and gives its address.
pub fn take_lowest_frame(map: &mut MemoryMap, reason: &'static str) -> Result<u64, BootError> {
    Ok(AreaFrameAllocator::new(map, reason).allocate_contiguous(1)?.start().address().0)
}

/// Builds the kernel's page tables in the lowest frames.
///
/// # Safety
/// Only for the boot CPU, once. What `map` calls available must be unused.
pub unsafe fn set_up_paging(info: &BootInfo, map: &mut MemoryMap) -> Result<(), BootError> {
    let ram = info
        .memory_areas()
        .filter(|(_, kind)| matches!(kind, Available | AcpiAvailable | ReservedHibernate))
        .map(|(range, _)| range);
    let frame_buffer = match info.display() {
        Some(display @ Display::Pixels { .. }) => display.memory(),
        _ => 0..0,
    };
    // SAFETY: the frames are unused and now reserved, and they come in address order.
    unsafe { paging::init(ram, frame_buffer, &mut AreaFrameAllocator::new(map, "page tables")) }
        .ok_or(BootError::NoRoomFor("the page tables"))
}
