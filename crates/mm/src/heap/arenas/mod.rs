//! The arenas and their manager.
//!
//! An address finds its arena in the address map. A request finds one on the *shelves*, where each
//! arena stands by the size of its largest free block. The smallest adequate shelf is used, which
//! leaves the large arenas untouched for as long as it can.
//!
//! An arena that has given part of itself back keeps its span. If the source later offers memory in
//! that span, the arena regains it, so spans never overlap.

mod address_map;
mod arena;
mod blocks;
mod growth;
mod mappings;
mod survey;
mod watch;

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicU8, AtomicUsize};

pub(super) use address_map::Owner;
pub(super) use arena::{ArenaRef, Grain, Tag};
pub(super) use blocks::{Search, Want};
pub use growth::GrowError;
pub use survey::ArenaStats;

use super::Source;
use super::list::List;
use crate::trace::Level;
use crate::{Lock, LockGuard, LockStats, NodeId, Platform};

/// One for each power of two of bytes. Shelf 0 holds the full arenas.
const SHELVES: usize = 44;

pub(super) struct Arenas<P, S> {
    /// The first arena is kept out of the address map, which a small region could not afford.
    seed: AtomicUsize,
    trace_level: AtomicU8,
    /// Written under the lock; caches and slabs read it to scale themselves.
    owned_bytes: AtomicUsize,
    bookkeeping_bytes: AtomicUsize,
    pub(super) source: S,
    directory: Lock<Directory, P>,
    map: address_map::Table,
}

pub(super) struct Directory {
    pub(super) totals: Totals,
    /// The highest `used_bytes` since the last trim.
    peak_used_bytes: usize,
    next_id: u64,
    /// A region given in a `const`, which could not yet write its bookkeeping.
    pending_region: Option<PendingRegion>,
    racks: [[Rack; 2]; NodeId::LIMIT],
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Totals {
    pub(super) arenas: usize,
    /// In blocks and slabs.
    pub(super) used_bytes: usize,
    pub(super) mappings: usize,
    pub(super) mapped_bytes: usize,
}

struct PendingRegion(*mut [u8]);

// SAFETY: the region is the heap's, whichever CPU sets it up.
unsafe impl Send for PendingRegion {}

/// The arenas of one node and grain.
struct Rack {
    /// A bit for each shelf that is not empty.
    stocked: u64,
    shelves: [List<ArenaRef>; SHELVES],
}

impl Rack {
    #[inline]
    fn put(&mut self, arena: ArenaRef, shelf: u32) {
        arena.shelf.set(shelf);
        self.shelves[shelf as usize].push(arena);
        self.stocked |= 1 << shelf;
    }

    #[inline]
    fn take_down(&mut self, arena: ArenaRef) {
        let shelf = &mut self.shelves[arena.shelf.get() as usize];
        shelf.remove(arena);
        if shelf.first().is_none() {
            self.stocked &= !(1 << arena.shelf.get());
        }
    }
}

impl<P: Platform, S: Source> Arenas<P, S> {
    pub(super) const fn new(source: S, region: Option<*mut [u8]>) -> Self {
        let directory = Directory {
            totals: Totals { arenas: 0, used_bytes: 0, mappings: 0, mapped_bytes: 0 },
            peak_used_bytes: 0,
            next_id: 0,
            pending_region: match region {
                Some(region) => Some(PendingRegion(region)),
                None => None,
            },
            racks: [const { [const { Rack { stocked: 0, shelves: [List::EMPTY; _] } }; 2] }; _],
        };
        Self {
            seed: AtomicUsize::new(0),
            trace_level: AtomicU8::new(Level::Off as u8),
            owned_bytes: AtomicUsize::new(0),
            bookkeeping_bytes: AtomicUsize::new(0),
            source,
            directory: Lock::new("arenas", directory),
            map: address_map::Table::new(),
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> Manager<'_, P, S> {
        let mut manager = Manager { arenas: self, directory: self.directory.lock() };
        if manager.directory.pending_region.is_some() {
            manager.seed_pending_region();
        }
        manager
    }

    /// Needs no lock for an address in a block that the caller owns.
    #[inline(always)]
    pub(super) fn owner_of(&self, address: usize) -> Option<Owner> {
        match self.seed() {
            Some(seed) if seed.span.contains(&address) => Some(Owner::Arena(seed)),
            _ if !S::GROWS => None,
            _ => self.map.get(address),
        }
    }

    #[inline]
    fn seed(&self) -> Option<ArenaRef> {
        let bits = self.seed.load(Acquire);
        // SAFETY: the bits came from the seed arena, which never goes.
        (bits != 0).then(|| unsafe { ArenaRef::from_bits(bits) })
    }

    #[inline]
    pub(super) fn owned_bytes(&self) -> usize {
        self.owned_bytes.load(Relaxed)
    }

    pub(super) fn bookkeeping_bytes(&self) -> usize {
        self.bookkeeping_bytes.load(Relaxed)
    }

    #[inline]
    pub(super) fn traces(&self, level: Level) -> bool {
        self.trace_level.load(Relaxed) >= level as u8
    }

    pub(super) fn lock_stats(&self) -> LockStats {
        self.directory.stats()
    }

    /// # Safety
    ///
    /// The caller locked the manager and forgot the guard.
    pub(super) unsafe fn force_unlock(&self) {
        // SAFETY: passed on from the caller.
        unsafe { self.directory.force_unlock() };
    }
}

/// The arenas, with their lock held.
pub(super) struct Manager<'a, P: Platform, S> {
    arenas: &'a Arenas<P, S>,
    directory: LockGuard<'a, Directory, P>,
}

impl<P: Platform, S: Source> Manager<'_, P, S> {
    pub(super) fn totals(&self) -> Totals {
        self.directory.totals
    }

    #[inline]
    fn rack(&mut self, node: NodeId, grain: Grain) -> &mut Rack {
        &mut self.directory.racks[node.index()][grain as usize]
    }

    /// Moves an arena whose free blocks have changed to its right shelf.
    #[inline]
    fn reshelve(&mut self, arena: ArenaRef) {
        let shelf = right_shelf(arena);
        if shelf != arena.shelf.get() {
            let rack = self.rack(arena.node, arena.grain);
            rack.take_down(arena);
            rack.put(arena, shelf);
        }
    }
}

#[inline]
fn right_shelf(arena: ArenaRef) -> u32 {
    let largest_order = arena.state.borrow().buddy.free_orders().checked_ilog2();
    largest_order.map_or(0, |order| order + arena.grain.shift())
}

#[inline]
fn units_of(bytes: &Range<usize>, grain: Grain) -> Range<usize> {
    bytes.start >> grain.shift()..bytes.end >> grain.shift()
}

#[inline]
fn bytes_of(units: Range<usize>, grain: Grain) -> Range<usize> {
    units.start << grain.shift()..units.end << grain.shift()
}
