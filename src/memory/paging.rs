//! The kernel's page tables, which all CPUs share. [`layout`] shows what they map.

use core::ops::Range;

use cleave_mm::Frame;
use spin::Once;
use x86_64::registers::control::{Cr3, Cr3Flags};
use x86_64::structures::paging::mapper::Translate;
use x86_64::structures::paging::page_table::PageTableEntry;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageSize, PageTable, PageTableFlags as Flags,
    PhysFrame, Size1GiB, Size2MiB, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::machine::layout::{self, PAGE_BYTES, PHYSICAL_WINDOW, physical_to_pointer};
use crate::machine::stack;

const CODE: Flags = Flags::PRESENT;
const CONSTANTS: Flags = Flags::PRESENT.union(Flags::NO_EXECUTE);
const DATA: Flags = CONSTANTS.union(Flags::WRITABLE);
const TABLE: Flags = Flags::PRESENT.union(Flags::WRITABLE);
const UNCACHED: Flags = DATA.union(Flags::NO_CACHE).union(Flags::WRITE_THROUGH);

static KERNEL_ROOT: Once<Frame> = Once::new();

/// The root table of a CPU that runs no process. Its entries never change after boot.
pub(crate) fn kernel_root() -> Frame {
    *KERNEL_ROOT.get().expect("paging is set up at boot")
}

/// Builds the page tables and switches to them. Returns `None` if `frames` runs out.
///
/// The firmware's tables and the text screen are used before there are direct mappings, so the window
/// also has the rest of the first 4 GiB, uncached. It leaves out `frame_buffer`, which gets another type.
///
/// # Safety
/// Only for the boot CPU, once. `frames` must give unused frames below 4 GiB.
pub(super) unsafe fn init(
    ram: impl Iterator<Item = Range<u64>>,
    frame_buffer: Range<u64>,
    frames: &mut impl FrameAllocator<Size4KiB>,
) -> Option<()> {
    let root = frames.allocate_frame()?;
    // SAFETY: the frame is unused, and the stub's tables map it.
    let mut tables = unsafe {
        physical_to_pointer::<PageTable>(root.start_address().as_u64()).write_bytes(0, 1);
        Tables::new(root, frames)
    };
    tables.map_image()?;
    for range in ram {
        tables.map_window(range, DATA)?;
    }
    let left_out = round_out(frame_buffer);
    tables.map_window(0..left_out.start.min(4 << 30), UNCACHED)?;
    tables.map_window(left_out.end..4 << 30, UNCACHED)?;
    // SAFETY: the new tables map the image and the window where the stub's did.
    unsafe { Cr3::write(root, Cr3Flags::empty()) };
    KERNEL_ROOT.call_once(|| root.into());
    Some(())
}

/// The physical address behind `address`, and the size of its page.
pub fn translate(address: u64) -> Option<(u64, u64)> {
    let address = VirtAddr::try_new(address).ok()?;
    let indices = [address.p4_index(), address.p3_index(), address.p2_index(), address.p1_index()];
    let mut next = Cr3::read().0.start_address().as_u64();
    for (index, shift) in indices.into_iter().zip([39, 30, 21, 12]) {
        // SAFETY: `next` is a page table, and so RAM. An entry is copied, as others may change it.
        let entry = unsafe {
            physical_to_pointer::<PageTableEntry>(next).add(index.into()).read_volatile()
        };
        next = entry.flags().contains(Flags::PRESENT).then(|| entry.addr().as_u64())?;
        if shift == 12 || entry.flags().contains(Flags::HUGE_PAGE) {
            return Some((next + address.as_u64() % (1 << shift), 1 << shift));
        }
    }
    None
}

struct Tables<'a, A> {
    mapper: OffsetPageTable<'static>,
    frames: &'a mut A,
}

impl<'a, A: FrameAllocator<Size4KiB>> Tables<'a, A> {
    /// # Safety
    /// `root` must be a root table, and whatever is mapped through this must be sound to map.
    unsafe fn new(root: PhysFrame, frames: &'a mut A) -> Self {
        let root = physical_to_pointer(root.start_address().as_u64());
        // SAFETY: the caller's promise; every table can be reached through the window.
        let mapper = unsafe { OffsetPageTable::new(&mut *root, VirtAddr::new(PHYSICAL_WINDOW)) };
        Self { mapper, frames }
    }

    /// Maps the image where it lies, and its 2 MiB pages of the window in small pages, so that code
    /// and constants cannot be written through the window either.
    fn map_image(&mut self) -> Option<()> {
        let image = layout::image();
        for page in round_out(image.clone()).step_by(PAGE_BYTES as usize) {
            let (own, alias) = match page {
                _ if layout::code().contains(&page) => (CODE, CONSTANTS),
                _ if layout::constants().contains(&page) => (CONSTANTS, CONSTANTS),
                _ => (DATA, DATA),
            };
            self.map::<Size4KiB>(PHYSICAL_WINDOW + page, page, alias)?;
            if image.contains(&page) && !stack::is_guard(0, page) {
                self.map::<Size4KiB>(page, page, own)?;
            }
        }
        Some(())
    }

    /// Adds what is still missing of `range` to the window, in the largest pages that fit.
    fn map_window(&mut self, range: Range<u64>, flags: Flags) -> Option<()> {
        const CPUID_1_GIB_PAGES: u32 = 1 << 26;
        let has_1_gib_pages = core::arch::x86_64::__cpuid(0x8000_0001).edx & CPUID_1_GIB_PAGES != 0;
        let Range { start: mut frame, end } = round_out(range);
        while frame < end {
            let page = PHYSICAL_WINDOW + frame;
            let whole_gib = frame.is_multiple_of(Size1GiB::SIZE) && end - frame >= Size1GiB::SIZE;
            // This fails where a part of the GiB is mapped already.
            if has_1_gib_pages && whole_gib && self.map::<Size1GiB>(page, frame, flags).is_some() {
                frame += Size1GiB::SIZE;
                continue;
            }
            if !self.is_mapped(page) {
                self.map::<Size2MiB>(page, frame, flags)?;
            }
            frame += Size2MiB::SIZE;
        }
        Some(())
    }

    fn is_mapped(&self, page: u64) -> bool {
        self.mapper.translate_addr(VirtAddr::new(page)).is_some()
    }

    fn map<S: PageSize>(&mut self, page: u64, frame: u64, flags: Flags) -> Option<()>
    where
        OffsetPageTable<'static>: Mapper<S>,
    {
        let page = Page::<S>::containing_address(VirtAddr::new(page));
        let frame = PhysFrame::containing_address(PhysAddr::new(frame));
        // SAFETY: promised to `new`.
        let mapped =
            unsafe { self.mapper.map_to_with_table_flags(page, frame, flags, TABLE, self.frames) };
        // No TLB holds an entry for a page that was not present.
        mapped.ok().map(|flush| flush.ignore())
    }
}

fn round_out(Range { start, end }: Range<u64>) -> Range<u64> {
    start - start % Size2MiB::SIZE..end.min(layout::MAX_PHYSICAL).next_multiple_of(Size2MiB::SIZE)
}
