//! Arenas in address order, linked through their own records.
//!
//! It is a treap: a search tree in which a node's rank is at least its children's. The rank is a hash
//! of the address, which keeps the tree shallow in whatever order arenas come.

#![forbid(unsafe_code)]

use core::cell::Cell;

use super::ArenaRef;

type Link = Cell<Option<ArenaRef>>;

pub(super) struct Tree(Link);

impl Tree {
    pub(super) const fn new() -> Self {
        Self(Cell::new(None))
    }

    pub(super) fn of_one(arena: ArenaRef) -> Self {
        Self(Cell::new(Some(arena)))
    }

    /// The last arena that begins at or before `address`.
    pub(super) fn floor(&self, address: usize) -> Option<ArenaRef> {
        let (mut next, mut found) = (self.0.get(), None);
        while let Some(arena) = next {
            if arena.first <= address {
                found = next;
                if address < arena.limit.get() {
                    break;
                }
            }
            next = arena.children[usize::from(arena.first <= address)].get();
        }
        found
    }

    /// The first arena that begins at or after `address`.
    pub(super) fn ceiling(&self, address: usize) -> Option<ArenaRef> {
        let (mut next, mut found) = (self.0.get(), None);
        while let Some(arena) = next {
            if arena.first >= address {
                found = next;
            }
            next = arena.children[usize::from(arena.first < address)].get();
        }
        found
    }

    pub(super) fn insert(&mut self, new: ArenaRef) {
        let place = self.place_of(new);
        let mut rest = self.replace(place, Some(new));
        // What was there is dealt out to the new node's two sides.
        let mut ends = [(new, 0), (new, 1)];
        while let Some(arena) = rest {
            let side = usize::from(arena.first > new.first);
            self.replace(Some(ends[side]), rest);
            ends[side] = (arena, side ^ 1);
            rest = arena.children[side ^ 1].take();
        }
    }

    pub(super) fn remove(&mut self, old: ArenaRef) {
        let mut place = self.place_of(old);
        // Its two subtrees are zipped together by rank.
        let mut rest = [old.children[0].get(), old.children[1].get()];
        while let [Some(lower), Some(upper)] = rest {
            let (arena, side) = if rank(lower) > rank(upper) { (lower, 0) } else { (upper, 1) };
            self.replace(place, Some(arena));
            place = Some((arena, side ^ 1));
            rest[side] = arena.children[side ^ 1].get();
        }
        self.replace(place, rest[0].or(rest[1]));
    }

    /// The parent and side where `arena` belongs, or `None` for the root.
    fn place_of(&self, arena: ArenaRef) -> Option<(ArenaRef, usize)> {
        let (mut next, mut place) = (self.0.get(), None);
        while let Some(above) = next
            && rank(above) > rank(arena)
        {
            let side = usize::from(above.first < arena.first);
            (next, place) = (above.children[side].get(), Some((above, side)));
        }
        place
    }

    fn replace(&self, place: Option<(ArenaRef, usize)>, new: Option<ArenaRef>) -> Option<ArenaRef> {
        match place {
            Some((parent, side)) => parent.children[side].replace(new),
            None => self.0.replace(new),
        }
    }
}

/// Each step can be undone, so no two addresses have the same rank.
fn rank(arena: ArenaRef) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (arena.first as u64).wrapping_mul(ODD);
    (mixed ^ mixed >> 32).wrapping_mul(ODD)
}
