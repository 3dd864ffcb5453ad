//! Which arenas there are, and the one way from an address to its arena.
//!
//! The records form a treap: a search tree by address in which no record ranks below its children. Rank
//! follows size, so the arenas that hold most blocks are found first. The caller's arenas and the
//! source's have a root each, since a region may lie in a hole of a grown arena.
//!
//! Writers hold the heap's lock. A reader may do without, as under a sequence lock: it relies on what it
//! has read only if the version has not changed meanwhile. For that, a record must stay readable after
//! it has left the tree. [Supply](super::supply) sees to it.

mod arena;
pub(super) mod table;

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicUsize, fence};

pub(super) use arena::{Arena, ArenaRef, Kind, TableLayout};

use crate::NodeId;

pub(super) struct Directory {
    /// Odd while the tree changes, or a table moves.
    version: AtomicUsize,
    given: AtomicUsize,
    grown: AtomicUsize,
}

/// A live block, as far as its owner can know it without the lock.
pub(super) struct Found {
    pub(super) bytes: usize,
    pub(super) node: NodeId,
}

/// A place in the order of all arenas, which outlasts any change to them.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    given: usize,
    grown: usize,
}

impl Directory {
    pub(super) const fn new() -> Self {
        Self {
            version: AtomicUsize::new(0),
            given: AtomicUsize::new(0),
            grown: AtomicUsize::new(0),
        }
    }

    /// The arena whose span includes `address`, unless a reader finds that the tree `is_unchanged` no more.
    #[inline(always)]
    fn search(&self, address: usize, is_unchanged: &impl Fn() -> bool) -> Option<ArenaRef> {
        match descend(&self.given, address, is_unchanged) {
            None => descend(&self.grown, address, is_unchanged),
            found => found,
        }
    }

    /// The arena whose span includes `address`. The caller has the lock.
    #[inline]
    pub(super) fn arena_of(&self, address: usize) -> Option<ArenaRef> {
        self.search(address, &|| true)
    }

    /// The live block at `address`, found without the lock. With `None`, ask under the lock.
    #[inline(always)]
    pub(super) fn block_at(&self, address: usize) -> Option<Found> {
        let version = self.version.load(Acquire) & !1;
        let is_unchanged = || {
            fence(Acquire);
            self.version.load(Relaxed) == version
        };
        let arena = self.search(address, &is_unchanged)?;
        let (table, node) = (arena.table(), arena.node);
        if !is_unchanged() {
            return None;
        }
        Some(Found { bytes: table.block_bytes(address, is_unchanged)?, node })
    }

    /// Runs `change`, and has every reader that overlaps it give up.
    pub(super) fn change<R>(&self, change: impl FnOnce() -> R) -> R {
        let version = self.version.load(Relaxed);
        self.version.store(version.wrapping_add(1), Relaxed);
        fence(Release);
        let result = change();
        self.version.store(version.wrapping_add(2), Release);
        result
    }

    /// Within a [`change`](Self::change).
    pub(super) fn insert(&self, new: ArenaRef) {
        let place = self.place_of(&new);
        let mut rest = ArenaRef::behind(place);
        place.store(new.record(), Relaxed);
        // What was there is dealt out to the new record's two sides.
        let mut ends = [(new, 0), (new, 1)];
        while let Some(arena) = rest {
            let side = usize::from(arena.first > new.first);
            ends[side].0.children[ends[side].1].store(arena.record(), Relaxed);
            ends[side] = (arena, side ^ 1);
            rest = ArenaRef::behind(&arena.children[side ^ 1]);
        }
        for (arena, side) in &ends {
            arena.children[*side].store(0, Relaxed);
        }
    }

    /// Within a [`change`](Self::change).
    pub(super) fn remove(&self, old: ArenaRef) {
        let mut place = self.place_of(&old);
        // Its two subtrees are zipped together by rank.
        let mut rest = [ArenaRef::behind(&old.children[0]), ArenaRef::behind(&old.children[1])];
        while let [Some(lower), Some(upper)] = rest {
            let (arena, side) = if outranks(&lower, &upper) { (lower, 0) } else { (upper, 1) };
            place.store(arena.record(), Relaxed);
            place = self.child_link(arena, side ^ 1);
            rest[side] = ArenaRef::behind(place);
        }
        place.store(rest[0].or(rest[1]).map_or(0, ArenaRef::record), Relaxed);
    }

    /// The link that leads to `arena`, or is to.
    fn place_of(&self, arena: &Arena) -> &AtomicUsize {
        let mut place = if arena.kind == Kind::Grown { &self.grown } else { &self.given };
        while let Some(above) = ArenaRef::behind(place)
            && outranks(&above, arena)
        {
            place = self.child_link(above, usize::from(above.first < arena.first));
        }
        place
    }

    fn child_link(&self, arena: ArenaRef, side: usize) -> &AtomicUsize {
        // SAFETY: the record is in the tree, and stays there while the caller holds the lock.
        unsafe { &*core::ptr::from_ref(&arena.children[side]) }
    }

    /// The last of the caller's arenas whose memory begins at or before `address`.
    pub(super) fn given_from(&self, address: usize) -> Option<ArenaRef> {
        neighbours(&self.given, address)[0]
    }

    /// The source's arena whose span includes `address`, even if a region lies there.
    pub(super) fn grown_around(&self, address: usize) -> Option<ArenaRef> {
        descend(&self.grown, address, &|| true)
    }

    /// The next arena in address order.
    pub(super) fn next(&self, cursor: &mut Cursor) -> Option<ArenaRef> {
        let given = neighbours(&self.given, cursor.given)[1];
        let (place, arena) = match (given, neighbours(&self.grown, cursor.grown)[1]) {
            (Some(given), Some(grown)) if grown.first < given.first => (&mut cursor.grown, grown),
            (Some(given), _) => (&mut cursor.given, given),
            (None, grown) => (&mut cursor.grown, grown?),
        };
        *place = arena.first;
        Some(arena)
    }
}

#[inline(always)]
fn descend(
    root: &AtomicUsize,
    address: usize,
    is_unchanged: &impl Fn() -> bool,
) -> Option<ArenaRef> {
    let mut arena = ArenaRef::behind(root)?;
    loop {
        let start = arena.start.load(Relaxed);
        if address >= start && address < arena.end.load(Relaxed) {
            return Some(arena);
        }
        arena = ArenaRef::behind(&arena.children[usize::from(address >= start)])?;
        if !is_unchanged() {
            return None;
        }
    }
}

/// The last arena that begins at or before `address`, and the first that begins after it.
fn neighbours(root: &AtomicUsize, address: usize) -> [Option<ArenaRef>; 2] {
    let (mut next, mut found) = (ArenaRef::behind(root), [None; 2]);
    while let Some(arena) = next {
        let is_after = arena.first > address;
        found[usize::from(is_after)] = next;
        next = ArenaRef::behind(&arena.children[usize::from(!is_after)]);
    }
    found
}

fn outranks(one: &Arena, other: &Arena) -> bool {
    one.rank > other.rank || one.rank == other.rank && one.first > other.first
}
