//! The kernel's page tables, which all CPUs share. [`layout`] shows what they map.

use core::ops::Range;

use cleave_mm::{AreaFrameAllocator, Frame};
use spin::Once;
use x86_64::registers::control::{Cr3, Cr3Flags};
use x86_64::structures::paging::{PageTable, PageTableFlags as Flags};

use super::early_screen;
use crate::machine::layout::{
    self, IMAGE_OFFSET, PAGE_BYTES, PHYSICAL_WINDOW, physical_to_pointer,
};
pub use crate::machine::page_walk::translate;
use crate::machine::page_walk::{Table, end_of_entry, entry_bytes};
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
/// The window has `ram` cached, in pages that never reach past it: what lies there may have another type,
/// and a page of two types is undefined unless it is uncached (Intel SDM, volume 3, "Large Page Size
/// Considerations"). The firmware's tables and the text screen are used before there are direct mappings, so
/// the window also has `firmware` and the rest of the first 4 GiB, uncached. It leaves out `frame_buffer`,
/// which gets another type.
///
/// # Safety
/// Only for the boot CPU, once. `frames` must give unused frames below 4 GiB.
pub(super) unsafe fn init(
    ram: &[Range<u64>],
    firmware: impl Iterator<Item = Range<u64>>,
    frame_buffer: Range<u64>,
    mut frames: AreaFrameAllocator,
) -> Option<()> {
    // SAFETY: the table is new, and is never freed.
    let root = unsafe { Table::root(new_table(&mut frames)?) };
    let mut tables = Tables { root, frames };
    // SAFETY: the caller's promise, and the table is new.
    unsafe { early_screen::carry_over_to(root) };
    tables.map_image()?;
    for range in ram {
        tables.map_window(range.clone(), DATA)?;
    }
    let left_out = round_out(frame_buffer);
    tables.map_window(0..left_out.start.min(4 << 30), UNCACHED)?;
    tables.map_window(left_out.end..4 << 30, UNCACHED)?;
    for range in firmware {
        tables.map_window(range, UNCACHED)?;
    }
    let root = *KERNEL_ROOT.call_once(|| root.frame());
    // SAFETY: the new tables map the image and the window where the stub's did.
    unsafe { Cr3::write(root.into(), Cr3Flags::empty()) };
    Some(())
}

fn new_table(frames: &mut AreaFrameAllocator) -> Option<u64> {
    let address = frames.allocate_contiguous(1).ok()?.start().address().0;
    // SAFETY: as was promised to `init`, the frame is unused, and the stub's tables map it.
    unsafe { physical_to_pointer::<PageTable>(address).write_bytes(0, 1) };
    Some(address)
}

/// The tables while no CPU is on them yet.
struct Tables<'a> {
    root: Table,
    frames: AreaFrameAllocator<'a>,
}

impl Tables<'_> {
    /// Maps the image where it runs, and in the window, where code and constants cannot be written either.
    fn map_image(&mut self) -> Option<()> {
        for frame in layout::image().step_by(PAGE_BYTES as usize) {
            let page = IMAGE_OFFSET + frame;
            let (own, alias) = match page {
                _ if layout::code().contains(&page) => (CODE, CONSTANTS),
                _ if layout::constants().contains(&page) => (CONSTANTS, CONSTANTS),
                _ => (DATA, DATA),
            };
            self.map(PHYSICAL_WINDOW + frame, frame, 0, alias)?;
            if !stack::is_guard(0, page) {
                self.map(page, frame, 0, own)?;
            }
        }
        Some(())
    }

    /// Adds what is still missing of `range` to the window, in the largest pages that fit.
    fn map_window(&mut self, range: Range<u64>, flags: Flags) -> Option<()> {
        const CPUID_1_GIB_PAGES: u32 = 1 << 26;
        let has_1_gib_pages = core::arch::x86_64::__cpuid(0x8000_0001).edx & CPUID_1_GIB_PAGES != 0;
        let Range { mut start, end } = round_out(range);
        while start < end {
            let entry = self.root.walk(PHYSICAL_WINDOW + start, 0);
            let mut level = entry.level();
            if entry.is_unused() {
                level = level.min(if has_1_gib_pages { 2 } else { 1 });
                while start % entry_bytes(level) != 0 || end - start < entry_bytes(level) {
                    level -= 1;
                }
                self.map(PHYSICAL_WINDOW + start, start, level, flags)?;
            }
            start = end_of_entry(start, level);
        }
        Some(())
    }

    /// Nothing of the page is mapped yet.
    fn map(&mut self, page: u64, frame: u64, level: u32, flags: Flags) -> Option<()> {
        loop {
            let entry = self.root.walk(page, level);
            if entry.level() == level {
                // SAFETY: no CPU is on these tables.
                unsafe {
                    entry.set(frame, if level == 0 { flags } else { flags | Flags::HUGE_PAGE })
                };
                return Some(());
            }
            // SAFETY: likewise.
            unsafe { entry.set(new_table(&mut self.frames)?, TABLE) };
        }
    }
}

fn round_out(Range { start, end }: Range<u64>) -> Range<u64> {
    start - start % PAGE_BYTES..end.min(layout::MAX_PHYSICAL).next_multiple_of(PAGE_BYTES)
}
