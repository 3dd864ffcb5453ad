//! A memory map from Multiboot2's boot information.

#![forbid(unsafe_code)]

use multiboot2::{BootInformation, ElfSectionExt, ElfSectionFlags, MemoryAreaType};

use crate::{MapError, MemoryArea, MemoryMap};

/// The sizes of ELF's section headers, for 32 and 64 bits.
const SECTION_HEADER_BYTES: [u32; 2] = [40, 64];

impl MemoryMap {
    /// The boot loader's map, with the kernel's sections, the modules and the boot information
    /// reserved, since GRUB calls all three available. Without a map tag, no memory is usable.
    ///
    /// `boot` must have been loaded from its physical address. `kernel_offset` is what the kernel's
    /// linked addresses exceed its physical ones by: 0 unless it is a higher-half kernel.
    ///
    /// # Errors
    ///
    /// [`MapError::KernelNotFound`] if no ELF sections tag lists a loaded section, as when the kernel's
    /// file has no section headers. Use [`new`](Self::new) then, and reserve the kernel by its symbols.
    pub fn from_multiboot2(
        boot: &BootInformation<'_>,
        kernel_offset: u64,
    ) -> Result<Self, MapError> {
        Self::made_by(|map| map.load_multiboot2(boot, kernel_offset))
    }

    fn load_multiboot2(
        &mut self,
        boot: &BootInformation<'_>,
        kernel_offset: u64,
    ) -> Result<(), MapError> {
        let areas = boot.memory_map_tag().map(|tag| tag.memory_areas()).unwrap_or_default();
        self.load(areas.iter().map(|area| MemoryArea {
            start: area.start_address(),
            bytes: area.size(),
            usable: area.typ() == MemoryAreaType::Available,
        }))?;
        self.reserve_sections(boot, kernel_offset)?;
        for module in boot.module_tags() {
            self.reserve(module.start_address().into()..module.end_address().into(), "module")?;
        }
        self.reserve(boot.start_address() as u64..boot.end_address() as u64, "boot information")
    }

    /// One by one, since GRUB puts those that are not allocated wherever it likes, and says so here.
    fn reserve_sections(
        &mut self,
        boot: &BootInformation<'_>,
        kernel_offset: u64,
    ) -> Result<(), MapError> {
        // The crate panics on any other size.
        let tag =
            boot.elf_sections_tag().filter(|tag| SECTION_HEADER_BYTES.contains(&tag.entry_size()));
        let mut has_kernel = false;
        for section in tag.ok_or(MapError::KernelNotFound)?.sections() {
            let start = section.sh_addr.checked_sub(kernel_offset).unwrap_or(section.sh_addr);
            let is_kernel = section.flags().contains(ElfSectionFlags::ALLOCATED);
            // For any other section, address 0 means that it was not loaded.
            if is_kernel || start != 0 {
                let reason = if is_kernel { "kernel" } else { "kernel symbols" };
                self.reserve(start..start.saturating_add(section.sh_size), reason)?;
            }
            has_kernel |= is_kernel && section.sh_size != 0;
        }
        if has_kernel { Ok(()) } else { Err(MapError::KernelNotFound) }
    }
}
