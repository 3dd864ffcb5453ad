//! The calls that `checked/` guards, as they are without that feature.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::{BuddyAllocatorManager, NotAllocated, Source};
use crate::Platform;

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    #[inline]
    pub(super) fn obtain(&self, layout: Layout) -> Option<usize> {
        self.class_of(layout)
            .and_then(|class| self.caches.all.pop(class))
            .or_else(|| self.take(layout))
    }

    #[inline]
    pub(super) fn discard(
        &self,
        address: usize,
        layout: Option<Layout>,
    ) -> Result<(), NotAllocated> {
        let class = match layout {
            Some(layout) => self.class_of(layout),
            None => self.place_of(address).ok_or(NotAllocated(address))?.class(),
        };
        match class.and_then(|class| self.caches.fast_free.push(class, address)) {
            Some(()) => Ok(()),
            None => self.put(address, class),
        }
    }

    #[inline]
    pub(super) fn resize_in_place(
        &self,
        address: usize,
        old: Layout,
        new: Layout,
    ) -> Option<usize> {
        self.resize_without_copy(address, old, new)
    }

    pub(super) fn keep_oversized(
        &self,
        address: usize,
        _old: Layout,
        new: Layout,
    ) -> Option<usize> {
        self.can_stand_in(address, new).then_some(address)
    }

    #[inline]
    pub(super) fn usable_bytes(&self, address: usize) -> Result<usize, NotAllocated> {
        self.granted_bytes(address).ok_or(NotAllocated(address))
    }

    pub(super) fn empty_quarantine(&self) {}
}
