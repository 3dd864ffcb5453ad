//! A word for each of some pages, which gives the size of the direct mapping that starts there.
//!
//! It is shaped like a page table over the low 48 bits, and its tables come and go with their entries.

use core::cell::Cell;

use super::address::{PAGE_BYTES, pointer};
use super::arenas::TablePages;

const ENTRIES: usize = PAGE_BYTES / size_of::<usize>();
/// The levels of tables, and so the most tables that one `set` adds.
pub(super) const LEVELS: usize = if usize::BITS > 32 { 4 } else { 2 };
/// The bits of an address that play a part.
pub(super) const KEY_MASK: usize = usize::MAX >> (usize::BITS - shift(LEVELS));

/// In the last level a value, and in the others the address of a table. 0 is neither.
type Entry = Cell<usize>;

pub(super) struct AddressMap {
    root: Entry,
}

impl AddressMap {
    pub(super) const fn new() -> Self {
        Self { root: Cell::new(0) }
    }

    /// The value for an address with the same key, or 0.
    pub(super) fn get(&self, address: usize) -> usize {
        let mut entry = &self.root;
        for level in (0..LEVELS).rev() {
            let Some(table) = self.table(entry) else { return 0 };
            entry = &table[slot(address, level)];
        }
        entry.get()
    }

    /// Sets the value for a page, or with 0 removes it. On failure nothing changes.
    pub(super) fn set(
        &mut self,
        address: usize,
        value: usize,
        pages: &dyn TablePages,
    ) -> Option<()> {
        // The entries that lead down, for pruning on the way back.
        let (mut path, mut level) = ([&self.root; LEVELS + 1], LEVELS);
        while level > 0
            && let Some(table) = self.table_or_new(path[level], pages)
        {
            level -= 1;
            path[level] = &table[slot(address, level)];
        }
        if level == 0 {
            path[0].set(value);
        }
        let is_set = level == 0;
        while (value == 0 || !is_set) && level < LEVELS {
            level += 1;
            if self.table(path[level])?.iter().any(|entry| entry.get() != 0) {
                break;
            }
            pages.give_back_table(path[level].take());
        }
        is_set.then_some(())
    }

    /// Offers each table to `relocate`, which gives where its contents are now.
    pub(super) fn move_tables(&mut self, relocate: &mut dyn FnMut(usize) -> usize) {
        self.move_below(&self.root, LEVELS, relocate);
    }

    fn move_below(&self, entry: &Entry, level: usize, relocate: &mut dyn FnMut(usize) -> usize) {
        if level == 0 || entry.get() == 0 {
            return;
        }
        entry.set(relocate(entry.get()));
        for entry in self.table(entry).into_iter().flatten() {
            self.move_below(entry, level - 1, relocate);
        }
    }

    fn table_or_new(&self, entry: &Entry, pages: &dyn TablePages) -> Option<&[Entry; ENTRIES]> {
        if entry.get() == 0 {
            entry.set(pages.take_table()?);
            // SAFETY: the page is ours, and zeros are empty entries.
            unsafe { pointer(entry.get()).write_bytes(0, PAGE_BYTES) };
        }
        self.table(entry)
    }

    /// For an entry above the last level.
    fn table(&self, entry: &Entry) -> Option<&[Entry; ENTRIES]> {
        // SAFETY: that page was made a table, and is not used once it has left its entry.
        (entry.get() != 0).then(|| unsafe { pointer(entry.get()).cast().as_ref() })
    }
}

const fn shift(level: usize) -> u32 {
    PAGE_BYTES.ilog2() + level as u32 * ENTRIES.ilog2()
}

fn slot(address: usize, level: usize) -> usize {
    (address >> shift(level)) % ENTRIES
}

#[cfg(test)]
mod tests {
    extern crate std;

    use core::cell::RefCell;
    use std::vec::Vec;

    use super::*;

    #[repr(align(4096))]
    #[derive(Clone)]
    struct Page(#[expect(dead_code)] [u8; PAGE_BYTES]);

    impl TablePages for RefCell<Vec<usize>> {
        fn take_table(&self) -> Option<usize> {
            self.borrow_mut().pop()
        }

        fn give_back_table(&self, page: usize) {
            self.borrow_mut().push(page);
        }
    }

    #[test]
    fn tables_come_and_go_with_their_entries_and_a_failure_keeps_none() {
        let mut memory = std::vec![Page([7; _]); LEVELS + 1];
        let pages: Vec<_> =
            memory.iter_mut().map(|page| (&raw mut *page).expose_provenance()).collect();
        let (pages, spares) = (RefCell::new(pages[2..].to_vec()), &pages[..2]);
        let (mut map, low, high) = (AddressMap::new(), 0x4000_3000, 0x4800_0000);
        assert_eq!(map.set(low, 2, &pages), None);
        assert_eq!((pages.borrow().len(), map.get(low)), (LEVELS - 1, 0));

        pages.borrow_mut().extend(spares);
        map.set(low, 2, &pages).unwrap();
        map.set(high, 4, &pages).unwrap();
        let addresses = [low - 1, low + 4095, low + 4096, high];
        assert_eq!(addresses.map(|address| map.get(address)), [0, 2, 0, 4]);
        map.set(low, 0, &pages).unwrap();
        assert_eq!((pages.borrow().len(), map.get(low), map.get(high)), (1, 0, 4));
        map.set(high, 0, &pages).unwrap();
        assert_eq!(pages.borrow().len(), LEVELS + 1);
    }
}
