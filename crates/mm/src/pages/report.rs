//! The page allocator's figures, and the check of its invariants.

#![forbid(unsafe_code)]

use super::{PageAllocator, Pool, PoolSet, Zone, pool_index};
use crate::{Corruption, FRAME_BYTES, LockStats, NodeId, Order, Platform};

/// Where every usable frame is. On an idle machine, `usable_frames` is the sum of the reserved, free,
/// in-use and disabled frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageStats {
    /// Whole frames that the firmware calls usable.
    pub usable_frames: usize,
    /// Reserved in the memory map, and not [released](PageAllocator::release_reserved) since.
    pub reserved_frames: usize,
    /// Ready to be allocated, cached ones included.
    pub free_frames: usize,
    /// The free frames that are in per-CPU caches.
    pub cached_frames: usize,
    /// Allocated, including all that the heap holds.
    pub in_use_frames: usize,
    /// Disabled and not in use.
    pub disabled_frames: usize,
    /// How often a CPU that was short emptied another CPU's list. Without 64-bit atomics it wraps
    /// at 2<sup>32</sup>.
    pub steals: u64,
    /// The size of the allocator's tables.
    pub bookkeeping_bytes: usize,
}

/// One zone of one node. Frames in per-CPU caches do not count as free here; see
/// [`PageAllocator::flush`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneStats {
    /// The node.
    pub node: NodeId,
    /// The zone.
    pub zone: Zone,
    /// The frames that the allocator manages there.
    pub managed_frames: usize,
    /// How many of them are free.
    pub free_frames: usize,
    /// The number of free blocks, indexed by order.
    pub free_blocks: [usize; Order::MAX.get() as usize + 1],
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Counts the frames.
    pub fn stats(&self) -> PageStats {
        let usable_frames = self.usable.iter().map(|run| run.count()).sum();
        let (cached_frames, managed_frames) = (self.cached_frames(), self.managed_frames());
        let mut stats = PageStats {
            usable_frames,
            reserved_frames: usable_frames - managed_frames,
            free_frames: cached_frames,
            cached_frames,
            steals: self.steals.get(),
            bookkeeping_bytes: self.bookkeeping_bytes,
            ..PageStats::default()
        };
        for index in self.populated_pools() {
            stats.free_frames += self.pools[index].free_frames();
            stats.disabled_frames += self.pools[index].parked_frames();
        }
        stats.in_use_frames =
            managed_frames.saturating_sub(stats.free_frames + stats.disabled_frames);
        stats
    }

    /// Each zone that has memory, node by node. No lock is held between items.
    pub fn zones(&self) -> impl Iterator<Item = ZoneStats> {
        let all = NodeId::all().flat_map(|node| Zone::ALL.map(|zone| (node, zone)));
        let populated =
            all.filter(|&(node, zone)| self.populated_pools().contains(pool_index(node, zone)));
        populated.map(|(node, zone)| self.zone_stats(node, zone))
    }

    fn zone_stats(&self, node: NodeId, zone: Zone) -> ZoneStats {
        let (index, mut free_blocks) = (pool_index(node, zone), [0; _]);
        self.pools[index].count_blocks(&mut free_blocks);
        let mut managed_frames = 0;
        self.any_managed(PoolSet::only(index), |frames| {
            managed_frames += frames.len();
            false
        });
        ZoneStats {
            node,
            zone,
            managed_frames,
            free_frames: self.pools[index].free_frames(),
            free_blocks,
        }
    }

    /// Every lock. The shared ones that per-CPU caches spare are named `page pool`.
    pub fn locks(&self) -> impl Iterator<Item = LockStats> {
        (self.pools.iter().flat_map(Pool::locks))
            .chain(self.caches.iter().map(|(_, cache)| cache.lock.stats()))
            .chain(self.turns.lock_stats())
            .chain([self.managed.stats()])
    }

    /// Empties the per-CPU caches and checks every invariant. Other CPUs may go on allocating.
    pub fn check(&self) -> Result<(), Corruption> {
        let _pause = self.pause_caches();
        (self.pools.iter())
            .try_for_each(Pool::check)
            .map_err(|corruption| corruption.in_units_of(FRAME_BYTES))
    }
}
