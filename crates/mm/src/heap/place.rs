//! What an address is to the heap, found in constant time.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::arenas::{ArenaRef, Owner, Tag};
use super::classes::Class;
use super::slab::{FOOTER_BYTES, MAX_BLOCKS, Slab};
use super::{BuddyAllocatorManager, PAGE_BYTES, Source};
use crate::Platform;

/// Where a block that starts at some address lives.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Slab {
        arena: ArenaRef,
        slab: Slab,
        class: Class,
    },
    /// A fine arena tells a block's size, and whether there is one, only under the manager's lock.
    Arena {
        arena: ArenaRef,
        bytes: Option<usize>,
    },
    Mapping {
        bytes: usize,
    },
}

impl Place {
    pub(super) fn arena(self) -> Option<ArenaRef> {
        match self {
            Self::Slab { arena, .. } | Self::Arena { arena, .. } => Some(arena),
            Self::Mapping { .. } => None,
        }
    }

    /// The class whose stack may take the block, if that is known without a lock.
    #[inline(always)]
    pub(super) fn class(self) -> Option<Class> {
        match self {
            Self::Slab { class, .. } => Some(class),
            Self::Arena { bytes, .. } => Class::holding(bytes?),
            Self::Mapping { .. } => None,
        }
    }
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// Gives `None` if no block can start at `address`. It takes no lock.
    #[inline(always)]
    pub(super) fn place_of(&self, address: usize) -> Option<Place> {
        let starts_page = address.is_multiple_of(PAGE_BYTES);
        let arena = match self.arenas.owner_of(address)? {
            Owner::Arena(arena) => arena,
            Owner::Mapping { bytes } => return starts_page.then_some(Place::Mapping { bytes }),
        };
        match arena.tag(address) {
            Some(Tag::Slab { class, pages_before, pages_after }) => {
                let memory = slab_around(address, pages_before, pages_after);
                let number = class.block_starting_at(address - memory.start)?;
                let is_block =
                    number < MAX_BLOCKS && address + class.bytes() <= memory.end - FOOTER_BYTES;
                is_block.then(|| Place::Slab { arena, slab: Slab::ending_at(memory.end), class })
            }
            Some(Tag::BlockStart { pages }) => starts_page
                .then_some(Place::Arena { arena, bytes: Some(pages as usize * PAGE_BYTES) }),
            Some(Tag::Nothing) => None,
            None => Some(Place::Arena { arena, bytes: None }),
        }
    }

    /// The size that was set aside for the block at `address`.
    #[inline]
    pub(super) fn granted_bytes(&self, address: usize) -> Option<usize> {
        match self.place_of(address)? {
            Place::Slab { class, .. } => Some(class.bytes()),
            Place::Arena { bytes: Some(bytes), .. } | Place::Mapping { bytes } => Some(bytes),
            Place::Arena { arena, bytes: None } => {
                Some(self.arenas.lock().block_at(arena, address)?.len())
            }
        }
    }
}

#[inline]
pub(super) fn slab_around(address: usize, pages_before: u8, pages_after: u8) -> Range<usize> {
    let page = address / PAGE_BYTES;
    (page - usize::from(pages_before)) * PAGE_BYTES
        ..(page + usize::from(pages_after) + 1) * PAGE_BYTES
}
