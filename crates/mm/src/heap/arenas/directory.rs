//! Which arenas there are, and which one an address is in.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::tree::Tree;
use super::{ArenaRef, Kind};
use crate::heap::Source;

pub(in crate::heap) struct Directory {
    /// The arena that was looked up last, if it is still there.
    recent: Option<ArenaRef>,
    /// The caller's arenas and the source's are apart, since a region may lie in a parted arena's hole.
    pub(super) given: Tree,
    grown: Tree,
    /// Whether one ever has.
    may_be_nested: bool,
    pub(in crate::heap) count: usize,
    next_id: u64,
}

/// A place in the order of all arenas, which outlasts any change to them.
#[derive(Clone, Copy, Default)]
pub(in crate::heap) struct Cursor {
    given: usize,
    grown: usize,
}

impl Directory {
    pub(super) const fn new() -> Self {
        Self {
            recent: None,
            given: Tree::new(),
            grown: Tree::new(),
            may_be_nested: false,
            count: 0,
            next_id: 0,
        }
    }

    pub(in crate::heap) fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id - 1
    }

    pub(super) fn insert(&mut self, arena: ArenaRef) {
        self.tree_of(arena).insert(arena);
        self.count += 1;
    }

    /// [`insert`](Self::insert) for the very first, a region, without the code that balances a tree.
    pub(super) fn insert_first(&mut self, arena: ArenaRef) {
        (self.given, self.count) = (Tree::of_one(arena), 1);
    }

    pub(super) fn remove(&mut self, arena: ArenaRef) {
        self.tree_of(arena).remove(arena);
        (self.recent, self.count) = (None, self.count - 1);
    }

    fn tree_of(&mut self, arena: ArenaRef) -> &mut Tree {
        if arena.is_grown() { &mut self.grown } else { &mut self.given }
    }

    /// Makes ready for `region`, and returns whether it is clear of those that were given before.
    pub(super) fn admit(&mut self, region: &Range<usize>) -> bool {
        let overlaps = |tree: &Tree| {
            tree.floor(region.end - 1).is_some_and(|arena| arena.limit.get() > region.start)
        };
        if overlaps(&self.grown) {
            (self.may_be_nested, self.recent) = (true, None);
        }
        !overlaps(&self.given)
    }

    /// The arena whose span includes `address`.
    pub(in crate::heap) fn arena_of<S: Source>(&mut self, address: usize) -> Option<ArenaRef> {
        if self.recent.is_some_and(|arena| arena.span().contains(&address)) {
            return self.recent;
        }
        let arena = self.find::<S>(address)?;
        // A parted arena's span proves nothing if a region may lie in it.
        if !(S::GROWS && arena.kind == Kind::Parted && self.may_be_nested) {
            self.recent = Some(arena);
        }
        Some(arena)
    }

    pub(super) fn find<S: Source>(&self, address: usize) -> Option<ArenaRef> {
        match self.given.floor(address) {
            Some(arena) if arena.span().contains(&address) => Some(arena),
            _ if S::GROWS => self.grown_around(address),
            _ => None,
        }
    }

    /// The caller's arena whose memory, bookkeeping and all, includes `address`.
    pub(in crate::heap) fn given_around(&self, address: usize) -> Option<ArenaRef> {
        self.given.floor(address).filter(|arena| address < arena.limit.get())
    }

    /// The source's arena whose span includes `address`.
    pub(in crate::heap) fn grown_around(&self, address: usize) -> Option<ArenaRef> {
        self.grown.floor(address).filter(|arena| address < arena.end.get())
    }

    /// The next arena in address order.
    pub(in crate::heap) fn next<S: Source>(&self, cursor: &mut Cursor) -> Option<ArenaRef> {
        let grown = if S::GROWS { self.grown.ceiling(cursor.grown) } else { None };
        let (place, arena) = match (self.given.ceiling(cursor.given), grown) {
            (Some(given), Some(grown)) if grown.first < given.first => (&mut cursor.grown, grown),
            (Some(given), _) => (&mut cursor.given, given),
            (None, grown) => (&mut cursor.grown, grown?),
        };
        *place = arena.first + 1;
        Some(arena)
    }
}
