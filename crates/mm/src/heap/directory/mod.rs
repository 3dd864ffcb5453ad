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

pub(super) use arena::{Arena, ArenaRef, Kind, Link, TableLayout};

use crate::NodeId;

pub(super) struct Directory {
    /// Odd while the tree changes, or a table moves.
    version: AtomicUsize,
    /// The caller's arenas, and the source's.
    roots: [Link; 2],
}

/// A block, and where it is.
pub(crate) struct Block {
    /// Only for the holder of the lock.
    pub(super) arena: ArenaRef,
    pub(super) node: NodeId,
    pub(super) memory: Range<usize>,
}

/// A place in each tree, which outlasts any change to them: all below it has been visited.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor(pub(super) [usize; 2]);

impl Cursor {
    pub(super) fn in_tree_of(&mut self, arena: ArenaRef) -> &mut usize {
        &mut self.0[tree_of(arena)]
    }
}

impl Directory {
    pub(super) const fn new() -> Self {
        Self { version: AtomicUsize::new(0), roots: [Link::none(), Link::none()] }
    }

    /// The arena whose span includes `address`, unless a reader finds that the tree `is_unchanged` no more.
    #[inline]
    fn search(&self, address: usize, is_unchanged: &impl Fn() -> bool) -> Option<ArenaRef> {
        let (mut next, mut other_root) = (self.roots[0].get(), Some(&self.roots[1]));
        loop {
            let Some(arena) = next else {
                next = other_root.take()?.get();
                continue;
            };
            let start = arena.start.load(Relaxed);
            if address >= start && address < arena.end.load(Relaxed) {
                return Some(arena);
            }
            next = arena.child(usize::from(address >= start)).get();
            is_unchanged().then_some(())?;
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
        is_unchanged().then_some(())?;
        let bytes = table.block_bytes(address, is_unchanged)?;
        Some(Block { arena, node, memory: address..address + bytes })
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
        let place = self.place_of(new);
        let (mut rest, mut ends) = (place.get(), [new.child(0), new.child(1)]);
        place.set(Some(new));
        // What was there is dealt out to the new record's two sides.
        while let Some(arena) = rest {
            let side = usize::from(arena.first > new.first);
            ends[side].set(rest);
            ends[side] = arena.child(side ^ 1);
            rest = ends[side].get();
        }
        ends.iter().for_each(|end| end.set(None));
    }

    /// Likewise, for the very first arena. A heap that has no other links no more than this.
    pub(super) fn insert_first(&self, new: ArenaRef) {
        self.roots[tree_of(new)].set(Some(new));
    }

    /// Likewise.
    pub(super) fn remove(&self, old: ArenaRef) {
        let (mut place, mut rest) = (self.place_of(old), [old.child(0).get(), old.child(1).get()]);
        // Its two subtrees are zipped together by rank.
        while let [Some(lower), Some(upper)] = rest {
            let (arena, side) = if outranks(lower, upper) { (lower, 0) } else { (upper, 1) };
            place.set(Some(arena));
            place = arena.child(side ^ 1);
            rest[side] = place.get();
        }
        place.set(rest[0].or(rest[1]));
    }

    /// The link that leads to `arena`, or is to.
    fn place_of(&self, arena: ArenaRef) -> &Link {
        let mut place = &self.roots[tree_of(arena)];
        while let Some(above) = place.get().filter(|&above| outranks(above, arena)) {
            place = above.child(usize::from(above.first < arena.first));
        }
        place
    }

    /// The first of the caller's arenas whose memory ends after `address`.
    pub(super) fn given_after(&self, address: usize) -> Option<ArenaRef> {
        self.first_after(0, address)
    }

    /// The source's arena whose memory includes `address`, even if a region lies there.
    pub(super) fn grown_around(&self, address: usize) -> Option<ArenaRef> {
        self.first_after(1, address).filter(|arena| arena.first <= address)
    }

    /// The lowest arena that `cursor` has not passed.
    pub(super) fn at(&self, cursor: &Cursor) -> Option<ArenaRef> {
        match (self.first_after(0, cursor.0[0]), self.first_after(1, cursor.0[1])) {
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

    fn first_after(&self, tree: usize, address: usize) -> Option<ArenaRef> {
        let (mut next, mut found) = (self.roots[tree].get(), None);
        while let Some(arena) = next {
            let is_after = arena.limit.get() > address;
            found = if is_after { next } else { found };
            next = arena.child(usize::from(!is_after)).get();
        }
        found
    }
}

fn tree_of(arena: ArenaRef) -> usize {
    usize::from(arena.kind == Kind::Grown)
}

fn outranks(one: ArenaRef, other: ArenaRef) -> bool {
    (one.rank, one.first) > (other.rank, other.first)
}
