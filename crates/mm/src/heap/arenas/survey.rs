//! Listing the arenas, and checking their invariants.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{ArenaRef, Arenas, Manager, Owner, Totals, right_shelf, units_of};
use crate::corruption::{Corruption, ensure};
use crate::heap::Source;
use crate::heap::classes::Class;
use crate::{NodeId, Platform};

/// One arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaStats {
    /// Its number in traces. Arenas are numbered as they are added.
    pub id: u64,
    /// The node of its memory.
    pub node: NodeId,
    /// Its first address.
    pub address: usize,
    /// The size of its span.
    pub bytes: usize,
    /// The part of that which it has not given back.
    pub owned_bytes: usize,
    /// The part of that which is in blocks and slabs.
    pub used_bytes: usize,
    /// Its smallest block: 16 bytes, or 4 KiB where slabs take the small sizes.
    pub unit_bytes: usize,
    /// Its largest free block, or 0.
    pub largest_free_bytes: usize,
}

impl<P: Platform, S: Source> Arenas<P, S> {
    /// The seed, then the others by address. No lock is held between items.
    pub(in crate::heap) fn stats(&self) -> impl Iterator<Item = ArenaStats> {
        let seed = {
            let manager = self.lock();
            self.seed().map(|seed| manager.describe(seed))
        };
        let mut key = 0;
        seed.into_iter().chain(core::iter::from_fn(move || {
            let manager = self.lock();
            let arena = manager.owners(&mut key).find_map(arena_of)?;
            Some(manager.describe(arena))
        }))
    }
}

fn arena_of(owner: Owner) -> Option<ArenaRef> {
    if let Owner::Arena(arena) = owner { Some(arena) } else { None }
}

impl<P: Platform, S: Source> Manager<'_, P, S> {
    pub(super) fn all(&self) -> impl Iterator<Item = ArenaRef> {
        self.arenas.seed().into_iter().chain(self.owners(0).filter_map(arena_of))
    }

    /// The address map's entries from `key` on, which follows along.
    fn owners(&self, mut key: impl core::borrow::BorrowMut<usize>) -> impl Iterator<Item = Owner> {
        core::iter::from_fn(move || {
            let owner;
            (owner, *key.borrow_mut()) = self.arenas.map.next_from(*key.borrow())?;
            Some(owner)
        })
    }

    fn describe(&self, arena: ArenaRef) -> ArenaStats {
        let state = arena.state.borrow();
        ArenaStats {
            id: arena.id,
            node: arena.node,
            address: arena.span.start,
            bytes: arena.span.len(),
            owned_bytes: state.owned_bytes,
            used_bytes: state.used_bytes,
            unit_bytes: 1 << arena.grain.shift(),
            largest_free_bytes: 1 << arena.shelf.get() & !1,
        }
    }

    /// The block or slab that contains `address`. It scans the arena.
    #[cfg(feature = "checked")]
    pub(in crate::heap) fn piece_around(
        &self,
        arena: ArenaRef,
        address: usize,
    ) -> Option<Range<usize>> {
        arena
            .pieces(&arena.state.borrow())
            .map(|(piece, _)| piece)
            .find(|piece| piece.contains(&address))
    }

    /// Checks the arenas, and shows each slab to `check_slab`.
    pub(in crate::heap) fn check(
        &self,
        mut check_slab: impl FnMut(Range<usize>, Class) -> Result<(), Corruption>,
    ) -> Result<(), Corruption> {
        let (mut found, mut owned_bytes) = (Totals::default(), 0);
        for arena in self.all() {
            check_arena(arena, &mut check_slab)?;
            let state = arena.state.borrow();
            found.arenas += 1;
            found.used_bytes += state.used_bytes;
            owned_bytes += state.owned_bytes;
        }
        for owner in self.owners(0) {
            if let Owner::Mapping { bytes } = owner {
                found.mappings += 1;
                found.mapped_bytes += bytes;
            }
        }
        ensure(
            found == self.totals() && owned_bytes == self.arenas.owned_bytes(),
            "the heap's totals add up",
            0,
        )?;

        let mut shelved = 0;
        for rack in self.directory.racks.iter().flatten() {
            for (shelf, arenas) in (0..).zip(&rack.shelves) {
                ensure(
                    arenas.first().is_some() == (rack.stocked >> shelf & 1 != 0),
                    "the mask of shelves is right",
                    0,
                )?;
                for arena in arenas.iter().take(found.arenas + 1) {
                    ensure(
                        right_shelf(arena) == shelf,
                        "an arena is shelved by its largest block",
                        arena.span.start,
                    )?;
                    shelved += 1;
                }
            }
        }
        ensure(shelved == found.arenas, "every arena is on one shelf", 0)
    }
}

fn check_arena(
    arena: ArenaRef,
    check_slab: &mut impl FnMut(Range<usize>, Class) -> Result<(), Corruption>,
) -> Result<(), Corruption> {
    let (state, unit) = (arena.state.borrow(), 1 << arena.grain.shift());
    state.buddy.check().map_err(|corruption| corruption.in_units_of(unit))?;
    let mut used_bytes = 0;
    for (piece, class) in arena.pieces(&state) {
        let units = units_of(&piece, arena.grain);
        let is_apart =
            state.buddy.next_free(units.start, 0).is_none_or(|free| free.start >= units.end);
        ensure(is_apart && piece.end <= arena.span.end, "no live block is also free", piece.start)?;
        used_bytes += piece.len();
        class.map_or(Ok(()), |class| check_slab(piece, class))?;
    }
    let is_whole = used_bytes + state.buddy.free_units() * unit == state.owned_bytes;
    ensure(
        is_whole && used_bytes == state.used_bytes,
        "every byte of an arena is used or free",
        arena.span.start,
    )
}
