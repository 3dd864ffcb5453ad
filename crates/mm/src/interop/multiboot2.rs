//! A memory map from Multiboot2's boot information.

#![forbid(unsafe_code)]

use multiboot2::{BootInformation, ElfSectionExt, ElfSectionFlags, MemoryAreaType};

use crate::{MapError, MemoryArea, MemoryMap};

impl MemoryMap {
    /// The boot loader's map, with the kernel's sections, the modules and the boot information
    /// reserved, since GRUB calls all three available. Without a map tag, no memory is usable.
    ///
    /// `boot` must have been loaded from its physical address. `kernel_offset` is what the kernel's
    /// linked addresses exceed its physical ones by: 0 unless it is a higher-half kernel.
    pub fn from_multiboot2(
        boot: &BootInformation<'_>,
        kernel_offset: u64,
    ) -> Result<Self, MapError> {
        let areas = boot.memory_map_tag().map(|tag| tag.memory_areas()).unwrap_or_default();
        let mut map = Self::new(areas.iter().map(|area| MemoryArea {
            start: area.start_address(),
            bytes: area.size(),
            usable: area.typ() == MemoryAreaType::Available,
        }))?;
        // Section by section: GRUB puts those that are not allocated wherever it likes, and says so here.
        for section in boot.elf_sections_tag().into_iter().flat_map(|tag| tag.sections()) {
            let start = section.sh_addr.checked_sub(kernel_offset).unwrap_or(section.sh_addr);
            let reason = if section.flags().contains(ElfSectionFlags::ALLOCATED) {
                "kernel"
            } else {
                "kernel symbols"
            };
            if start != 0 {
                map.reserve(start..start.saturating_add(section.sh_size), reason)?;
            }
        }
        for module in boot.module_tags() {
            map.reserve(module.start_address().into()..module.end_address().into(), "module")?;
        }
        map.reserve(boot.start_address() as u64..boot.end_address() as u64, "boot information")?;
        Ok(map)
    }
}
