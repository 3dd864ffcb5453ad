//! Resizing a block without copying it.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::arenas::Grain;
use super::classes::MAX_CLASS_BYTES;
use super::place::Place;
use super::{BuddyAllocatorManager, PAGE_BYTES, Source};
use crate::Platform;

/// From this size, rounding up to pages wastes little enough that staying beats copying.
const LEAST_PAGE_ROUNDED_BYTES: usize = 16 << 10;

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// The block's address afterwards, which only a direct mapping changes.
    #[inline]
    pub(super) fn resize_without_copy(
        &self,
        address: usize,
        old: Layout,
        new: Layout,
    ) -> Option<usize> {
        let class = self.class_of(new);
        if class.is_some() && class == self.class_of(old) {
            return Some(address);
        }
        match self.place_of(address)? {
            Place::Slab { .. } => None,
            Place::Arena { arena, .. } => {
                // A block that would keep a page for a few bytes is better off in a slab.
                let suits_pages = class.is_none_or(|class| !class.uses_slabs())
                    || (old.size().max(new.size()) >= LEAST_PAGE_ROUNDED_BYTES
                        && new.size() >= PAGE_BYTES / 2);
                let want = self.want(new);
                let may_stay = (suits_pages || arena.grain == Grain::Fine)
                    && address.is_multiple_of(want.align)
                    && want.bytes <= S::MAPPING_THRESHOLD.max(old.size());
                may_stay
                    .then(|| self.arenas.lock().resize(arena, address, want.bytes))?
                    .map(|()| address)
            }
            Place::Mapping { .. } if new.size() <= MAX_CLASS_BYTES => None,
            Place::Mapping { bytes } => {
                let pages = self.want(new).in_whole_pages()?;
                if pages.size() == bytes {
                    Some(address)
                } else {
                    self.arenas.remap(address..address + bytes, pages)
                }
            }
        }
    }

    /// Whether a block can serve as the smaller `new` just as it is, when there is no room to move it.
    pub(super) fn can_stand_in(&self, address: usize, new: Layout) -> bool {
        let want = self.want(new);
        address.is_multiple_of(want.align)
            && self.granted_bytes(address).is_some_and(|bytes| bytes >= want.bytes)
    }
}
