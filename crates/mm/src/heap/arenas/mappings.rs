//! The heap's record of its direct mappings. The source makes them, with no lock of ours held.

use core::alloc::Layout;
use core::ops::Range;

use super::address_map::{MAX_NEW_TABLES, TablePages};
use super::{Arenas, Manager, Owner};
use crate::Platform;
use crate::heap::{PAGE_BYTES, Source, addresses, slice};

/// Pages set aside for the address map, so that entering a mapping cannot fail after it is made.
struct Spares<T: TablePages> {
    pages: [Option<usize>; MAX_NEW_TABLES],
    supply: T,
}

impl<T: TablePages> Spares<T> {
    fn new(mut supply: T) -> Option<Self> {
        let spares = Self { pages: core::array::from_fn(|_| supply.take_table()), supply };
        spares.pages.iter().all(Option::is_some).then_some(spares)
    }
}

impl<T: TablePages> TablePages for Spares<T> {
    fn take_table(&mut self) -> Option<usize> {
        self.pages.iter_mut().find_map(Option::take)
    }

    fn give_back_table(&mut self, page: usize) {
        self.supply.give_back_table(page);
    }
}

impl<T: TablePages> Drop for Spares<T> {
    fn drop(&mut self) {
        while let Some(page) = self.take_table() {
            self.give_back_table(page);
        }
    }
}

impl<P: Platform, S: Source> Arenas<P, S> {
    pub(in crate::heap) fn map(&self, layout: Layout) -> Option<usize> {
        let mapping = addresses(self.source.map(layout)?);
        if self.lock().enter_mapping(&mapping, &mut &*self).is_none() {
            // SAFETY: it was made just now, and nobody has seen it.
            unsafe { self.source.unmap(slice(mapping)) };
            return None;
        }
        Some(mapping.start)
    }

    /// The caller owns `old`, as the address map gave it.
    pub(in crate::heap) fn remap(&self, old: Range<usize>, layout: Layout) -> Option<usize> {
        let mut spares = Spares::new(self)?;
        // The old range must leave the map first: once it moves, another CPU may be given it.
        self.lock().remove_mapping(&old);
        // SAFETY: the source made this mapping, and its owner waits for us.
        let new = unsafe { self.source.remap(slice(old.clone()), layout) }.map(addresses);
        self.lock()
            .enter_mapping(new.as_ref().unwrap_or(&old), &mut spares)
            .expect("the spares suffice");
        new.map(|new| new.start)
    }

    /// The caller gives up `mapping`, as the address map gave it.
    pub(in crate::heap) fn unmap(&self, mapping: Range<usize>) {
        self.lock().remove_mapping(&mapping);
        // SAFETY: the source made this mapping, and its owner has freed it.
        unsafe { self.source.unmap(slice(mapping)) };
    }
}

impl<P: Platform, S: Source> Manager<'_, P, S> {
    fn enter_mapping(&mut self, mapping: &Range<usize>, pages: &mut impl TablePages) -> Option<()> {
        self.arenas.map.insert(
            mapping.start,
            PAGE_BYTES,
            Owner::Mapping { bytes: mapping.len() },
            pages,
        )?;
        self.directory.totals.mappings += 1;
        self.directory.totals.mapped_bytes += mapping.len();
        Some(())
    }

    fn remove_mapping(&mut self, mapping: &Range<usize>) {
        self.arenas.map.remove(mapping.start, PAGE_BYTES, &mut self.arenas);
        self.directory.totals.mappings -= 1;
        self.directory.totals.mapped_bytes -= mapping.len();
    }
}
