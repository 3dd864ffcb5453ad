//! Four levels of 512 entries, as on x86-64, RISC-V's Sv48 and Arm with 4 KiB pages.

use core::marker::PhantomData;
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
    /// A 4 KiB page that compaction is copying. Any access must fault.
    Moving(Frame),
}

/// The page-table format and the TLBs.
///
/// # Safety
///
/// `decode` undoes `encode`, the hardware reads each entry as its variant says, and
/// `flush_all_cpus` does what it says.
pub unsafe trait Mmu: 'static {
    /// The top-level table that all CPUs use.
    fn root() -> Frame;

    /// The hardware's form of `entry`.
    fn encode(entry: Entry) -> u64;

    /// The meaning of `bits`, ignoring any that the hardware sets itself.
    fn decode(bits: u64, in_last_level: bool) -> Entry;

    /// Returns once no CPU has a stale translation for the window, of a page or of a table. It is
    /// called with interrupts masked, and must not wait for another CPU to unmask its own.
    fn flush_all_cpus();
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
    pub(super) fn get(&self, address: usize) -> Entry {
        M::decode(self.entry(address).load(Acquire), self.level == Level::Leaf)
    }

    pub(super) fn set(&self, address: usize, entry: Entry) {
        self.entry(address).store(M::encode(entry), Release);
    }

    pub(super) fn clear(&self) {
        self.entries.iter().for_each(|entry| entry.store(0, Release));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.iter().all(|entry| entry.load(Acquire) == 0)
    }

    /// The 4 KiB pages of a leaf, each with its offset in the slot.
    pub(super) fn pages(&self) -> impl Iterator<Item = (usize, Frame)> {
        (0..SLOT_BYTES).step_by(FRAME_BYTES).filter_map(|offset| match self.get(offset) {
            Entry::Page(frame) => Some((offset, frame)),
            _ => None,
        })
    }

    fn entry(&self, address: usize) -> &AtomicU64 {
        &self.entries[address / self.level.entry_bytes() % ENTRIES]
    }
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Callers pass the root, or a table that the lock or their own mapping keeps from being freed.
    pub(super) fn table(&self, frame: Frame, level: Level) -> Table<M> {
        // SAFETY: so the frame is a page table, and `new` was promised that it is mapped there.
        let entries = unsafe { &*self.frame_memory(frame).cast() };
        Table { entries, level, mmu: PhantomData }
    }

    pub(super) fn frame_memory(&self, frame: Frame) -> *mut u8 {
        core::ptr::with_exposed_provenance_mut(
            self.physical_offset.wrapping_add(frame.0 * FRAME_BYTES),
        )
    }

    pub(super) fn root(&self) -> Table<M> {
        self.table(M::root(), Level::Root)
    }

    pub(super) fn child(&self, table: &Table<M>, address: usize) -> Option<Table<M>> {
        match table.get(address) {
            Entry::Table(frame) => Some(self.table(frame, table.level.below())),
            _ => None,
        }
    }

    /// The lowest table on the way to a slot's entry, and how many are missing below it.
    pub(super) fn deepest_table(&self, address: usize) -> (Table<M>, usize) {
        let mut table = self.root();
        while table.level != Level::Slots
            && let Some(child) = self.child(&table, address)
        {
            table = child;
        }
        let missing = table.level as usize - Level::Slots as usize;
        (table, missing)
    }

    /// The entry of a slot that the caller owns. The tables above an empty one may go at any time,
    /// so it takes the lock.
    pub(super) fn slot_entry(&self, address: usize) -> Entry {
        let _slots = self.slots.lock();
        self.deepest_table(address).0.get(address)
    }

    /// The entry that decides about `address`, at whichever level.
    pub(super) fn page_entry(&self, address: usize) -> Entry {
        if !self.window.contains(&address) {
            return Entry::Empty;
        }
        let (table, _) = self.deepest_table(address);
        self.child(&table, address).unwrap_or(table).get(address)
    }

    /// Every slot that maps something, with its address. The lock must be held.
    pub(super) fn used_slots(&self) -> impl Iterator<Item = (usize, Entry)> {
        let mut next = self.window.start;
        core::iter::from_fn(move || {
            while next < self.window.end {
                let (address, (table, _)) = (next, self.deepest_table(next));
                next = (address | (table.level.entry_bytes() - 1)).saturating_add(1);
                if table.get(address) != Entry::Empty {
                    return Some((address, table.get(address)));
                }
            }
            None
        })
    }
}
