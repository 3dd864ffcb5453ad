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
use super::supply::{Mover, Supply, move_page};
use crate::{Lock, Platform};

/// A mapping that has shrunk to the size of a class may keep a whole huge page.
const MOST_CACHED_BYTES: usize = crate::Order::HUGE.bytes();

pub(super) struct Record {
    /// For each mapping's first page: its size, and the bits of its address that are no part of the key.
    map: AddressMap,
    pub(super) count: u32,
    pub(super) bytes: usize,
    /// Those that are short enough to have been freed into a cache.
    short: u32,
}

impl Record {
    /// No less than the mappings in caches hold, with their tables.
    pub(super) fn cached_bytes(&self) -> usize {
        (self.short as usize).saturating_mul(2 * MOST_CACHED_BYTES)
    }

    /// Enters `new` in place of `old`, which is empty or starts where it does. Either may be empty.
    fn replace(
        &mut self,
        old: &Range<usize>,
        new: &Range<usize>,
        pages: &dyn TablePages,
    ) -> Option<()> {
        let value = if new.is_empty() { 0 } else { new.start & !KEY_MASK | new.len() };
        self.map.set(old.start.max(new.start), value, pages)?;
        for (mapping, sign) in [(old, -1), (new, 1)] {
            if !mapping.is_empty() {
                self.count = self.count.wrapping_add_signed(sign);
                self.bytes =
                    self.bytes.wrapping_add_signed(sign as isize * mapping.len().cast_signed());
                self.short = self
                    .short
                    .wrapping_add_signed(sign * i32::from(mapping.len() <= MOST_CACHED_BYTES));
            }
        }
        Some(())
    }
}

pub(super) struct Mappings<P> {
    pub(super) record: Lock<Record, P>,
}

impl<P: Platform> Mappings<P> {
    pub(super) const fn new() -> Self {
        let record = Record { map: AddressMap::new(), count: 0, bytes: 0, short: 0 };
        Self { record: Lock::for_our_own_use("heap mappings", record) }
    }

    /// The mapping that starts at `address`, if one does.
    pub(super) fn starting_at(&self, address: usize) -> Option<Range<usize>> {
        let value = self.record.lock().map.get(address);
        let is_start = address.is_multiple_of(PAGE_BYTES) && value | KEY_MASK == address | KEY_MASK;
        (is_start && value != 0).then(|| address..address + (value & KEY_MASK))
    }

    /// Pages for the map that are taken first cannot land just behind a run of frames, where it would
    /// grow. But they may come out of the only run that there is, so a caller that is short takes them after.
    pub(super) fn map<S: Source>(
        &self,
        supply: &Supply<S>,
        layout: Layout,
        is_short: bool,
    ) -> Option<usize> {
        let spares =
            if S::TAKES_PARTS_BACK && !is_short { Some(Spares::new(supply)?) } else { None };
        let mapping = addresses(supply.source.map(in_whole_pages(layout)?)?);
        let pages: &dyn TablePages = if let Some(spares) = &spares { spares } else { supply };
        if self.enter(&mapping, pages).is_none() {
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
            self.record.lock().replace(&old, &addresses(new), supply);
            return Some(old.start);
        }
        // A vain try would put the map's tables back where compaction has just cleared them away.
        if supply.source.page_allocator().is_some_and(|pages| pages.is_run(old.start)) {
            return None;
        }
        let spares = Spares::new(supply)?;
        // The old range must leave the map first: once it moves, another CPU may be given it.
        self.remove(&old, supply);
        // SAFETY: as above.
        let new = unsafe { supply.source.remap(slice(old.clone()), layout) }.map(addresses);
        self.enter(new.as_ref().unwrap_or(&old), &spares).expect("the spares suffice");
        Some(new?.start)
    }

    /// The caller gives up `mapping`, as [`starting_at`](Self::starting_at) gave it.
    pub(super) fn unmap<S: Source>(&self, supply: &Supply<S>, mapping: Range<usize>) {
        self.remove(&mapping, supply);
        // SAFETY: the source made this mapping, and its owner has freed it.
        unsafe { supply.source.unmap(slice(mapping)) };
    }

    /// No mapping starts where this one does.
    pub(super) fn enter(&self, mapping: &Range<usize>, pages: &dyn TablePages) -> Option<()> {
        self.record.lock().replace(&(0..0), mapping, pages)
    }

    pub(super) fn remove(&self, mapping: &Range<usize>, pages: &dyn TablePages) {
        self.record.lock().replace(mapping, &(0..0), pages);
    }

    pub(super) fn move_tables(&self, mover: &mut dyn Mover) {
        self.record.lock().map.move_tables(&mut |page| move_page(mover, page));
    }
}

pub(super) fn in_whole_pages(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size().max(1).next_multiple_of(PAGE_BYTES), layout.align()).ok()
}

/// Pages set aside for the address map, so that entering a mapping cannot fail after it is made.
struct Spares<'a> {
    pages: [Cell<Option<usize>>; LEVELS],
    supply: &'a dyn TablePages,
}

impl<'a> Spares<'a> {
    fn new(supply: &'a dyn TablePages) -> Option<Self> {
        let spares =
            Self { pages: core::array::from_fn(|_| Cell::new(supply.take_table())), supply };
        spares.pages.iter().all(|page| page.get().is_some()).then_some(spares)
    }
}

impl TablePages for Spares<'_> {
    fn take_table(&self) -> Option<usize> {
        self.pages.iter().find_map(Cell::take)
    }

    fn give_back_table(&self, page: usize) {
        self.supply.give_back_table(page);
    }
}

impl Drop for Spares<'_> {
    fn drop(&mut self) {
        while let Some(page) = self.take_table() {
            self.give_back_table(page);
        }
    }
}
