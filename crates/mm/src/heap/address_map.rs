//! From an address to a word about it, without a lock, in at most five loads.
//!
//! It is shaped like a page table over the low 48 bits: an entry at any level is empty, a table, or a
//! value, so a 1 GiB arena is one entry. Writers hold the heap's lock, and a table that they unlink
//! goes back to the source only once its [readers](crate::grace) have left.

use core::sync::atomic::{AtomicUsize, Ordering::Acquire, Ordering::Release};

use super::{PAGE_BYTES, pointer};

const ENTRIES: usize = PAGE_BYTES / size_of::<usize>();
/// The levels of tables, and so the most tables that one `insert` adds.
pub(super) const LEVELS: usize = if usize::BITS > 32 { 4 } else { 2 };
/// The bits of an address that play a part.
pub(super) const KEY_MASK: usize = usize::MAX >> (usize::BITS - shift(LEVELS));
/// Marks an entry that leads to a table. Values are even.
const TABLE: usize = 1;

type Table = [AtomicUsize; ENTRIES];

/// Pages for tables.
pub(super) trait TablePages {
    fn take_table(&mut self) -> Option<usize>;
    fn give_back_table(&mut self, page: usize);
}

pub(super) struct AddressMap {
    root: AtomicUsize,
    /// Without that, it is safe to look for any address at any time.
    frees_tables: bool,
}

impl AddressMap {
    pub(super) const fn new(frees_tables: bool) -> Self {
        Self { root: AtomicUsize::new(0), frees_tables }
    }

    /// The value for an address with the same key, or 0.
    #[inline(always)]
    pub(super) fn get(&self, address: usize) -> usize {
        let mut entry = self.root.load(Acquire);
        for level in (0..LEVELS).rev() {
            let Some(table) = self.table(entry) else { break };
            entry = table[slot(address, level)].load(Acquire);
        }
        entry
    }

    /// Enters `bytes` at `address`, a power of two aligned to its size, in place of any value there.
    /// On failure no entry changes. A `value` of 0 is no entry.
    pub(super) fn insert(
        &self,
        address: usize,
        bytes: usize,
        value: usize,
        pages: &mut impl TablePages,
    ) -> Option<()> {
        // The links that lead down, for pruning on the way back.
        let mut links = [&self.root; LEVELS];
        let (mut level, mut is_written) = (LEVELS - 1, false);
        while let Some(table) = self.table_or_new(links[level], pages) {
            let slots = &table[slot(address, level)..];
            if bytes >> shift(level) != 0 {
                slots[..bytes >> shift(level)].iter().for_each(|slot| slot.store(value, Release));
                is_written = true;
                break;
            }
            level -= 1;
            links[level] = &slots[0];
        }
        if self.frees_tables && (value == 0 || !is_written) {
            self.prune(&links[level..], pages);
        }
        is_written.then_some(())
    }

    pub(super) fn remove(&self, address: usize, bytes: usize, pages: &mut impl TablePages) {
        self.insert(address, bytes, 0, pages).expect("only what was entered is removed");
    }

    fn prune(&self, links: &[&AtomicUsize], pages: &mut impl TablePages) {
        for link in links {
            let Some(table) = self.table(link.load(Acquire)) else { continue };
            if table.iter().any(|slot| slot.load(Acquire) != 0) {
                return;
            }
            pages.give_back_table(link.swap(0, Release) - TABLE);
        }
    }

    fn table_or_new(&self, link: &AtomicUsize, pages: &mut impl TablePages) -> Option<&Table> {
        if link.load(Acquire) == 0 {
            let page = pages.take_table()?;
            // SAFETY: the page is ours, and zeros are empty entries.
            unsafe { pointer(page).write_bytes(0, PAGE_BYTES) };
            link.store(page | TABLE, Release);
        }
        self.table(link.load(Acquire))
    }

    #[inline(always)]
    fn table(&self, entry: usize) -> Option<&Table> {
        // SAFETY: that page was made a table, and the module's rule keeps it while we are inside.
        (entry & TABLE != 0).then(|| unsafe { pointer(entry - TABLE).cast().as_ref() })
    }
}

#[inline(always)]
const fn shift(level: usize) -> u32 {
    PAGE_BYTES.ilog2() + level as u32 * ENTRIES.ilog2()
}

#[inline(always)]
fn slot(address: usize, level: usize) -> usize {
    (address >> shift(level)) % ENTRIES
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    #[repr(align(4096))]
    #[derive(Clone)]
    struct Page(#[expect(dead_code)] [u8; PAGE_BYTES]);

    impl TablePages for Vec<usize> {
        fn take_table(&mut self) -> Option<usize> {
            self.pop()
        }

        fn give_back_table(&mut self, page: usize) {
            self.push(page);
        }
    }

    #[test]
    fn tables_come_and_go_with_their_entries_and_a_failure_keeps_none() {
        let mut memory = std::vec![Page([7; _]); LEVELS];
        let mut pages: Vec<_> =
            memory.iter_mut().map(|page| (&raw mut *page).expose_provenance()).collect();
        let (map, small, large) = (AddressMap::new(true), 0x4000_3000, 0x4800_0000);
        let last = pages.pop().unwrap();
        assert_eq!(map.insert(small, PAGE_BYTES, 2, &mut pages), None);
        assert_eq!((pages.len(), map.get(small)), (LEVELS - 1, 0));

        pages.push(last);
        map.insert(small, PAGE_BYTES, 2, &mut pages).unwrap();
        map.insert(large, 16 << 20, 4, &mut pages).unwrap();
        let addresses = [small - 1, small + 4095, small + 4096, large, large + (16 << 20) - 1];
        assert_eq!(addresses.map(|address| map.get(address)), [0, 2, 0, 4, 4]);
        map.remove(small, PAGE_BYTES, &mut pages);
        assert_eq!((pages.len(), map.get(small), map.get(large)), (1, 0, 4));
        map.remove(large, 16 << 20, &mut pages);
        assert_eq!(pages.len(), LEVELS);
    }
}
