//! What the boot loader tells the kernel.

use core::ops::Range;

use multiboot2::{
    BootInformation, ElfSectionExt, ElfSectionFlags, FramebufferType, MemoryArea, MemoryAreaType,
};
use spin::Once;

use crate::console::Display;
use crate::machine::layout::{self, physical_to_pointer};
use crate::units::Bytes;
use crate::{print, println};

static BOOT_INFO: Once<BootInfo> = Once::new();

pub struct BootInfo {
    tags: BootInformation<'static>,
    range: Range<u64>,
}

/// # Safety
/// `address` must be the one that the boot loader passed, and that memory must never be reused.
pub(crate) unsafe fn init(address: u64) -> &'static BootInfo {
    // SAFETY: the caller's promise; the stub has mapped the first 4 GiB, where it lies.
    let tags = unsafe { BootInformation::load(physical_to_pointer(address)) };
    let tags = tags.unwrap_or_else(|error| panic!("the boot information is damaged: {error}"));
    BOOT_INFO.call_once(|| BootInfo { range: address..address + tags.total_size() as u64, tags })
}

pub fn get() -> &'static BootInfo {
    BOOT_INFO.get().expect("the boot information is read first of all")
}

impl BootInfo {
    pub fn tags(&self) -> &BootInformation<'static> {
        &self.tags
    }

    /// Where the boot information itself lies.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub fn memory_areas(&self) -> impl Iterator<Item = (Range<u64>, MemoryAreaType)> + Clone {
        let map = self.tags.memory_map_tag().expect("the boot loader gave no memory map");
        map.memory_areas().iter().map(|area: &MemoryArea| {
            (area.start_address()..area.start_address().saturating_add(area.size()), area.typ())
        })
    }

    pub fn modules(&self) -> impl Iterator<Item = Range<u64>> {
        let modules = self.tags.module_tags();
        modules.map(|module| module.start_address().into()..module.end_address().into())
    }

    /// Each module's name and bytes. The name is the first word that GRUB passed, without any folder.
    pub(crate) fn files(&'static self) -> impl Iterator<Item = (&'static str, &'static [u8])> {
        self.tags.module_tags().map(|module| {
            let path = module.cmdline().unwrap_or_default().split(' ').next().unwrap_or_default();
            let (start, bytes) = (module.start_address().into(), module.module_size() as usize);
            // SAFETY: the window maps it, the memory map reserves it for good, and nobody writes to it.
            let bytes = unsafe { core::slice::from_raw_parts(physical_to_pointer(start), bytes) };
            (path.rsplit('/').next().unwrap_or_default(), bytes)
        })
    }

    /// The names of the ELF sections. Like every section that is no part of the running image, GRUB
    /// puts them wherever it finds room.
    pub fn section_names(&self) -> Option<Range<u64>> {
        let tag = self.tags.elf_sections_tag()?;
        let names = tag.sections().nth(tag.shndx() as usize)?;
        Some(names.sh_addr..names.sh_addr + names.sh_size)
    }

    pub(crate) fn has_option(&self, option: &str) -> bool {
        let line = self.tags.command_line_tag().and_then(|tag| tag.cmdline().ok());
        line.is_some_and(|line| line.split_whitespace().any(|word| word == option))
    }

    /// The revision and address of ACPI's root table.
    pub(crate) fn acpi_root(&self) -> Option<(u8, usize)> {
        let new = self.tags.rsdp_v2_tag().filter(|tag| tag.checksum_is_valid());
        let old = self.tags.rsdp_v1_tag().filter(|tag| tag.checksum_is_valid());
        new.map(|tag| (2, tag.xsdt_address())).or(old.map(|tag| (0, tag.rsdt_address())))
    }

    /// The screen, unless it is in a mode that the console cannot draw on.
    pub(crate) fn display(&self) -> Option<Display> {
        let Some(tag) = self.tags.framebuffer_tag() else {
            return self.tags.efi_sdt64_tag().is_none().then_some(Display::VgaText);
        };
        let tag = tag.ok()?;
        match tag.buffer_type().ok()? {
            FramebufferType::Text => Some(Display::VgaText),
            FramebufferType::RGB { .. } if tag.bpp() == 32 => {
                let [pitch, width, height] = [tag.pitch(), tag.width(), tag.height()];
                Display::pixels(tag.address(), pitch as usize, width as usize, height as usize)
            }
            _ => None,
        }
    }

    pub(crate) fn print(&'static self) {
        println!("memory areas:");
        for (range, kind) in self.memory_areas() {
            print_range(range);
            match kind {
                MemoryAreaType::Available => println!("usable"),
                MemoryAreaType::Reserved => println!("reserved"),
                MemoryAreaType::AcpiAvailable => println!("ACPI tables"),
                MemoryAreaType::ReservedHibernate => println!("ACPI storage"),
                MemoryAreaType::Defective => println!("defective"),
                MemoryAreaType::Custom(number) => println!("reserved (type {number})"),
            }
        }
        println!("kernel ELF sections:");
        self.print_sections();
        let (kernel, own) = (layout::image(), self.range());
        println!("kernel at {kernel:#x?}, boot information at {own:#x?}");
        for (module, (name, _)) in self.modules().zip(self.files()) {
            println!("module at {module:#x?}: {name}");
        }
    }

    fn print_sections(&self) {
        let names = self.section_names().map_or(&[][..], |Range { start, end }| {
            // SAFETY: GRUB loaded the names there, and the memory map reserves them.
            unsafe {
                core::slice::from_raw_parts(physical_to_pointer(start), (end - start) as usize)
            }
        });
        let sections = self.tags.elf_sections_tag().into_iter().flat_map(|tag| tag.sections());
        for section in sections.filter(|it| it.flags().contains(ElfSectionFlags::ALLOCATED)) {
            let right = |flag, letter| if section.flags().contains(flag) { letter } else { '-' };
            let write = right(ElfSectionFlags::WRITABLE, 'w');
            let execute = right(ElfSectionFlags::EXECUTABLE, 'x');
            let name = section.name_from_string_table(names).ok().and_then(|it| it.to_str().ok());
            print_range(section.sh_addr..section.sh_addr + section.sh_size);
            println!("r{write}{execute} {}", name.unwrap_or("?"));
        }
    }
}

/// Starts a line of a table of physical ranges.
pub(crate) fn print_range(Range { start, end }: Range<u64>) {
    print!("  {start:#013x}..{end:#013x} {:>10}  ", Bytes(end - start));
}
