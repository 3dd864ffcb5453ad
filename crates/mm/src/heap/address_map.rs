//! A word for each of some pages, which gives the size of the direct mapping that starts there.
//!
//! It is shaped like a page table over the low 48 bits, and its tables come and go with their entries.

use core::cell::Cell;

use super::address::{PAGE_BYTES, pointer};
use super::arenas::TablePages;
use super::moving::{Mover, move_page};

const ENTRIES: usize = PAGE_BYTES / size_of::<usize>();
/// The levels of tables, and so the most tables that one `set` adds.
pub(super) const LEVELS: usize = if usize::BITS > 32 { 4 } else { 2 };
/// The bits of an address that play a part.
pub(super) const KEY_MASK: usize = usize::MAX >> (usize::BITS - shift(LEVELS));

/// In the last level a value, and in the others the address of a table. 0 is neither.
type Entry = Cell<usize>;

pub(super) struct AddressMap {
    pub(super) root: Entry,
}

impl AddressMap {
    /// The value for an address with the same key, or 0.
    pub(super) fn get(&self, address: usize) -> usize {
        let mut entry = &self.root;
        for level in (0..LEVELS).rev() {
            if entry.get() != 0 {
                entry = &table(entry)[slot(address, level)];
            }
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
        set_below(&self.root, LEVELS, address, value, pages)
    }

    pub(super) fn move_tables(&mut self, mover: &mut dyn Mover) {
        move_below(&self.root, LEVELS, mover);
    }
}

fn set_below(
    entry: &Entry,
    levels: usize,
    address: usize,
    value: usize,
    pages: &dyn TablePages,
) -> Option<()> {
    let Some(level) = levels.checked_sub(1) else {
        entry.set(value);
        return Some(());
    };
    if entry.get() == 0 {
        entry.set(pages.take_table()?);
        // SAFETY: the page is ours, and zeros are empty entries.
        unsafe { pointer(entry.get()).write_bytes(0, PAGE_BYTES) };
    }
    let below = &table(entry)[slot(address, level)];
    let outcome = set_below(below, level, address, value, pages);
    if below.get() == 0 && table(entry).iter().all(|entry| entry.get() == 0) {
        pages.give_back_table(entry.take());
    }
    outcome
}

fn move_below(entry: &Entry, levels: usize, mover: &mut dyn Mover) {
    if levels != 0 && entry.get() != 0 {
        // SAFETY: the entry is all that leads to the page, and the map is borrowed.
        unsafe { move_page(mover, entry.get(), |new| entry.set(new)) };
        for entry in table(entry) {
            move_below(entry, levels - 1, mover);
        }
    }
}

/// For an entry above the last level that is not empty.
fn table(entry: &Entry) -> &[Entry; ENTRIES] {
    // SAFETY: that page was made a table, and is not used once it has left its entry.
    unsafe { pointer(entry.get()).cast().as_ref() }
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
        let (mut map, low, high) = (AddressMap { root: Cell::new(0) }, 0x4000_3000, 0x4800_0000);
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
