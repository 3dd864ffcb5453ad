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

use super::backend::{Backend, Effort};
use super::{NotAllocated, PAGE_BYTES, Source};
use crate::cache::Pauses;
use crate::trace::CallSite;
use crate::{Lock, Platform};
use block::{Guarded, State};
use quarantine::Damage;

pub(super) type Site = CallSite;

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
        Some(Origin { address: start, size, site }) if !site.is_known() => {
            panic!(
                "{bug} at {address:#x}: the block has {size} bytes at {start:#x}; trace::set_call_sites would show who allocated it"
            )
        }
        Some(Origin { address: start, size, site }) => {
            panic!(
                "{bug} at {address:#x}: the block of {size} bytes at {start:#x} was allocated at {site}"
            )
        }
        None => panic!("{bug} at {address:#x}"),
    }
}

/// The blocks in quarantine take no more than this part of the heap, nor more than the bytes below.
const HEAP_SHARE: usize = 16;
const MAX_HELD_BYTES: usize = 4 << 20;

/// Stands between the heap's calls and its backend. There are no caches in checked mode.
pub(super) struct Checker<P> {
    pub(super) quarantine: Lock<Quarantine, P>,
    /// While a request is about to fail, nothing may enter the quarantine that it has emptied.
    last_attempts: Pauses,
}

impl<P: Platform> Checker<P> {
    pub(super) const fn new() -> Self {
        Self {
            quarantine: Lock::for_our_own_use("quarantine", Quarantine::new()),
            last_attempts: Pauses::new(),
        }
    }

    pub(super) fn allocate<S: Source>(
        &self,
        backend: &Backend<P, S>,
        layout: Layout,
        effort: Effort,
        site: &Site,
    ) -> Option<usize> {
        self.inspect_newest();
        let padded = block::padded(layout)?;
        let mut address = backend.allocate(padded, effort);
        if address.is_none() && effort == Effort::Utmost {
            let _pause = self.last_attempts.begin();
            self.flush(backend);
            address = backend.allocate(padded, effort);
        }
        guarded(backend, address?)?.stamp(0, layout.size(), *site);
        address
    }

    /// Taken as a call begins, since the slow path is deeper than a site reaches.
    #[inline(always)]
    pub(super) fn site(&self) -> Site {
        P::call_site()
    }

    pub(super) fn padded(&self, layout: Layout) -> Option<Layout> {
        block::padded(layout)
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.quarantine.lock().held_bytes
    }

    pub(super) fn free<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
        size: Option<usize>,
    ) -> Result<(), NotAllocated> {
        self.inspect_newest();
        let (block, origin) = self.verify(backend, address, size);
        let limit = (backend.store.lock().arenas.owned_bytes / HEAP_SHARE).min(MAX_HELD_BYTES);
        // A direct mapping needs no junk, since it goes back to the source.
        let is_mapping = backend.mapping_at(address).is_some();
        if !is_mapping {
            block.mark_freed(origin);
        }
        let mut quarantine = self.quarantine.lock();
        let is_held = !is_mapping && block.bytes() <= limit && !self.last_attempts.any();
        let held = is_held.then_some(block);
        let outcome = quarantine.admit(origin, held, limit, |old| release(backend, old));
        drop(quarantine);
        if held.is_none() {
            release(backend, address);
        }
        outcome.unwrap_or_else(Damage::report);
        Ok(())
    }

    /// # Safety
    ///
    /// If a block starts at `address`, the caller owns it.
    pub(super) unsafe fn resize<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
        old: Layout,
        new: Layout,
        effort: Effort,
    ) -> Option<usize> {
        let (_, origin) = self.verify(backend, address, Some(old.size()));
        let kept_bytes = old.size().min(new.size());
        // SAFETY: passed on from the caller.
        let address = unsafe { backend.resize(address, kept_bytes, block::padded(new)?, effort) }?;
        guarded(backend, address)?.stamp(kept_bytes, new.size(), origin.site);
        Some(address)
    }

    pub(super) fn usable_bytes<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
    ) -> Result<usize, NotAllocated> {
        match guarded(backend, address).ok_or(NotAllocated(address))?.read_trailer() {
            Some((State::Live, origin)) => Ok(origin.size),
            Some((State::Freed, _)) => Err(NotAllocated(address)),
            None => Ok(self.verify(backend, address, None).1.size),
        }
    }

    /// Empties the quarantine.
    pub(super) fn flush<S: Source>(&self, backend: &Backend<P, S>) {
        let outcome = self.quarantine.lock().shrink_to(0, 0, |address| release(backend, address));
        outcome.unwrap_or_else(Damage::report);
    }

    /// Catches the commonest write after free, to the block freed last, at the very next call.
    fn inspect_newest(&self) {
        let outcome = self.quarantine.lock().inspect_newest();
        outcome.unwrap_or_else(Damage::report);
    }

    /// Makes sure that a live, undamaged block of that size starts at `address`.
    fn verify<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
        size: Option<usize>,
    ) -> (Guarded, Origin) {
        let Some(block) = guarded(backend, address) else { self.report_no_block(backend, address) };
        let origin = match block.read_trailer() {
            Some((State::Live, origin)) => origin,
            Some((State::Freed, origin)) => {
                report(format_args!("double free"), address, Some(origin))
            }
            None => {
                report(format_args!("write past the end, over the block's trailer,"), address, None)
            }
        };
        if let Some(size) = size.filter(|&size| size != origin.size) {
            report(format_args!("wrong size {size}"), address, Some(origin));
        }
        if let Some(damaged) = block.damage_in_red_zone(origin.size) {
            report(format_args!("write past the end"), damaged, Some(origin));
        }
        (block, origin)
    }

    fn report_no_block<S: Source>(&self, backend: &Backend<P, S>, address: usize) -> ! {
        let mut state = backend.store.lock();
        let arena = state.arenas.arena_of(address);
        let start = arena.and_then(|arena| arena.start_of_block_around(address));
        drop(state);
        // Of a direct mapping, only the first page is known.
        let around = guarded(backend, start.unwrap_or(address / PAGE_BYTES * PAGE_BYTES));
        if let Some(block) = around.filter(|block| block.includes(address))
            && let Some((State::Live, origin)) = block.read_trailer()
        {
            report(format_args!("free of an interior pointer"), address, Some(origin));
        }
        let freed = self.quarantine.lock().remembered(address);
        match (freed, arena) {
            (Some(_), _) => report(format_args!("double free"), address, freed),
            (None, Some(_)) => report(
                format_args!("double free, or free of heap memory that was never allocated,"),
                address,
                None,
            ),
            (None, None) => report(format_args!("free of a foreign pointer"), address, None),
        }
    }
}

fn guarded<P: Platform, S: Source>(backend: &Backend<P, S>, address: usize) -> Option<Guarded> {
    Guarded::new(address..address + backend.granted_bytes(address)?)
}

/// Frees a block for good.
fn release<P: Platform, S: Source>(backend: &Backend<P, S>, address: usize) {
    backend.free(address).unwrap_or_else(|error| error.panic());
}
