//! Giving a page the frame that an access needs.
//!
//! A page gets its frame at the first touch. An entry is writable only while its frame is the process's own, or
//! in a shared region. Any other write faults too, and takes a copy unless it finds itself the last owner.

use cleave_mm::Frame;
use x86_64::structures::paging::PageTableFlags as Flags;

use super::backing::Backing;
use super::frames::{self, OutOfMemory};
use super::page_tables::Slot;
use super::regions::{Kind, Protection};
use crate::machine::layout::{PAGE_BYTES, physical_to_pointer};

#[derive(Clone, Copy)]
pub enum AccessError {
    Unmapped,
    Forbidden,
    /// The mapping goes on after the last page of its file or shared memory.
    PastEnd,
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
    /// Those that are a module's own frames.
    pub file_pages: u64,
}

/// An access to one page, which its region allows.
pub struct Fault<'a, 'f> {
    pub slot: Slot<'a, 'f>,
    pub counts: &'a mut FaultCounts,
    pub kind: &'a Kind<'f>,
    pub is_write: bool,
}

impl Fault<'_, '_> {
    #[inline]
    pub fn resolve(mut self) -> Result<Frame, AccessError> {
        match self.slot.flags() {
            Some(flags) if !self.is_write || flags.contains(Flags::WRITABLE) => {}
            Some(_) if self.slot.is_owner() => self.make_writable()?,
            _ => self.fill()?,
        }
        Ok(self.slot.frame())
    }

    #[inline]
    fn fill(&mut self) -> Result<(), AccessError> {
        let offset = self.slot.address().wrapping_sub(self.kind.origin);
        let (page, is_zeroed) = match &self.kind.backing {
            Backing::Zeros => (self.slot.new_page()?, true),
            Backing::Shared(memory) if offset >= memory.bytes => return Err(AccessError::PastEnd),
            Backing::Shared(memory) => memory.page(offset)?,
            Backing::File(file) => return self.fill_from(file.bytes, offset),
        };
        self.slot.put(page, flags_for(self.kind.protection));
        self.counts.zeroed_pages += u64::from(is_zeroed);
        Ok(())
    }

    /// A read borrows the module's own frame. But the last of those may go on with somebody else's bytes.
    fn fill_from(&mut self, file: &'static [u8], offset: u64) -> Result<(), AccessError> {
        let rest = file.get(offset as usize..).filter(|rest| !rest.is_empty());
        let (rest, flags) = (rest.ok_or(AccessError::PastEnd)?, flags_for(self.kind.protection));
        if let Some(whole) = rest.first_chunk()
            && !self.is_write
            && (whole.as_ptr() as u64).is_multiple_of(PAGE_BYTES)
        {
            self.slot.borrow(whole, flags);
            self.counts.file_pages += 1;
            return Ok(());
        }
        let (page, bytes) = (self.slot.new_page()?, rest.len().min(PAGE_BYTES as usize));
        // SAFETY: the frame is new, and has room for that many.
        unsafe { byte_at(page.frame(), 0).copy_from_nonoverlapping(rest.as_ptr(), bytes) };
        self.slot.take();
        self.slot.put(page, flags);
        self.counts.copied_pages += 1;
        Ok(())
    }

    /// Copy-on-write. The last owner of a frame keeps it.
    #[inline]
    fn make_writable(&mut self) -> Result<(), OutOfMemory> {
        let mut page = self.slot.take().expect("it owns a frame");
        let is_copy = if self.kind.is_shared { Ok(false) } else { frames::make_unique(&mut page) };
        let mut flags = flags_for(self.kind.protection);
        flags.set(Flags::WRITABLE, is_copy.is_ok());
        self.slot.put(page, flags);
        self.counts.copied_pages += u64::from(is_copy?);
        Ok(())
    }
}

pub fn flags_for(protection: Protection) -> Flags {
    let mut flags = Flags::USER_ACCESSIBLE;
    flags.set(Flags::PRESENT, !protection.is_empty());
    flags.set(Flags::WRITABLE, protection.contains(Protection::WRITE));
    flags.set(Flags::NO_EXECUTE, !protection.contains(Protection::EXECUTE));
    flags
}

/// Where the kernel finds `address`, whose page has that `frame`.
pub fn byte_at(frame: Frame, address: u64) -> *mut u8 {
    physical_to_pointer(frame.address().0 + address % PAGE_BYTES)
}
