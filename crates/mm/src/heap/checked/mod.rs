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

use super::address::{PAGE_BYTES, UNIT_BYTES};
use super::attempts::Placed;
use super::backend::Backend;
use super::errors::NotAllocated;
use super::policy::Policy;
use super::source::Source;
use crate::cache::{Pause, Pauses};
use crate::trace::CallSite;
use crate::{Lock, Platform};
use block::{Guarded, State};
use quarantine::Damage;

/// Where the call was made, and where its old block was allocated.
pub(super) type Site = [CallSite; 2];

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
    last_attempts: Pauses,
}

impl<P: Platform> Checker<P> {
    pub(super) const fn new() -> Self {
        Self {
            quarantine: Lock::for_our_own_use("quarantine", Quarantine::new()),
            last_attempts: Pauses::new(),
        }
    }

    /// Verifies the old block, if there is one. The site is taken as a call begins, since the slow path is
    /// deeper than a site reaches.
    #[inline(always)]
    pub(super) fn begin<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        old: Option<&(usize, Layout)>,
    ) -> Site {
        let site = P::call_site();
        self.inspect_newest();
        let Some(&(address, layout)) = old else { return [site; 2] };
        [site, self.verify(backend, address, Some(layout.size())).1.site]
    }

    /// Makes a block that the slow path has placed a live one of `size` bytes.
    pub(super) fn stamp<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        placed: Placed,
        kept_bytes: usize,
        size: usize,
        [site, old_site]: &Site,
    ) {
        let block = guarded(backend, placed.address).expect("it has been padded");
        block.stamp(kept_bytes, size, if placed.is_new { *site } else { *old_site });
    }

    pub(super) fn padded(&self, layout: Layout) -> Option<Layout> {
        block::padded(layout)
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.quarantine.lock().held_bytes
    }

    pub(super) fn free<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        address: usize,
        size: Option<usize>,
    ) -> Result<(), NotAllocated> {
        self.inspect_newest();
        let (block, origin) = self.verify(backend, address, size);
        let limit = (backend.store.lock().set.owned_bytes / HEAP_SHARE).min(MAX_HELD_BYTES);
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

    pub(super) fn usable_bytes<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        address: usize,
    ) -> Result<usize, NotAllocated> {
        match guarded(backend, address).ok_or(NotAllocated(address))?.read_trailer() {
            Some((State::Live, origin)) => Ok(origin.size),
            Some((State::Freed, _)) => Err(NotAllocated(address)),
            None => Ok(self.verify(backend, address, None).1.size),
        }
    }

    /// Empties the quarantine, and keeps it so until the result drops.
    pub(super) fn flush<S: Source, A: Policy>(&self, backend: &Backend<P, S, A>) -> Pause<'_> {
        let pause = self.last_attempts.begin();
        let outcome = self.quarantine.lock().shrink_to(0, 0, |address| release(backend, address));
        outcome.unwrap_or_else(Damage::report);
        pause
    }

    /// Catches the commonest write after free, to the block freed last, at the very next call.
    fn inspect_newest(&self) {
        let outcome = self.quarantine.lock().inspect_newest();
        outcome.unwrap_or_else(Damage::report);
    }

    /// Makes sure that a live, undamaged block of that size starts at `address`.
    fn verify<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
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

    fn report_no_block<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        address: usize,
    ) -> ! {
        let mut state = backend.store.lock();
        let arena = state.arenas().directory.arena_of(address);
        let start = arena.and_then(|arena| {
            let units = (arena.span().start..address + 1).step_by(UNIT_BYTES);
            units.rev().find(|&unit| arena.block_bytes(unit).is_some())
        });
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

fn guarded<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
    address: usize,
) -> Option<Guarded> {
    Guarded::new(address..address + backend.granted_bytes(address)?)
}

/// Frees a block for good.
fn release<P: Platform, S: Source, A: Policy>(backend: &Backend<P, S, A>, address: usize) {
    backend.free(address).unwrap_or_else(|error| error.panic());
}
