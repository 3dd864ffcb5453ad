//! The kernel's one walk through page tables: its own, the boot stub's and each process's.
//!
//! A table of level 0 maps pages, and the root has level 3. Entries are read and written one at a time, and never
//! borrowed, since CPUs set bits in them.

use cleave_mm::{Frame, PhysAddr};
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::PageTableFlags as Flags;

use super::layout::{PAGE_BYTES, physical_to_pointer};

pub const ROOT_LEVEL: u32 = 3;
const ENTRIES: u64 = 512;
const ADDRESS_BITS: u64 = 0x000f_ffff_ffff_f000;

#[derive(Clone, Copy)]
pub struct Table {
    /// Physical.
    address: u64,
    level: u32,
}

impl Table {
    /// # Safety
    /// A root table lies at the physical `address`. It and the tables below it stay while they are used through this.
    pub unsafe fn root(address: u64) -> Self {
        Self { address, level: ROOT_LEVEL }
    }

    /// # Safety
    /// As for [`root`](Self::root).
    pub unsafe fn current() -> Self {
        Self { address: Cr3::read().0.start_address().as_u64(), level: ROOT_LEVEL }
    }

    pub fn frame(self) -> Frame {
        Frame::containing(PhysAddr(self.address))
    }

    /// This table's entry for the virtual `address`.
    #[inline]
    pub fn entry(self, address: u64) -> Entry {
        let index = address / entry_bytes(self.level) % ENTRIES;
        Entry { place: physical_to_pointer(self.address + 8 * index), level: self.level }
    }

    /// The entry of `level` for `address`, or the one above it at which the way ends.
    #[inline(always)]
    pub fn walk(self, address: u64, level: u32) -> Entry {
        // From a constant level, the loop unrolls.
        assert!(self.level == ROOT_LEVEL, "a walk starts at the root");
        let mut entry = self.entry(address);
        for _ in level..ROOT_LEVEL {
            let Some(table) = entry.table() else { break };
            entry = table.entry(address);
        }
        entry
    }

    /// It looks from the entry for `address` on, since that is where the next in use tends to be.
    pub fn is_empty(self, address: u64) -> bool {
        (0..ENTRIES).all(|step| self.entry(address + step * entry_bytes(self.level)).is_unused())
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    place: *mut u64,
    level: u32,
}

impl Entry {
    #[inline]
    pub fn level(self) -> u32 {
        self.level
    }

    #[inline]
    fn bits(self) -> u64 {
        // SAFETY: promised to `Table::root`, and the window maps every table.
        unsafe { self.place.read_volatile() }
    }

    #[inline]
    pub fn is_unused(self) -> bool {
        self.bits() == 0
    }

    /// The physical address of its page or table.
    #[inline]
    pub fn target(self) -> u64 {
        self.bits() & ADDRESS_BITS
    }

    #[inline]
    pub fn flags(self) -> Flags {
        Flags::from_bits_retain(self.bits() & !ADDRESS_BITS)
    }

    /// The table that it leads to, if it leads to one.
    #[inline]
    pub fn table(self) -> Option<Table> {
        let bits = self.bits();
        let kind = bits & (Flags::PRESENT | Flags::HUGE_PAGE).bits();
        let is_table = self.level != 0 && kind == Flags::PRESENT.bits();
        is_table.then(|| Table { address: bits & ADDRESS_BITS, level: self.level - 1 })
    }

    /// # Safety
    /// Nobody else changes the entry, what it then maps is sound to map, and the caller sees to the TLBs.
    #[inline]
    pub unsafe fn set(self, target: u64, flags: Flags) {
        // SAFETY: as in `bits`, and the caller's promise.
        unsafe { self.place.write_volatile(target | flags.bits()) };
    }

    /// # Safety
    /// As for [`set`](Self::set).
    pub unsafe fn copy_from(self, other: Self) {
        // SAFETY: the caller's promise.
        unsafe { self.set(other.target(), other.flags()) };
    }
}

/// How much an entry of `level` maps.
#[inline]
pub fn entry_bytes(level: u32) -> u64 {
    PAGE_BYTES << (ENTRIES.ilog2() * level)
}

/// Where the entry of `level` that has `address` ends.
#[inline]
pub fn end_of_entry(address: u64, level: u32) -> u64 {
    (address | (entry_bytes(level) - 1)) + 1
}

/// The physical address behind `address` on the calling CPU, and the size of its page.
pub fn translate(address: u64) -> Option<(u64, u64)> {
    x86_64::VirtAddr::try_new(address).ok()?;
    // SAFETY: the CPU is on these tables, and a table is freed only after every CPU has answered a flush.
    let entry = unsafe { Table::current() }.walk(address, 0);
    let bytes = entry_bytes(entry.level);
    entry.flags().contains(Flags::PRESENT).then(|| (entry.target() + address % bytes, bytes))
}
