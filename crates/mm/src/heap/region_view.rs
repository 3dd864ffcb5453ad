//! What `free` can know of the caller's regions without the lock: where they all lie, and the sizes of
//! the blocks in the largest.
//!
//! A join moves a region's table, and may put blocks where it was. So a reader works from this copy,
//! and trusts what it read only if the table's origin is still the same afterwards.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicUsize, fence};

use super::Source;
use super::arenas::{Arenas, Table};

/// No table has an odd origin.
const NO_TABLE: usize = 1;

pub(super) struct RegionView {
    /// Around all regions. Only a heap that grows needs to know.
    lowest: AtomicUsize,
    highest: AtomicUsize,
    origin: AtomicUsize,
    start: AtomicUsize,
    claimed_bytes: AtomicUsize,
}

impl RegionView {
    pub(super) const fn new() -> Self {
        Self {
            lowest: AtomicUsize::new(usize::MAX),
            highest: AtomicUsize::new(0),
            origin: AtomicUsize::new(NO_TABLE),
            start: AtomicUsize::new(0),
            claimed_bytes: AtomicUsize::new(0),
        }
    }

    /// Under the lock, before the region has a block.
    pub(super) fn include(&self, region: &Range<usize>) {
        self.lowest.store(region.start.min(self.lowest.load(Relaxed)), Relaxed);
        self.highest.store(region.end.max(self.highest.load(Relaxed)), Relaxed);
    }

    #[inline(always)]
    pub(super) fn may_include(&self, address: usize) -> bool {
        address < self.highest.load(Relaxed) && address >= self.lowest.load(Relaxed)
    }

    /// Brings the copy up to date. After a join has begun, this must come before the lock goes.
    pub(super) fn follow<S: Source>(&self, arenas: &Arenas<S>) {
        let Some(arena) = arenas.regions.largest else { return };
        let origin = arena.table.origin().unwrap_or(NO_TABLE);
        if origin != self.origin.load(Relaxed) {
            self.origin.store(NO_TABLE, Relaxed);
            fence(Release);
        }
        self.start.store(arena.start, Relaxed);
        self.claimed_bytes.store(arena.described().len(), Release);
        self.origin.store(origin, Release);
    }

    /// The size of the live block at `address`. With `None`, ask again under the lock.
    #[inline(always)]
    pub(super) fn block_bytes(&self, address: usize) -> Option<usize> {
        let origin = self.origin.load(Acquire);
        let offset = address.wrapping_sub(self.start.load(Acquire));
        let is_inside = offset < self.claimed_bytes.load(Acquire);
        if !is_inside || origin == NO_TABLE || origin != self.origin.load(Relaxed) {
            return None;
        }
        // SAFETY: the table did lie there, and a region's memory stays for ever.
        let bytes = unsafe { Table::flat(origin) }.block_bytes(address);
        fence(Acquire);
        bytes.filter(|_| origin == self.origin.load(Relaxed))
    }
}
