//! A process's page tables. Each last-level entry that is not 0 is one owner of its frame, present or not.
//!
//! The kernel is in them too, out of ring 3's reach: the upper half, and its image in the lowest 4 MiB.

use core::ops::Range;

use cleave_mm::Frame;
use x86_64::VirtAddr;
use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr3, Cr3Flags};
use x86_64::structures::paging::page_table::PageTableEntry;
use x86_64::structures::paging::{PageTable, PageTableFlags as Flags, PhysFrame};

use super::frames::{self, Frames, OutOfMemory, Page};
use crate::machine::layout::{PAGE_BYTES, PROGRAMS, physical_to_pointer};
use crate::memory::paging;

/// The last level is 0.
const ROOT_LEVEL: u32 = 3;
const TABLE: Flags = Flags::PRESENT.union(Flags::WRITABLE).union(Flags::USER_ACCESSIBLE);

/// Every address that its methods take lies in [`PROGRAMS`].
pub struct PageTables<'f> {
    pub frames: &'f Frames,
    root: Frame,
    /// Pages and tables, shared or not.
    pub resident_frames: usize,
}

impl<'f> PageTables<'f> {
    pub fn new(frames: &'f Frames) -> Result<Self, OutOfMemory> {
        let mut tables = Self { frames, root: frames::new_table()?, resident_frames: 1 };
        let (mut kernels, mut ours) = (paging::kernel_root(), tables.root);
        for index in 256..512 {
            table_at(ours)[index] = kernel_entry(kernels, index);
        }
        for _ in 0..2 {
            ours = tables.child_or_new(&mut table_at(ours)[0])?;
            kernels = frame_of(&kernel_entry(kernels, 0));
        }
        for index in 0..(PROGRAMS.start / entry_bytes(1)) as usize {
            table_at(ours)[index] = kernel_entry(kernels, index);
        }
        Ok(tables)
    }

    /// Runs `work` with this CPU on these tables.
    ///
    /// # Safety
    /// The tables outlast the call.
    pub unsafe fn while_in<R>(root: Frame, work: impl FnOnce() -> R) -> R {
        // SAFETY: the kernel is mapped alike under both roots.
        let switch_to = |root: Frame| unsafe { Cr3::write(root.into(), Cr3Flags::empty()) };
        switch_to(root);
        let result = work();
        switch_to(paging::kernel_root());
        result
    }

    pub fn root(&self) -> Frame {
        self.root
    }

    /// The frame behind `address`, and its flags.
    pub fn get(&self, address: u64) -> Option<(Frame, Flags)> {
        let (entry, _) = self.walk(address);
        (!entry.is_unused()).then(|| (frame_of(entry), entry.flags()))
    }

    /// One more owner of the frame behind `address`.
    pub fn share(&self, address: u64) -> Option<Page<'f>> {
        // SAFETY: the entry is an owner, and stays.
        Some(unsafe { self.frames.share(self.get(address)?.0) })
    }

    /// Empties the entry, and gives its owner. The tables stay.
    pub fn take(&mut self, address: u64) -> Option<Page<'f>> {
        let (entry, _) = self.walk(address);
        if entry.is_unused() {
            return None;
        }
        let frame = frame_of(entry);
        entry.set_unused();
        tlb::flush(VirtAddr::new(address));
        self.resident_frames -= 1;
        // SAFETY: the entry was an owner, and is one no more.
        Some(unsafe { self.frames.adopt(frame) })
    }

    /// Makes the tables that lead to `address`.
    pub fn prepare(&mut self, address: u64) -> Result<(), OutOfMemory> {
        while let (entry, 1..) = self.walk(address) {
            self.child_or_new(entry)?;
        }
        Ok(())
    }

    /// The entry must be prepared and empty.
    pub fn put(&mut self, address: u64, page: Page, flags: Flags) {
        let (entry, level) = self.walk(address);
        assert!(level == 0 && entry.is_unused());
        entry.set_frame(page.leak().into(), flags);
        self.resident_frames += 1;
    }

    /// Does nothing if there is no frame.
    pub fn set_flags(&mut self, address: u64, flags: Flags) {
        let (entry, _) = self.walk(address);
        if !entry.is_unused() {
            entry.set_flags(flags);
            tlb::flush(VirtAddr::new(address));
        }
    }

    /// Cuts `pages` off after the first that has a frame, and gives that. It skips tables that are missing,
    /// so a vast range with few frames takes few steps.
    pub fn next_resident(&self, pages: &mut Range<u64>) -> Option<u64> {
        while pages.start < pages.end {
            let (address, (entry, level)) = (pages.start, self.walk(pages.start));
            pages.start = end_of_entry(address, level);
            if !entry.is_unused() {
                return Some(address);
            }
        }
        None
    }

    /// Releases the frames of `pages`, and the tables that are then empty.
    pub fn clear(&mut self, pages: Range<u64>) {
        frames::note_peak();
        let mut rest = pages.clone();
        while let Some(address) = self.next_resident(&mut rest) {
            self.take(address).into_iter().for_each(frames::release);
        }
        self.prune(self.root, ROOT_LEVEL, pages);
    }

    fn prune(&mut self, table: Frame, level: u32, mut pages: Range<u64>) {
        while level != 0 && pages.start < pages.end {
            let part = pages.start..pages.end.min(end_of_entry(pages.start, level));
            pages.start = part.end;
            let entry = &mut table_at(table)[index_of(part.start, level)];
            if entry.is_unused() {
                continue;
            }
            let child = frame_of(entry);
            self.prune(child, level - 1, part.clone());
            if table_at(child).is_empty() {
                entry.set_unused();
                // This also makes the CPU forget the tables that it has cached.
                tlb::flush(VirtAddr::new(part.start));
                // SAFETY: nothing leads to it, and no other CPU is on these tables.
                unsafe { frames::free_table(child) };
                self.resident_frames -= 1;
            }
        }
    }

    /// The last-level entry for `address`, or else the empty one above it. Also gives its level.
    fn walk(&self, address: u64) -> (&'static mut PageTableEntry, u32) {
        assert!(PROGRAMS.contains(&address));
        let (mut table, mut level) = (self.root, ROOT_LEVEL);
        loop {
            let entry = &mut table_at(table)[index_of(address, level)];
            if level == 0 || entry.is_unused() {
                return (entry, level);
            }
            (table, level) = (frame_of(entry), level - 1);
        }
    }

    fn child_or_new(&mut self, entry: &mut PageTableEntry) -> Result<Frame, OutOfMemory> {
        if entry.is_unused() {
            entry.set_frame(frames::new_table()?.into(), TABLE);
            self.resident_frames += 1;
        }
        Ok(frame_of(entry))
    }
}

impl Drop for PageTables<'_> {
    fn drop(&mut self) {
        self.clear(PROGRAMS);
        // Up to three are left: those that lead to the kernel's image.
        let mut table = self.root;
        for _ in 0..self.resident_frames {
            let next = frame_of(&table_at(table)[0]);
            // SAFETY: no CPU is on these tables any more.
            unsafe { frames::free_table(table) };
            table = next;
        }
    }
}

/// The result must be used only briefly, by whoever has the `PageTables` that `frame` is part of.
fn table_at(frame: Frame) -> &'static mut PageTable {
    // SAFETY: the window maps it. Only that owner changes it, and no CPU runs the process meanwhile.
    unsafe { &mut *physical_to_pointer(frame.address().0) }
}

fn kernel_entry(table: Frame, index: usize) -> PageTableEntry {
    // SAFETY: the window maps it. It is copied, since CPUs set its accessed bit.
    unsafe { physical_to_pointer::<PageTableEntry>(table.address().0).add(index).read_volatile() }
}

fn frame_of(entry: &PageTableEntry) -> Frame {
    <PhysFrame>::containing_address(entry.addr()).into()
}

fn entry_bytes(level: u32) -> u64 {
    PAGE_BYTES << (9 * level)
}

/// Where the entry of `level` that has `address` ends.
fn end_of_entry(address: u64, level: u32) -> u64 {
    (address | (entry_bytes(level) - 1)) + 1
}

fn index_of(address: u64, level: u32) -> usize {
    (address / entry_bytes(level) % 512) as usize
}
