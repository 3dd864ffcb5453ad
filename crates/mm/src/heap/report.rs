//! The heap's figures, and the check of its invariants.

#![forbid(unsafe_code)]

use super::arenas::Owner;
use super::classes::{CLASSES, Class};
use super::slab::{Slab, SlabTotals};
use super::{ArenaStats, BuddyAllocatorManager, Source};
use crate::corruption::{Corruption, ensure};
use crate::{LockStats, NodeId, Platform};

/// The heap as a whole. The figures are exact if no other CPU is using it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapStats {
    /// In live blocks, direct mappings included, at their granted sizes.
    pub live_bytes: usize,
    /// Free in arenas and in slabs.
    pub free_bytes: usize,
    /// The number of arenas.
    pub arenas: usize,
    /// What the arenas own: their live and free bytes, the slabs' slack, and the per-CPU caches.
    pub arena_bytes: usize,
    /// What the heap holds from its source for its own tables.
    pub bookkeeping_bytes: usize,
    /// The number of direct mappings.
    pub mappings: usize,
    /// Their size.
    pub mapped_bytes: usize,
}

/// One size class. A class that is a whole number of pages has no slabs, only cached blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassStats {
    /// The size of its blocks.
    pub block_bytes: usize,
    /// The number of its slabs.
    pub slabs: usize,
    /// Their size.
    pub slab_bytes: usize,
    /// The blocks in them.
    pub blocks: usize,
    /// How many of those are live or cached.
    pub taken_blocks: usize,
    /// The blocks in all CPUs' caches.
    pub cached_blocks: usize,
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// Adds up the heap. It [flushes](Self::flush) first, which is what lets the fast path go
    /// without counters.
    pub fn stats(&self) -> HeapStats {
        let _pause = self.pauses.begin();
        self.flush();
        let (mut not_live, mut free_in_slabs) = (*self.caches.registry.lock(), 0);
        for class in Class::all() {
            let SlabTotals { bytes, blocks, taken, .. } = self.slabs(class).lock().totals;
            not_live += bytes - taken * class.bytes();
            free_in_slabs += (blocks - taken) * class.bytes();
        }
        let manager = self.arenas.lock();
        let (totals, arena_bytes) = (manager.totals(), self.arenas.owned_bytes());
        HeapStats {
            live_bytes: totals.used_bytes.saturating_sub(not_live) + totals.mapped_bytes,
            free_bytes: arena_bytes - totals.used_bytes + free_in_slabs,
            arenas: totals.arenas,
            arena_bytes,
            bookkeeping_bytes: self.arenas.bookkeeping_bytes(),
            mappings: totals.mappings,
            mapped_bytes: totals.mapped_bytes,
        }
    }

    /// The seed, then the other arenas by address. No lock is held between items.
    pub fn arenas(&self) -> impl Iterator<Item = ArenaStats> {
        self.arenas.stats()
    }

    /// Every size class, smallest first. No lock is held between items.
    pub fn classes(&self) -> impl Iterator<Item = ClassStats> {
        Class::all().map(|class| {
            let SlabTotals { slabs, bytes, blocks, taken } = self.slabs(class).lock().totals;
            let cached_blocks =
                self.caches.all.iter().map(|cache| cache.lock().len(class.index())).sum();
            ClassStats {
                block_bytes: class.bytes(),
                slabs,
                slab_bytes: bytes,
                blocks,
                taken_blocks: taken,
                cached_blocks,
            }
        })
    }

    /// Every lock.
    pub fn locks(&self) -> impl Iterator<Item = LockStats> {
        let others = [
            self.arenas.lock_stats(),
            self.caches.registry.stats(),
            self.trace_turn.stats(),
            #[cfg(feature = "checked")]
            self.quarantine.stats(),
        ];
        (others.into_iter())
            .chain(Class::all().map(|class| self.slabs(class).stats()))
            .chain(self.caches.all.iter().map(|cache| cache.lock_stats()))
    }

    /// The node of a live block, or `None` for a direct mapping or a foreign address.
    pub fn node_of(&self, address: *const u8) -> Option<NodeId> {
        let _manager = self.arenas.lock();
        match self.arenas.owner_of(address.addr())? {
            Owner::Arena(arena) => Some(arena.node),
            Owner::Mapping { .. } => None,
        }
    }

    /// Flushes, and checks every invariant of slabs and arenas. Other CPUs may go on allocating.
    pub fn check(&self) -> Result<(), Corruption> {
        self.flush();
        // This guard is taken first and dropped last, so the order of the others does not matter.
        let _registry = self.caches.registry.lock();
        let classes: [_; CLASSES] = core::array::from_fn(|class| self.classes[class].0.lock());
        let mut found = [SlabTotals::default(); CLASSES];
        self.arenas.lock().check(|memory, class| {
            let slab = Slab::ending_at(memory.end);
            ensure(slab.is_consistent(class, &memory), "a slab's footer is intact", memory.start)?;
            found[class.index()].add(slab);
            Ok(())
        })?;
        classes.iter().zip(found).try_for_each(|(slabs, found)| {
            ensure(slabs.totals == found, "a class's totals match its slabs", 0)?;
            ensure(
                slabs.listed_free_blocks() == found.blocks - found.taken,
                "every slab with room is listed",
                0,
            )
        })
    }
}
