//! Reading, writing and walking page tables.

use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

use super::{DirectMappings, Entry, Mmu, SLOT_BYTES};
use crate::{FRAME_BYTES, Frame, Platform};

pub(super) const ENTRIES: usize = 512;

/// A table's height above the last level.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Level(pub(super) u8);

impl Level {
    pub(super) const LEAF: Self = Self(0);
    /// Its entries are slots.
    pub(super) const SLOTS: Self = Self(1);
    /// With three levels, this is the root.
    pub(super) const UPPER: Self = Self(2);

    pub(super) fn below(self) -> Self {
        Self(self.0 - 1)
    }

    pub(super) fn entry_bytes(self) -> usize {
        FRAME_BYTES << (ENTRIES.ilog2() * u32::from(self.0))
    }

    fn end_of_entry(self, address: usize) -> usize {
        (address | (self.entry_bytes() - 1)).saturating_add(1)
    }
}

/// Cuts from `addresses` what one entry of `level` has of them.
pub(super) fn next_entry(addresses: &mut Range<usize>, level: Level) -> Option<Range<usize>> {
    let end = addresses.end.min(level.end_of_entry(addresses.start));
    (addresses.start < end).then(|| core::mem::replace(&mut addresses.start, end)..end)
}

pub(super) struct Table<M> {
    entries: &'static [AtomicU64; ENTRIES],
    pub(super) level: Level,
    mmu: PhantomData<fn() -> M>,
}

impl<M: Mmu> Table<M> {
    /// # Safety
    ///
    /// `frame` is a page table, is mapped at that offset, and stays so while the result is used.
    pub(super) unsafe fn at(frame: Frame, physical_offset: usize, level: Level) -> Self {
        // SAFETY: passed on from the caller.
        let entries = unsafe { &*frame.memory(physical_offset).cast() };
        Self { entries, level, mmu: PhantomData }
    }

    pub(super) fn get(&self, address: usize) -> Entry {
        M::decode(self.entry(address).load(Acquire), self.level == Level::LEAF)
    }

    pub(super) fn set(&self, address: usize, entry: Entry) {
        self.set_bits(address, M::encode(entry));
    }

    pub(super) fn set_bits(&self, address: usize, bits: u64) {
        self.entry(address).store(bits, Release);
    }

    pub(super) fn clear(&self) {
        self.entries.iter().for_each(|entry| entry.store(0, Release));
    }

    /// The frame of a 4 KiB page that is known to be there, moving or not.
    pub(super) fn frame_at(&self, address: usize) -> Frame {
        match self.get(address) {
            Entry::Page(frame) | Entry::Moving(frame) => frame,
            entry => unreachable!("{entry:?} in place of a page"),
        }
    }

    fn entry(&self, address: usize) -> &AtomicU64 {
        &self.entries[address / self.level.entry_bytes() % ENTRIES]
    }
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Callers pass a table that stays for good, or that the lock, their own mapping or a
    /// [`Reading`](crate::grace::Reading) keeps from being freed.
    pub(super) fn table(&self, frame: Frame, level: Level) -> Table<M> {
        // SAFETY: so it stays, and `new` was promised that it is mapped there.
        unsafe { Table::at(frame, self.physical_offset, level) }
    }

    pub(super) fn frame_memory(&self, frame: Frame) -> *mut u8 {
        frame.memory(self.physical_offset)
    }

    pub(super) fn root(&self) -> Table<M> {
        self.table(M::root(), self.root_level)
    }

    /// Every address in the window has this one for good.
    pub(super) fn upper_table(&self, address: usize) -> Table<M> {
        let mut table = self.root();
        while table.level != Level::UPPER {
            table = self.child(&table, address).expect("every root table has the window's entries");
        }
        table
    }

    pub(super) fn child(&self, table: &Table<M>, address: usize) -> Option<Table<M>> {
        match table.get(address) {
            Entry::Table(frame) => Some(self.table(frame, table.level.below())),
            _ => None,
        }
    }

    /// The page table of a slot, if it has one.
    pub(super) fn leaf(&self, address: usize) -> Option<Table<M>> {
        self.child(&self.child(&self.upper_table(address), address)?, address)
    }

    pub(super) fn slot_entry(&self, address: usize) -> Entry {
        self.child(&self.upper_table(address), address)
            .map_or(Entry::Empty, |slots| slots.get(address))
    }

    /// The entry that decides about `address`, at whichever level.
    pub(super) fn page_entry(&self, address: usize) -> Entry {
        if !self.window.contains(&address) {
            return Entry::Empty;
        }
        // A fault may come under a root that lacks the window.
        let mut table = self.root();
        loop {
            match table.get(address) {
                Entry::Table(frame) => table = self.table(frame, table.level.below()),
                entry => return entry,
            }
        }
    }

    /// The first slot from `address` on that maps something, and its entry. The lock must be held.
    pub(super) fn next_used_slot(&self, address: usize) -> Option<(usize, Entry)> {
        let mut address = address / SLOT_BYTES * SLOT_BYTES;
        while address < self.window.end {
            let level = match self.child(&self.upper_table(address), address) {
                None => Level::UPPER,
                Some(slots) if slots.get(address) == Entry::Empty => Level::SLOTS,
                Some(slots) => return Some((address, slots.get(address))),
            };
            address = level.end_of_entry(address);
        }
        None
    }
}
