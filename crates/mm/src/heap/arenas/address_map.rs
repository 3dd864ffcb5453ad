//! From an address to its arena or direct mapping, in at most four loads.
//!
//! It is shaped like a page table over the low 48 bits: an entry at any level is empty, a table, or
//! an owner, so a 1 GiB arena is one entry. Readers take no lock. Writers hold the manager's, and
//! free a table only when nothing lies under it, so no reader of a live block is inside.

use core::sync::atomic::{AtomicUsize, Ordering::Acquire, Ordering::Release};

use super::arena::ArenaRef;
use crate::heap::{PAGE_BYTES, pointer};

const ENTRIES: usize = PAGE_BYTES / size_of::<usize>();
const TOP_LEVEL: u32 = 3;
const KEY_LIMIT: usize = 1 << 48;
/// The most tables that one `insert` adds.
pub(super) const MAX_NEW_TABLES: usize = TOP_LEVEL as usize;

// An entry's kind is one bit, so that each step of the walk is one test.
const TABLE: usize = 1;
const ARENA: usize = 2;
const MAPPING: usize = 4;

#[derive(Clone, Copy)]
pub(in crate::heap) enum Owner {
    Arena(ArenaRef),
    /// Only a mapping's first page is entered.
    Mapping {
        bytes: usize,
    },
}

/// Pages for tables.
pub(super) trait TablePages {
    fn take_table(&mut self) -> Option<usize>;
    fn give_back_table(&mut self, page: usize);
}

pub(super) struct Table([AtomicUsize; ENTRIES]);

impl Table {
    pub(super) const fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; ENTRIES])
    }

    #[inline(always)]
    pub(super) fn get(&self, address: usize) -> Option<Owner> {
        let mut entry = self.0[slot(address, TOP_LEVEL)].load(Acquire);
        for level in (0..TOP_LEVEL).rev() {
            let Some(child) = self.child(entry) else { break };
            entry = child.0[slot(address, level)].load(Acquire);
        }
        // The top bits play no part in the walk, so a wild address could reach a real owner.
        owner(entry).filter(|owner| match owner {
            Owner::Arena(arena) => arena.span.contains(&address),
            Owner::Mapping { .. } => (entry ^ address) < KEY_LIMIT,
        })
    }

    /// Enters `bytes` at `address`, a power of two aligned to its size. On failure nothing changes.
    pub(super) fn insert(
        &self,
        address: usize,
        bytes: usize,
        owner: Owner,
        pages: &mut impl TablePages,
    ) -> Option<()> {
        let entry = match owner {
            Owner::Arena(arena) => arena.to_bits() | ARENA,
            Owner::Mapping { bytes } => address & !(KEY_LIMIT - 1) | bytes | MAPPING,
        };
        self.write(TOP_LEVEL, address, bytes, entry, pages)
    }

    pub(super) fn remove(&self, address: usize, bytes: usize, pages: &mut impl TablePages) {
        self.write(TOP_LEVEL, address, bytes, 0, pages).expect("only what was entered is removed");
    }

    fn write(
        &self,
        level: u32,
        address: usize,
        bytes: usize,
        entry: usize,
        pages: &mut impl TablePages,
    ) -> Option<()> {
        let first = slot(address, level);
        if bytes >> shift(level) != 0 {
            let slots = &self.0[first..first + (bytes >> shift(level))];
            let fits = entry == 0 || slots.iter().all(|slot| slot.load(Acquire) == 0);
            return fits.then(|| slots.iter().for_each(|slot| slot.store(entry, Release)));
        }
        let link = &self.0[first];
        if link.load(Acquire) == 0 {
            let page = pages.take_table()?;
            // SAFETY: the page is ours, and zeros are empty entries.
            unsafe { pointer(page).write_bytes(0, PAGE_BYTES) };
            link.store(page | TABLE, Release);
        }
        let page = link.load(Acquire) & !TABLE;
        let child = self.child(link.load(Acquire))?;
        let written = child.write(level - 1, address, bytes, entry, pages);
        if (entry == 0 || written.is_none()) && child.0.iter().all(|slot| slot.load(Acquire) == 0) {
            link.store(0, Release);
            pages.give_back_table(page);
        }
        written
    }

    /// The first owner at or after `key`, and the key at which to look for the next. Keys start at 0.
    pub(super) fn next_from(&self, key: usize) -> Option<(Owner, usize)> {
        let (owner, found) = self.search(TOP_LEVEL, Some(key).filter(|&key| key < KEY_LIMIT)?)?;
        let bytes = if let Owner::Arena(arena) = owner { arena.span.len() } else { PAGE_BYTES };
        Some((owner, found / bytes * bytes + bytes))
    }

    fn search(&self, level: u32, key: usize) -> Option<(Owner, usize)> {
        let base = key >> shift(level + 1) << shift(level + 1);
        (slot(key, level)..ENTRIES).find_map(|index| {
            let (entry, key) =
                (self.0[index].load(Acquire), key.max(base + (index << shift(level))));
            match self.child(entry) {
                Some(child) => child.search(level - 1, key),
                None => Some((owner(entry)?, key)),
            }
        })
    }

    #[inline]
    fn child(&self, entry: usize) -> Option<&Self> {
        // SAFETY: `write` made that page a table, and the module's rule keeps it while we are inside.
        (entry & TABLE != 0).then(|| unsafe { pointer(entry - TABLE).cast().as_ref() })
    }
}

#[inline]
fn owner(entry: usize) -> Option<Owner> {
    if entry & ARENA != 0 {
        // SAFETY: `insert` took the bits from an arena, which is removed from here before it goes.
        return Some(Owner::Arena(unsafe { ArenaRef::from_bits(entry - ARENA) }));
    }
    (entry & MAPPING != 0).then(|| Owner::Mapping { bytes: entry % KEY_LIMIT - MAPPING })
}

#[inline]
fn shift(level: u32) -> u32 {
    PAGE_BYTES.ilog2() + level * ENTRIES.ilog2()
}

#[inline]
fn slot(address: usize, level: u32) -> usize {
    (address >> shift(level)) % ENTRIES
}
