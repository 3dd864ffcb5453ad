//! What happens under a cache's lock: theft, refill and spill.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::compiler_fence;

use super::{Batch, CLOSED, Cache, Items, Ledger};
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::{CacheGuard, LockGuard, Platform};

/// A cache whose lock is held, by anyone.
pub(crate) struct Locked<'a, P: Platform, const BINS: usize> {
    pub(super) cache: &'a Cache<'a, P, BINS>,
    pub(super) ledger: LockGuard<'a, Ledger<BINS>, P>,
}

impl<P: Platform, const BINS: usize> Drop for Locked<'_, P, BINS> {
    #[inline]
    fn drop(&mut self) {
        self.cache.leave_if_shared();
    }
}

impl<'a, P: Platform, const BINS: usize> Locked<'a, P, BINS> {
    /// Exact for the owner; a recent value for anyone else.
    #[inline]
    pub(crate) fn len(&self, bin: usize) -> usize {
        (self.cache.bins[bin].top.load(Acquire) - i32::from(self.ledger.bottoms[bin])).max(0)
            as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        (0..BINS).all(|bin| self.len(bin) == 0)
    }

    /// Hands every item to `take`, stack by stack. The stacks stay closed until the owner reopens
    /// them under the lock, so an item that it pushes meanwhile waits there for the next thief.
    pub(crate) fn steal_all(&mut self, mut take: impl FnMut(usize, Items<'a>)) {
        if core::mem::take(&mut self.ledger.open) {
            for bin in &self.cache.bins {
                bin.floor.store(CLOSED, Relaxed);
                bin.limit.store(0, Relaxed);
            }
            compiler_fence(SeqCst);
            if P::CACHE_GUARD != CacheGuard::Shared && P::cpu() != Some(self.cache.owner) {
                P::fence_cpu(self.cache.owner);
            }
        }
        for bin in 0..BINS {
            let len = self.len(bin);
            if len != 0 {
                take(bin, self.take_oldest(bin, len));
            }
        }
    }

    #[inline]
    fn take_oldest(&mut self, bin: usize, count: usize) -> Items<'a> {
        let bottom = usize::from(self.ledger.bottoms[bin]);
        self.ledger.bottoms[bin] = (bottom + count) as u16;
        Items(self.cache.slots[bottom..bottom + count].iter())
    }
}

/// A cache whose lock is held by its owner, outside any push or pop.
///
/// `room` is the slots that a stack may use. Its start never changes, but its length may.
pub(crate) struct Owner<'a, P: Platform, const BINS: usize>(pub(super) Locked<'a, P, BINS>);

impl<'a, P: Platform, const BINS: usize> Owner<'a, P, BINS> {
    /// Takes the newest item, after letting `refill` supply up to `batch` if there is none. Those
    /// come out in the order in which they went in.
    #[inline]
    pub(crate) fn pop_or_refill(
        &mut self,
        bin: usize,
        room: Range<usize>,
        batch: usize,
        refill: impl FnOnce(&mut Batch<'_>),
    ) -> Option<usize> {
        let slots = &self.0.cache.slots;
        let mut items = self.items(bin);
        if items.is_empty() {
            let end = room.start + batch;
            let mut unfilled = Batch(&slots[room.start..end]);
            refill(&mut unfilled);
            items = room.start + unfilled.wanted()..end;
        }
        let newest = items.next_back()?;
        self.open(bin, items, room.end);
        Some(slots[newest].load(Relaxed))
    }

    /// Adds `item`, after handing `spill` the `batch` oldest if the stack is full.
    #[inline]
    pub(crate) fn push_or_spill(
        &mut self,
        bin: usize,
        room: Range<usize>,
        batch: usize,
        item: usize,
        spill: impl FnOnce(Items<'a>),
    ) {
        let len = self.0.len(bin);
        if len >= room.len() {
            spill(self.0.take_oldest(bin, len - room.len() + batch));
        }
        let (slots, items) = (&self.0.cache.slots, self.items(bin));
        let newest = room.start + items.len();
        for (from, to) in slots[items].iter().zip(&slots[room.start..]) {
            to.store(from.load(Relaxed), Relaxed);
        }
        slots[newest].store(item, Relaxed);
        self.open(bin, room.start..newest + 1, room.end);
    }

    #[inline]
    fn items(&self, bin: usize) -> Range<usize> {
        let bottom = usize::from(self.0.ledger.bottoms[bin]);
        bottom..bottom + self.0.len(bin)
    }

    #[inline]
    fn open(&mut self, bin: usize, items: Range<usize>, limit: usize) {
        let Locked { cache, ledger } = &mut self.0;
        ledger.open = true;
        ledger.bottoms[bin] = items.start as u16;
        cache.bins[bin].top.store(items.end as i32, Release);
        cache.bins[bin].floor.store(items.start as i32, Relaxed);
        cache.bins[bin].limit.store(limit as i32, Relaxed);
    }
}
