//! Four levels of 512 entries, as on x86-64, RISC-V's Sv48 and Arm with 4 KiB pages.

use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

use super::{DirectMappings, SLOT_BYTES};
use crate::{FRAME_BYTES, Frame, Platform};

pub(super) const ENTRIES: usize = 512;

/// What a page-table entry means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// Nothing is mapped. It is encoded as 0.
    Empty,
    /// The next level's table.
    Table(Frame),
    /// A writable 4 KiB page, in a last-level table.
    Page(Frame),
    /// A writable 2 MiB page, in the level above.
    HugePage(Frame),
    /// A 4 KiB page that is being copied or freed. Any access must fault.
    Moving(Frame),
}

/// The page-table format and the TLBs.
///
/// # Safety
///
/// `decode` undoes `encode`, the hardware reads each entry as its variant says, and the other methods
/// do what they say. None of them allocates.
pub unsafe trait Mmu: 'static {
    /// The calling CPU's top-level table. Each process may have its own, if the entries for the window are
    /// copied from the one that [`DirectMappings::new`] saw.
    fn root() -> Frame;

    /// The hardware's form of `entry`.
    fn encode(entry: Entry) -> u64;

    /// The meaning of `bits`, ignoring any that the hardware sets itself.
    fn decode(bits: u64, in_last_level: bool) -> Entry;

    /// Returns once no CPU has a stale translation for the window, of a page or of a table. It is
    /// called with interrupts masked, and must not wait for another CPU to unmask its own.
    fn flush_all_cpus();

    /// Takes the place of [`flush_all_cpus`](Self::flush_all_cpus) before a page table is freed. Override
    /// it if that lets halted CPUs flush when they wake: these may walk tables speculatively.
    fn flush_tables_on_all_cpus() {
        Self::flush_all_cpus();
    }

    /// Called after entries for `addresses` have become valid, and before those are used. x86 needs
    /// nothing here, Arm needs `dsb ishst` and `isb`, and RISC-V `sfence.vma`. Another CPU that faults
    /// all the same is told by [`DirectMappings::wait_for_move`] to try again.
    fn entries_became_valid(addresses: Range<usize>) {
        let _ = addresses;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Level {
    Leaf,
    /// Its entries are slots.
    Slots,
    Upper,
    Root,
}

impl Level {
    pub(super) fn below(self) -> Self {
        [Self::Leaf, Self::Slots, Self::Upper][self as usize - 1]
    }

    pub(super) fn entry_bytes(self) -> usize {
        FRAME_BYTES << (ENTRIES.ilog2() * self as u32)
    }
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
        M::decode(self.entry(address).load(Acquire), self.level == Level::Leaf)
    }

    pub(super) fn set(&self, address: usize, entry: Entry) {
        self.entry(address).store(M::encode(entry), Release);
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
        self.table(M::root(), Level::Root)
    }

    /// The table below the root, which every address in the window has for good.
    pub(super) fn upper_table(&self, address: usize) -> Table<M> {
        self.child(&self.root(), address).expect("every root table has the window's entries")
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
                None => Level::Upper,
                Some(slots) if slots.get(address) == Entry::Empty => Level::Slots,
                Some(slots) => return Some((address, slots.get(address))),
            };
            address = (address | (level.entry_bytes() - 1)).saturating_add(1);
        }
        None
    }
}
