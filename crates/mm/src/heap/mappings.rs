//! The heap's record of its direct mappings: blocks with pages of their own, outside every arena.
//!
//! The source makes them without the heap's lock or ours, since it may trim the heap to do so.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;

use super::address::{PAGE_BYTES, addresses, slice};
use super::address_map::{AddressMap, KEY_MASK, LEVELS};
use super::arenas::TablePages;
use super::source::Source;
use super::supply::Supply;
use crate::{Lock, Platform};

pub(super) struct Record {
    /// For each mapping's first page: its size, and the bits of its address that are no part of the key.
    pub(super) map: AddressMap,
    pub(super) count: usize,
    pub(super) bytes: usize,
}

pub(super) struct Mappings<P> {
    pub(super) record: Lock<Record, P>,
}

impl<P: Platform> Mappings<P> {
    pub(super) const fn new() -> Self {
        let map = AddressMap { root: Cell::new(0) };
        let record = Record { map, count: 0, bytes: 0 };
        Self { record: Lock::for_our_own_use("heap mappings", record) }
    }

    /// The mapping that starts at `address`, a multiple of a page, if one does.
    pub(super) fn starting_at(&self, address: usize) -> Option<Range<usize>> {
        let value = self.record.lock().map.get(address);
        (value != 0 && value | KEY_MASK == address | KEY_MASK)
            .then(|| address..address + (value & KEY_MASK))
    }

    pub(super) fn map<S: Source>(&self, supply: &Supply<S>, layout: Layout) -> Option<usize> {
        let mapping = addresses(supply.source.map(in_whole_pages(layout)?)?);
        if self.replace(&(0..0), &mapping, supply).is_none() {
            // SAFETY: it was made just now, and nobody has seen it.
            unsafe { supply.source.unmap(slice(mapping)) };
            return None;
        }
        Some(mapping.start)
    }

    /// The caller owns `old`, as [`starting_at`](Self::starting_at) gave it.
    pub(super) fn remap<S: Source>(
        &self,
        supply: &Supply<S>,
        old: Range<usize>,
        layout: Layout,
    ) -> Option<usize> {
        let layout = in_whole_pages(layout)?;
        if layout.size() == old.len() {
            return Some(old.start);
        }
        // SAFETY: the source made this mapping, and its owner waits for us.
        if let Some(new) = unsafe { supply.source.resize_in_place(slice(old.clone()), layout) } {
            self.replace(&old, &addresses(new), supply);
            return Some(old.start);
        }
        // A vain try would put the map's tables back where compaction has just cleared them away.
        if supply.source.page_allocator().is_some_and(|pages| pages.is_run(old.start)) {
            return None;
        }
        let reserved = ReservedTables::new(supply)?;
        // The old range must leave the map first: once it moves, another CPU may be given it.
        self.replace(&old, &(0..0), supply);
        // SAFETY: as above.
        let new = unsafe { supply.source.remap(slice(old.clone()), layout) }.map(addresses);
        self.replace(&(0..0), new.as_ref().unwrap_or(&old), &reserved).expect("the tables suffice");
        Some(new?.start)
    }

    /// The caller gives up `mapping`, as [`starting_at`](Self::starting_at) gave it.
    pub(super) fn unmap<S: Source>(&self, supply: &Supply<S>, mapping: Range<usize>) {
        self.replace(&mapping, &(0..0), supply);
        // SAFETY: the source made this mapping, and its owner has freed it.
        unsafe { supply.source.unmap(slice(mapping)) };
    }

    /// Records `new` in place of `old`. Either may be `0..0`. Only a new start can fail, and then nothing changes.
    pub(super) fn replace(
        &self,
        old: &Range<usize>,
        new: &Range<usize>,
        pages: &dyn TablePages,
    ) -> Option<()> {
        let mut record = self.record.lock();
        if !new.is_empty() {
            record.map.set(new.start, new.start & !KEY_MASK | new.len(), pages)?;
        }
        if !old.is_empty() && old.start != new.start {
            record.map.set(old.start, 0, pages);
        }
        record.count = record.count + usize::from(!new.is_empty()) - usize::from(!old.is_empty());
        record.bytes = record.bytes - old.len() + new.len();
        Some(())
    }
}

fn in_whole_pages(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size().max(1).next_multiple_of(PAGE_BYTES), layout.align()).ok()
}

/// Pages set aside for the address map, so that recording a mapping cannot fail once it has moved.
struct ReservedTables<'a> {
    pages: [Cell<Option<usize>>; LEVELS],
    supply: &'a dyn TablePages,
}

impl<'a> ReservedTables<'a> {
    fn new(supply: &'a dyn TablePages) -> Option<Self> {
        let reserved =
            Self { pages: core::array::from_fn(|_| Cell::new(supply.take_table())), supply };
        reserved.pages.iter().all(|page| page.get().is_some()).then_some(reserved)
    }
}

impl TablePages for ReservedTables<'_> {
    fn take_table(&self) -> Option<usize> {
        self.pages.iter().find_map(Cell::take)
    }

    fn give_back_table(&self, page: usize) {
        self.supply.give_back_table(page);
    }
}

impl Drop for ReservedTables<'_> {
    fn drop(&mut self) {
        while let Some(page) = self.take_table() {
            self.give_back_table(page);
        }
    }
}
