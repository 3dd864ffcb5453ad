//! Checked mode: junk patterns, red zones and a quarantine, which name memory bugs with a panic.
//!
//! ```text
//!   | the caller's bytes | red zone, 16 bytes or more | trailer: size, call site, seal |
//! ```
//!
//! The trailer ends where the granted block ends, so the address alone finds it.

mod block;
mod quarantine;

use core::alloc::Layout;
use core::fmt;

pub(super) use quarantine::Quarantine;

use super::arenas::{Owner, Tag};
use super::place::{Place, slab_around};
use super::{BuddyAllocatorManager, NotAllocated, Source};
use crate::Platform;
use crate::trace::CallSite;
use block::{Guarded, State};

/// What is known of a block when something is wrong with it.
#[derive(Clone, Copy)]
struct Origin {
    address: usize,
    size: usize,
    site: CallSite,
}

/// Panics with the name of a bug, its address, and where the block was allocated if that is known.
#[cold]
fn report(bug: fmt::Arguments<'_>, address: usize, origin: Option<Origin>) -> ! {
    match origin {
        Some(Origin { address: start, size, site }) => {
            panic!(
                "{bug} at {address:#x}: the block of {size} bytes at {start:#x} was allocated at {site}"
            )
        }
        None => panic!("{bug} at {address:#x}"),
    }
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    pub(super) fn obtain(&self, layout: Layout) -> Option<usize> {
        self.check_newest_in_quarantine();
        let address = self.take(block::padded(layout)?)?;
        self.guarded(address)?.stamp(0, layout.size(), P::call_site());
        Some(address)
    }

    pub(super) fn discard(
        &self,
        address: usize,
        layout: Option<Layout>,
    ) -> Result<(), NotAllocated> {
        self.check_newest_in_quarantine();
        let (block, origin) = self.verify(address, layout);
        self.quarantine(block, origin);
        Ok(())
    }

    pub(super) fn resize_in_place(
        &self,
        address: usize,
        old: Layout,
        new: Layout,
    ) -> Option<usize> {
        self.restamp(address, old, new, |old, new| self.resize_without_copy(address, old, new))
    }

    pub(super) fn keep_oversized(&self, address: usize, old: Layout, new: Layout) -> Option<usize> {
        self.restamp(address, old, new, |_, new| self.can_stand_in(address, new).then_some(address))
    }

    pub(super) fn usable_bytes(&self, address: usize) -> Result<usize, NotAllocated> {
        match self.guarded(address).and_then(Guarded::read_trailer) {
            Some((State::Live, origin)) => Ok(origin.size),
            Some((State::Freed, _)) => Err(NotAllocated(address)),
            None if self.guarded(address).is_none() => Err(NotAllocated(address)),
            None => Ok(self.verify(address, None).1.size),
        }
    }

    fn restamp(
        &self,
        address: usize,
        old: Layout,
        new: Layout,
        resize: impl FnOnce(Layout, Layout) -> Option<usize>,
    ) -> Option<usize> {
        let (_, origin) = self.verify(address, Some(old));
        let address = resize(block::padded(old)?, block::padded(new)?)?;
        self.guarded(address)?.stamp(old.size().min(new.size()), new.size(), origin.site);
        Some(address)
    }

    fn guarded(&self, address: usize) -> Option<Guarded> {
        Guarded::new(address..address + self.granted_bytes(address)?)
    }

    /// Makes sure that a live, undamaged block of the size in `layout` starts at `address`.
    fn verify(&self, address: usize, layout: Option<Layout>) -> (Guarded, Origin) {
        let Some(block) = self.guarded(address) else { self.report_no_block(address) };
        let origin = match block.read_trailer() {
            Some((State::Live, origin)) => origin,
            Some((State::Freed, origin)) => {
                report(format_args!("double free"), address, Some(origin))
            }
            None => {
                report(format_args!("write past the end, over the block's trailer,"), address, None)
            }
        };
        if let Some(size) = layout.map(|layout| layout.size()).filter(|&size| size != origin.size) {
            report(format_args!("wrong size {size}"), address, Some(origin));
        }
        if let Some(damaged) = block.damage_in_red_zone(origin.size) {
            report(format_args!("write past the end"), damaged, Some(origin));
        }
        (block, origin)
    }

    fn report_no_block(&self, address: usize) -> ! {
        let owner = self.arenas.owner_of(address);
        let start = owner.and_then(|owner| self.start_of_block_around(owner, address));
        if let Some((State::Live, origin)) =
            start.and_then(|start| self.guarded(start)?.read_trailer())
        {
            report(format_args!("free of an interior pointer"), address, Some(origin));
        }
        let freed = self.quarantine.lock().remembered(address);
        match (freed, owner) {
            (Some(_), _) => report(format_args!("double free"), address, freed),
            (None, Some(_)) => report(
                format_args!("double free, or free of heap memory that was never allocated,"),
                address,
                None,
            ),
            (None, None) => report(format_args!("free of a foreign pointer"), address, None),
        }
    }

    fn start_of_block_around(&self, owner: Owner, address: usize) -> Option<usize> {
        let Owner::Arena(arena) = owner else {
            return Some(address / super::PAGE_BYTES * super::PAGE_BYTES);
        };
        match arena.tag(address) {
            Some(Tag::Slab { class, pages_before, pages_after }) => Some(
                address
                    - (address - slab_around(address, pages_before, pages_after).start)
                        % class.bytes(),
            ),
            _ => self.arenas.lock().piece_around(arena, address).map(|piece| piece.start),
        }
    }

    /// Frees a block for good.
    fn release(&self, address: usize, through_cache: bool) {
        let class = self.place_of(address).and_then(Place::class).filter(|_| through_cache);
        self.put(address, class).unwrap_or_else(|error| error.panic());
    }
}
