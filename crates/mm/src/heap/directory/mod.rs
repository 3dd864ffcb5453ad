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

use core::ops::Range;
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

/// A block, and where it is.
pub(crate) struct Block {
    /// Only for the holder of the lock.
    pub(super) arena: ArenaRef,
    pub(super) node: NodeId,
    pub(super) memory: Range<usize>,
}

/// A place in each tree, which outlasts any change to them: all below it has been visited.
#[derive(Clone, Copy)]
pub(super) struct Cursor([usize; 2]);

impl Cursor {
    pub(super) fn at(address: usize) -> Self {
        Self([address; 2])
    }

    pub(super) fn in_tree_of(&mut self, arena: ArenaRef) -> &mut usize {
        &mut self.0[usize::from(arena.kind == Kind::Grown)]
    }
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
    pub(super) fn arena_of(&self, address: usize) -> Option<ArenaRef> {
        self.search(address, &|| true)
    }

    /// The live block that starts at `address`, if one does. A caller without the lock may get `None` all
    /// the same, and then asks again under the lock.
    pub(super) fn look_up(&self, address: usize) -> Option<Block> {
        self.look_up_inline(address)
    }

    /// The same, for C's `free`.
    #[inline(always)]
    pub(super) fn look_up_inline(&self, address: usize) -> Option<Block> {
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
        Some(Block {
            arena,
            node,
            memory: address..address + table.block_bytes(address, is_unchanged)?,
        })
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

    /// The first of the caller's arenas whose memory ends after `address`.
    pub(super) fn given_after(&self, address: usize) -> Option<ArenaRef> {
        first_after(&self.given, address)
    }

    /// The source's arena whose memory includes `address`, even if a region lies there.
    pub(super) fn grown_around(&self, address: usize) -> Option<ArenaRef> {
        first_after(&self.grown, address).filter(|arena| arena.first <= address)
    }

    /// The lowest arena that `cursor` has not passed.
    pub(super) fn at(&self, cursor: &Cursor) -> Option<ArenaRef> {
        match (first_after(&self.given, cursor.0[0]), first_after(&self.grown, cursor.0[1])) {
            (Some(given), Some(grown)) if grown.first < given.first => Some(grown),
            (given, grown) => given.or(grown),
        }
    }

    /// The same, and `cursor` passes it.
    pub(super) fn next(&self, cursor: &mut Cursor) -> Option<ArenaRef> {
        let arena = self.at(cursor)?;
        *cursor.in_tree_of(arena) = arena.limit.get();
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

fn first_after(root: &AtomicUsize, address: usize) -> Option<ArenaRef> {
    let (mut next, mut found) = (ArenaRef::behind(root), None);
    while let Some(arena) = next {
        let is_after = arena.limit.get() > address;
        found = if is_after { next } else { found };
        next = ArenaRef::behind(&arena.children[usize::from(!is_after)]);
    }
    found
}

fn outranks(one: &Arena, other: &Arena) -> bool {
    one.rank > other.rank || one.rank == other.rank && one.first > other.first
}
