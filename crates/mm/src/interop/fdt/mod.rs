//! A memory map from a flattened device tree.

mod memory;
mod reader;

use core::ops::Range;

use self::memory::Machine;
use self::reader::Tree;
use crate::{MapError, MemoryMap, PhysAddr};

impl MemoryMap {
    /// The map of a device tree that is mapped at `tree` and lies at `tree_address`. `kernel` is the
    /// physical addresses of your image, with its zeroed data and its boot stack.
    ///
    /// | source | becomes | reclaimable |
    /// | --- | --- | --- |
    /// | each enabled memory node's `linux,usable-memory`, or else its `reg` | free | |
    /// | the reservation block, and the enabled regions of `/reserved-memory` | `"firmware"` | no |
    /// | such a region with `no-map` | unusable | |
    /// | such a region with a `size` and no `reg` | nothing: its driver allocates it | |
    /// | all outside the first `linux,usable-memory-range` of `/chosen` | unusable | |
    /// | the initrd of `/chosen` | `"initrd"` | once you have read it |
    /// | the tree | `"device tree"` | once you have read it |
    /// | `kernel` | `"kernel"` | no |
    ///
    /// ```
    /// use cleave_mm::{MapError, MemoryMap, PhysAddr};
    ///
    /// /// # Safety
    /// ///
    /// /// The firmware passed `tree`, and paging is still off.
    /// unsafe fn memory_map(tree: *const u8, kernel: core::ops::Range<u64>) -> Result<MemoryMap, MapError> {
    ///     unsafe { MemoryMap::from_fdt(tree, PhysAddr(tree.addr() as u64), kernel) }
    /// }
    /// ```
    ///
    #[doc = include_str!("../../boot/listing.md")]
    ///
    /// # Errors
    ///
    /// [`MapError::NotADeviceTree`], [`MapError::DamagedDeviceTree`],
    /// [`MapError::UnsupportedDeviceTree`] or [`MapError::NoMemoryNode`]. The format has no checksum, so
    /// damage that leaves a well-formed tree, such as a changed address or name, cannot be noticed.
    ///
    /// # Safety
    ///
    /// Unless `tree` is null, 8 bytes there are readable. If they start with a tree's magic number, so
    /// are as many bytes as they give for its size. Nothing writes to them during the call.
    pub unsafe fn from_fdt(
        tree: *const u8,
        tree_address: PhysAddr,
        kernel: Range<u64>,
    ) -> Result<Self, MapError> {
        // SAFETY: the caller's promise is the same.
        Self::made_by(|map| map.load_fdt(unsafe { bytes_at(tree) }?, tree_address, kernel))
    }

    fn load_fdt(
        &mut self,
        bytes: &[u8],
        address: PhysAddr,
        kernel: Range<u64>,
    ) -> Result<(), MapError> {
        let tree_addresses = address.0..address.0.saturating_add(bytes.len() as u64);
        self.load_listing(&Machine { tree: Tree::new(bytes)?, tree_addresses, kernel })
    }
}

/// # Safety
///
/// As for [`MemoryMap::from_fdt`], for all of `'a`.
unsafe fn bytes_at<'a>(tree: *const u8) -> Result<&'a [u8], MapError> {
    if tree.is_null() {
        return Err(MapError::NotADeviceTree);
    }
    // SAFETY: 8 bytes are readable, and need no alignment.
    let bytes = reader::tree_bytes(unsafe { tree.cast::<[u8; 8]>().read() })?;
    // SAFETY: the magic number was there, so this many bytes are readable and do not change.
    Ok(unsafe { core::slice::from_raw_parts(tree, bytes) })
}
