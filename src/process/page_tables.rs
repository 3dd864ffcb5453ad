//! A process's page tables. Each last-level entry that is not 0 is one owner of its frame, present or not,
//! unless it has only [borrowed](BORROWED) that.
//!
//! The kernel is in them too, in the upper half, out of ring 3's reach.

use core::ops::Range;

use cleave_mm::{Frame, PhysAddr};
use x86_64::VirtAddr;
use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr3, Cr3Flags};
use x86_64::structures::paging::PageTableFlags as Flags;

use super::frames::{self, Frames, OutOfMemory, Page};
use crate::machine::layout::{MAX_PHYSICAL, PAGE_BYTES, PHYSICAL_WINDOW, PROGRAMS};
use crate::machine::page_walk::{Entry, ROOT_LEVEL, Table, end_of_entry, entry_bytes};
use crate::memory::paging;

const TABLE: Flags = Flags::PRESENT.union(Flags::WRITABLE).union(Flags::USER_ACCESSIBLE);
/// The frame is part of a module, and is never written or freed. The CPU ignores this bit.
const BORROWED: Flags = Flags::BIT_9;

/// Every address that its methods take lies in [`PROGRAMS`].
pub struct PageTables<'f> {
    pub frames: &'f Frames,
    root: Table,
    /// Pages and tables that it owns, alone or not.
    pub resident_frames: usize,
}

impl<'f> PageTables<'f> {
    pub fn new(frames: &'f Frames) -> Result<Self, OutOfMemory> {
        let roots = [frames::new_table()?, paging::kernel_root()];
        // SAFETY: ours is new and stays until we drop. The kernel's stays for good, and its entries never change.
        let [root, kernels] = roots.map(|root| unsafe { Table::root(root.address().0) });
        for address in (PHYSICAL_WINDOW..=u64::MAX).step_by(entry_bytes(ROOT_LEVEL) as usize) {
            // SAFETY: likewise.
            unsafe { root.entry(address).copy_from(kernels.entry(address)) };
        }
        Ok(Self { frames, root, resident_frames: 1 })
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
        self.root.frame()
    }

    /// The last-level entry for `address`, after making the tables that lead there.
    #[inline]
    pub fn slot(&mut self, address: u64) -> Result<Slot<'_, 'f>, OutOfMemory> {
        loop {
            let entry = self.walk(address);
            if entry.level() == 0 {
                return Ok(Slot { tables: self, entry, address });
            }
            // SAFETY: the entry was empty, and so is the new table.
            unsafe { entry.set(frames::new_table()?.address().0, TABLE) };
            self.resident_frames += 1;
        }
    }

    /// Cuts `pages` off after the first that has a frame, and gives that. It skips tables that are missing,
    /// so a vast range with few frames takes few steps.
    #[inline]
    pub fn next_resident(&mut self, pages: &mut Range<u64>) -> Option<Slot<'_, 'f>> {
        while pages.start < pages.end {
            let (address, entry) = (pages.start, self.walk(pages.start));
            pages.start = end_of_entry(address, entry.level());
            if !entry.is_unused() {
                return Some(Slot { tables: self, entry, address });
            }
        }
        None
    }

    /// Releases the frames of `pages`, and the tables that are then empty.
    pub fn clear(&mut self, pages: Range<u64>) {
        frames::note_peak();
        self.clear_in(self.root, pages);
    }

    fn clear_in(&mut self, table: Table, mut pages: Range<u64>) {
        while pages.start < pages.end {
            let (address, entry) = (pages.start, table.entry(pages.start));
            pages.start = end_of_entry(address, entry.level());
            if let Some(below) = entry.table() {
                self.clear_in(below, address..pages.start.min(pages.end));
                if below.is_empty(address) {
                    // SAFETY: no other CPU is on these tables, and the flush has this one forget those it has cached.
                    unsafe {
                        entry.set(0, Flags::empty());
                        tlb::flush(VirtAddr::new(address));
                        frames::free_table(below.frame());
                    }
                    self.resident_frames -= 1;
                }
            } else if !entry.is_unused()
                && let Some(page) = (Slot { tables: self, entry, address }).take()
            {
                frames::release(page);
            }
        }
    }

    /// The last-level entry for `address`, or else the empty one above it.
    #[inline(always)]
    fn walk(&self, address: u64) -> Entry {
        assert!(PROGRAMS.contains(&address));
        self.root.walk(address, 0)
    }
}

impl Drop for PageTables<'_> {
    fn drop(&mut self) {
        self.clear(PROGRAMS);
        // SAFETY: no CPU is on these tables any more.
        unsafe { frames::free_table(self.root()) };
    }
}

/// The last-level entry for one page.
pub struct Slot<'t, 'f> {
    tables: &'t mut PageTables<'f>,
    entry: Entry,
    address: u64,
}

impl<'f> Slot<'_, 'f> {
    pub fn address(&self) -> u64 {
        self.address
    }

    pub fn new_page(&self) -> Result<Page<'f>, OutOfMemory> {
        self.tables.frames.new_page()
    }

    /// It means something only if there are [flags](Self::flags).
    #[inline]
    pub fn frame(&self) -> Frame {
        Frame::containing(PhysAddr(self.entry.target()))
    }

    /// With `None`, the entry is empty.
    #[inline]
    pub fn flags(&self) -> Option<Flags> {
        (!self.entry.is_unused()).then(|| self.entry.flags())
    }

    #[inline]
    pub fn is_owner(&self) -> bool {
        self.flags().is_some_and(|flags| !flags.contains(BORROWED))
    }

    /// One more owner of the frame, if the entry is one.
    #[inline]
    pub fn share(&self) -> Option<Page<'f>> {
        // SAFETY: the entry is an owner, and stays.
        self.is_owner().then(|| unsafe { self.tables.frames.share(self.frame()) })
    }

    /// Empties the entry, and gives its owner if it was one.
    #[inline]
    pub fn take(&mut self) -> Option<Page<'f>> {
        // SAFETY: the entry is an owner, and is about to be one no more.
        let page = self.is_owner().then(|| unsafe { self.tables.frames.adopt(self.frame()) });
        self.tables.resident_frames -= usize::from(page.is_some());
        self.replace(0, Flags::empty());
        page
    }

    /// The entry must be empty.
    #[inline]
    pub fn put(&mut self, page: Page, flags: Flags) {
        assert!(self.entry.is_unused());
        // SAFETY: the entry becomes an owner. No TLB holds one that was empty.
        unsafe { self.entry.set(page.leak().address().0, flags - BORROWED) };
        self.tables.resident_frames += 1;
    }

    /// Likewise, for a whole frame of a module, which lies in the window.
    pub fn borrow(&mut self, page: &'static [u8; 4096], flags: Flags) {
        let frame = (page.as_ptr() as u64).wrapping_sub(PHYSICAL_WINDOW);
        assert!(self.entry.is_unused() && frame < MAX_PHYSICAL && frame.is_multiple_of(PAGE_BYTES));
        self.replace(frame, (flags - Flags::WRITABLE) | BORROWED);
    }

    /// The frame becomes read-only whatever the `flags`, so that its owners are counted at the next write.
    #[inline]
    pub fn protect(&mut self, flags: Flags) {
        assert!(!self.entry.is_unused());
        let borrowed = self.entry.flags() & BORROWED;
        self.replace(self.entry.target(), (flags - Flags::WRITABLE) | borrowed);
    }

    #[inline]
    fn replace(&mut self, target: u64, flags: Flags) {
        // SAFETY: each caller maps what the process may read, or nothing. No other CPU is on these tables.
        unsafe { self.entry.set(target, flags) };
        tlb::flush(VirtAddr::new_truncate(self.address));
    }
}
