//! The screen before there is any allocator, so that it can show why there never was one.
//!
//! The text screen lies in the window. A frame buffer may lie anywhere, so it gets two page tables in the
//! kernel's image, and an address of its own until the direct mappings take it over.

use x86_64::instructions::tlb;
use x86_64::structures::paging::{PageTable, PageTableFlags as Flags};

use crate::console::{self, Display};
use crate::machine::layout::{EARLY_SCREEN, IMAGE_OFFSET, physical_to_pointer};
use crate::machine::page_walk::Table;

const LARGE_PAGE_BYTES: u64 = 2 << 20;
const TABLE: Flags = Flags::PRESENT.union(Flags::WRITABLE);
const UNCACHED_LARGE_PAGE: Flags =
    TABLE.union(Flags::HUGE_PAGE).union(Flags::NO_CACHE).union(Flags::WRITE_THROUGH);

static mut TABLES: [PageTable; 2] = [const { PageTable::new() }; _];

/// # Safety
/// Only for the boot CPU, once, on the stub's page tables.
pub unsafe fn attach(display: Display) {
    let memory = display.memory();
    if let Display::VgaText = display {
        // SAFETY: the window has the first MiB, before and after the stub's tables go.
        return unsafe { console::attach_screen(display, physical_to_pointer(memory.start)) };
    }
    let tables = &raw const TABLES as u64 - IMAGE_OFFSET;
    let offset = memory.start % LARGE_PAGE_BYTES;
    let frames = (memory.start - offset..memory.end).step_by(LARGE_PAGE_BYTES as usize);
    // SAFETY: the caller's promise, so nobody else has these tables. A display is smaller than the GiB that
    // they span, and nothing else lies in this part of the address space.
    unsafe {
        let root = Table::current();
        root.entry(EARLY_SCREEN).set(tables, TABLE);
        root.walk(EARLY_SCREEN, 2).set(tables + size_of::<PageTable>() as u64, TABLE);
        for (page, frame) in (EARLY_SCREEN..).step_by(LARGE_PAGE_BYTES as usize).zip(frames) {
            root.walk(page, 1).set(frame, UNCACHED_LARGE_PAGE);
        }
        console::attach_screen(display, (EARLY_SCREEN + offset) as *mut u8);
    }
}

/// Keeps the screen mapped under the root table that is about to replace the present one.
///
/// # Safety
/// Only the boot CPU runs, and it is not on `root` yet.
pub(super) unsafe fn carry_over_to(root: Table) {
    // SAFETY: the caller's promise.
    unsafe { root.entry(EARLY_SCREEN).copy_from(Table::current().entry(EARLY_SCREEN)) };
}

/// # Safety
/// Only for the boot CPU, before the others start, and once the console draws elsewhere.
pub(super) unsafe fn unmap() {
    // SAFETY: the caller's promise.
    unsafe { Table::current().entry(EARLY_SCREEN).set(0, Flags::empty()) };
    tlb::flush_all();
}
