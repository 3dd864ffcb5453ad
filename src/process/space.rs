//! A process's memory: the regions say what it may do, and the page tables what it has done so far.
//!
//! A page gets its frame at the first touch. An entry is writable only while its frame is the process's
//! own, or in a shared region. Any other write faults, and [`AddressSpace::touch`] then sees to that.

use core::ops::Range;

use cleave_mm::Frame;
use x86_64::structures::paging::PageTableFlags as Flags;

use super::frames::{self, Frames, OutOfMemory};
use super::page_tables::PageTables;
use super::regions::{Kind, Protection, Regions};
use crate::machine::layout::{PAGE_BYTES, physical_to_pointer};
use crate::memory;

pub enum AccessError {
    Unmapped,
    Forbidden,
    OutOfMemory,
}

impl From<OutOfMemory> for AccessError {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}

#[derive(Clone, Copy, Default)]
pub struct FaultCounts {
    pub zeroed_pages: u64,
    pub copied_pages: u64,
}

/// Each range that its methods take is whole pages that programs may use, and is not empty.
pub struct AddressSpace<'f> {
    pub regions: Regions,
    pub tables: PageTables<'f>,
    /// The stretch that `brk` moves the end of.
    pub data_segment: Range<u64>,
    pub counts: FaultCounts,
}

impl<'f> AddressSpace<'f> {
    pub fn new(frames: &'f Frames) -> Result<Self, OutOfMemory> {
        let (regions, counts) = Default::default();
        Ok(Self { regions, tables: PageTables::new(frames)?, data_segment: 0..0, counts })
    }

    /// Makes `access` to `address` succeed, if its region allows that. It gives the page's frame.
    pub fn touch(&mut self, address: u64, access: Protection) -> Result<Frame, AccessError> {
        let kind = self.regions.at(address).ok_or(AccessError::Unmapped)?.kind;
        if !kind.allows(access) {
            return Err(AccessError::Forbidden);
        }
        match self.tables.get(address) {
            None => Ok(self.add_zeroed_page(address, kind)?),
            Some((_, flags)) if access == Protection::WRITE && !flags.contains(Flags::WRITABLE) => {
                Ok(self.make_writable(address, kind)?)
            }
            Some((frame, _)) => Ok(frame),
        }
    }

    fn add_zeroed_page(&mut self, address: u64, kind: Kind) -> Result<Frame, OutOfMemory> {
        self.tables.prepare(address)?;
        let page = self.tables.frames.new_page()?;
        let frame = page.frame();
        self.tables.put(address, page, flags_for(kind.protection));
        self.counts.zeroed_pages += 1;
        Ok(frame)
    }

    /// Copy-on-write. The last owner of a frame keeps it.
    fn make_writable(&mut self, address: u64, kind: Kind) -> Result<Frame, OutOfMemory> {
        let mut page = self.tables.take(address).expect("it has a frame");
        let is_copy = if kind.is_shared { Ok(false) } else { frames::make_unique(&mut page) };
        let flags = if is_copy.is_ok() { flags_for(kind.protection) } else { read_only(kind) };
        let frame = page.frame();
        self.tables.put(address, page, flags);
        self.counts.copied_pages += u64::from(is_copy?);
        Ok(frame)
    }

    /// A copy that shares every frame, until either side writes.
    pub fn fork(&mut self) -> Result<Self, OutOfMemory> {
        let child = self.try_fork();
        if child.is_err() {
            self.unpopulate();
        }
        child
    }

    fn try_fork(&mut self) -> Result<Self, OutOfMemory> {
        let mut child = Self::new(self.tables.frames)?;
        (child.regions, child.data_segment) =
            (self.regions.try_clone()?, self.data_segment.clone());
        for region in child.regions.all() {
            if region.kind.is_shared {
                self.populate(region.pages.clone(), region.kind)?;
            }
            let mut rest = region.pages.clone();
            while let Some(address) = self.tables.next_resident(&mut rest) {
                child.tables.prepare(address)?;
                self.tables.set_flags(address, read_only(region.kind));
                let page = self.tables.share(address).expect("it has a frame");
                child.tables.put(address, page, read_only(region.kind));
            }
        }
        Ok(child)
    }

    /// Two processes can share only a page that has its frame.
    fn populate(&mut self, pages: Range<u64>, kind: Kind) -> Result<(), OutOfMemory> {
        if (pages.end - pages.start) / PAGE_BYTES > memory::map().usable_frames() as u64 {
            return Err(OutOfMemory);
        }
        for address in pages.step_by(PAGE_BYTES as usize) {
            if self.tables.get(address).is_none() {
                self.add_zeroed_page(address, kind)?;
            }
        }
        Ok(())
    }

    /// A shared page that is all zeros and has no other owner is as good as one that was never touched.
    fn unpopulate(&mut self) {
        for region in self.regions.all().iter().filter(|region| region.kind.is_shared) {
            let mut rest = region.pages.clone();
            while let Some(address) = self.tables.next_resident(&mut rest) {
                let page = self.tables.take(address).expect("it has a frame");
                let words = byte_at(page.frame(), 0).cast::<[u64; 512]>();
                // SAFETY: the frame is read only if it is ours alone.
                if page.is_unique() && unsafe { *words == [0; _] } {
                    frames::release(page);
                } else {
                    self.tables.put(address, page, read_only(region.kind));
                }
            }
        }
    }

    /// What ending the process would free, if it shared nothing.
    pub fn size_in_frames(&self) -> usize {
        self.tables.resident_frames + self.regions.heap_bytes() / PAGE_BYTES as usize
    }

    /// In place of whatever was there.
    pub fn map(&mut self, pages: Range<u64>, kind: Kind) -> Result<(), OutOfMemory> {
        self.regions.make_room(true)?;
        self.tables.clear(pages.clone());
        self.regions.set(pages, kind);
        Ok(())
    }

    pub fn unmap(&mut self, pages: Range<u64>) -> Result<(), OutOfMemory> {
        self.regions.make_room(self.regions.surrounds(&pages))?;
        self.regions.remove(&pages);
        self.tables.clear(pages);
        Ok(())
    }

    /// Pages that are not mapped stay so.
    pub fn protect(
        &mut self,
        mut pages: Range<u64>,
        protection: Protection,
    ) -> Result<(), OutOfMemory> {
        self.regions.make_room(
            [pages.start, pages.end].iter().any(|&end| self.regions.surrounds(&(end..end))),
        )?;
        while let Some((mut part, kind)) = self.next_part(&mut pages) {
            let kind = Kind { protection, ..kind };
            self.regions.set(part.clone(), kind);
            while let Some(address) = self.tables.next_resident(&mut part) {
                self.tables.set_flags(address, read_only(kind));
            }
        }
        Ok(())
    }

    /// Private pages read as zeros afterwards. Shared ones keep their bytes, as on Linux.
    pub fn discard(&mut self, mut pages: Range<u64>) {
        while let Some((part, kind)) = self.next_part(&mut pages) {
            if !kind.is_shared {
                self.tables.clear(part);
            }
        }
    }

    /// Cuts `pages` off after what the next region has of them, and gives that.
    fn next_part(&self, pages: &mut Range<u64>) -> Option<(Range<u64>, Kind)> {
        let region = self.regions.first_in(pages).filter(|_| !pages.is_empty())?;
        let part = pages.start.max(region.pages.start)..pages.end.min(region.pages.end);
        pages.start = part.end;
        Some((part, region.kind))
    }

    /// Moves the frames of `old` to the start of `new`, which is no shorter and is not mapped. It copies no page.
    pub fn relocate(
        &mut self,
        old: Range<u64>,
        new: Range<u64>,
        kind: Kind,
    ) -> Result<(), OutOfMemory> {
        self.regions.make_room(true)?;
        let target = |address| new.start + (address - old.start);
        let mut rest = old.clone();
        while let Some(address) = self.tables.next_resident(&mut rest) {
            if self.tables.prepare(target(address)).is_err() {
                self.tables.clear(new);
                return Err(OutOfMemory);
            }
        }
        let mut rest = old.clone();
        while let Some(address) = self.tables.next_resident(&mut rest) {
            let (_, flags) = self.tables.get(address).expect("it has a frame");
            let page = self.tables.take(address).expect("it has a frame");
            self.tables.put(target(address), page, flags);
        }
        self.regions.remove(&old);
        self.tables.clear(old);
        self.regions.set(new, kind);
        Ok(())
    }

    pub fn check_access(
        &self,
        address: u64,
        bytes: u64,
        access: Protection,
    ) -> Result<(), AccessError> {
        let end = address.checked_add(bytes).ok_or(AccessError::Unmapped)?;
        let is_allowed = self.regions.covers(address..end, |kind| kind.allows(access));
        if is_allowed { Ok(()) } else { Err(AccessError::Forbidden) }
    }

    /// The kernel never follows a program's pointer. It looks the frames up, so it cannot fault.
    pub fn read(&self, mut address: u64, mut buffer: &mut [u8]) -> Result<(), AccessError> {
        self.check_access(address, buffer.len() as u64, Protection::READ)?;
        while let Some(part) = buffer.split_off_mut(..in_page(address, buffer.len()))
            && !part.is_empty()
        {
            match self.tables.get(address) {
                // SAFETY: the part lies within the frame, which we own a share of.
                Some((frame, _)) => unsafe {
                    byte_at(frame, address).copy_to(part.as_mut_ptr(), part.len())
                },
                None => part.fill(0),
            }
            address += part.len() as u64;
        }
        Ok(())
    }

    pub fn write(&mut self, mut address: u64, mut bytes: &[u8]) -> Result<(), AccessError> {
        self.check_access(address, bytes.len() as u64, Protection::WRITE)?;
        while let Some(part) = bytes.split_off(..in_page(address, bytes.len()))
            && !part.is_empty()
        {
            let frame = self.touch(address, Protection::WRITE)?;
            // SAFETY: the part lies within the frame, which the process may write to.
            unsafe { byte_at(frame, address).copy_from(part.as_ptr(), part.len()) };
            address += part.len() as u64;
        }
        Ok(())
    }
}

fn flags_for(protection: Protection) -> Flags {
    let mut flags = Flags::USER_ACCESSIBLE;
    flags.set(Flags::PRESENT, !protection.is_empty());
    flags.set(Flags::WRITABLE, protection.contains(Protection::WRITE));
    flags.set(Flags::NO_EXECUTE, !protection.contains(Protection::EXECUTE));
    flags
}

fn read_only(kind: Kind) -> Flags {
    flags_for(kind.protection) - Flags::WRITABLE
}

/// How many of `bytes` from `address` on lie in its page.
fn in_page(address: u64, bytes: usize) -> usize {
    bytes.min((PAGE_BYTES - address % PAGE_BYTES) as usize)
}

fn byte_at(frame: Frame, address: u64) -> *mut u8 {
    physical_to_pointer(frame.address().0 + address % PAGE_BYTES)
}
