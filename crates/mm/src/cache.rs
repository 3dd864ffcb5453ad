//! One CPU's stacks of free items: the owner needs no lock, yet anyone can steal.
//!
//! ```text
//!          stolen      bottom = floor         top         limit
//!   slots [ . . . . . | a  b  c  d  e  f  g | . . . . . . ]
//!                       thieves take here     the owner pushes and pops here
//! ```
//!
//! The owner pops by lowering `top` and *then* reading `floor`. A thief closes the stack by raising
//! `floor` and *then* reading `top`. With a fence in the middle of each, one of them sees the other,
//! so no item is taken twice. The fence is asymmetric: free for the owner, costly for the thief.
//!
//! A thief never waits for the owner, who may be halted, busy, or interrupted halfway through a pop.
//! An interrupt handler that finds its own CPU's cache `busy` goes to the shared allocator, and from
//! there it is a thief like any other.
//!
//! A platform that cannot number its CPUs has one cache for all. `busy` is then a real lock, which
//! the holder of the ledger's lock takes too, and no fence is needed.

use core::ops::Range;
use core::sync::atomic::compiler_fence;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicBool, AtomicI32, AtomicUsize};
use crate::{CpuId, Lock, LockGuard, LockStats, Platform};

/// The `floor` of a closed stack: no pop succeeds.
const CLOSED: i32 = i32::MAX;

/// `BINS` stacks that share `SLOTS` slots. With powers of two, indexing needs no bounds check.
///
/// `pop`, `push` and `lock_as_owner` are for the owner alone, pinned to its CPU.
#[repr(C, align(64))]
pub(crate) struct Cache<P, const BINS: usize, const SLOTS: usize> {
    busy: AtomicBool,
    bins: [Bin; BINS],
    ledger: Lock<Ledger<BINS>, P>,
    owner: CpuId,
    slots: [AtomicUsize; SLOTS],
}

#[repr(C, align(16))]
struct Bin {
    /// Only the owner writes it.
    top: AtomicI32,
    /// These two are written under the ledger's lock.
    floor: AtomicI32,
    limit: AtomicI32,
}

struct Ledger<const BINS: usize> {
    /// Each stack's oldest item.
    bottoms: [u16; BINS],
    /// Whether any stack has been opened since the last theft.
    open: bool,
}

impl<P: Platform, const BINS: usize, const SLOTS: usize> Cache<P, BINS, SLOTS> {
    /// A cache whose stacks are all empty and closed.
    pub(crate) fn new(name: &'static str, owner: CpuId) -> Self {
        Self {
            busy: AtomicBool::new(false),
            bins: Self::closed_bins(),
            ledger: Self::empty_ledger(name),
            owner,
            slots: core::array::from_fn(|_| AtomicUsize::new(0)),
        }
    }

    /// Like [`new`](Self::new), without passing a large cache through a small stack.
    ///
    /// # Safety
    ///
    /// `place` is valid for writing a `Self`.
    pub(crate) unsafe fn new_at(place: *mut Self, name: &'static str, owner: CpuId) {
        // SAFETY: each write stays inside `place`, and together they cover every field.
        unsafe {
            (&raw mut (*place).busy).write(AtomicBool::new(false));
            (&raw mut (*place).bins).write(Self::closed_bins());
            (&raw mut (*place).ledger).write(Self::empty_ledger(name));
            (&raw mut (*place).owner).write(owner);
            (0..SLOTS).for_each(|slot| (&raw mut (*place).slots[slot]).write(AtomicUsize::new(0)));
        }
    }

    fn closed_bins() -> [Bin; BINS] {
        core::array::from_fn(|_| Bin {
            top: AtomicI32::new(0),
            floor: AtomicI32::new(CLOSED),
            limit: AtomicI32::new(0),
        })
    }

    fn empty_ledger(name: &'static str) -> Lock<Ledger<BINS>, P> {
        const { assert!(SLOTS <= u16::MAX as usize) };
        Lock::new(name, Ledger { bottoms: [0; BINS], open: false })
    }

    #[inline(always)]
    pub(crate) fn pop(&self, bin: usize) -> Option<usize> {
        let bin = &self.bins[bin % BINS];
        self.unless_busy(|| {
            let index = bin.top.load(Relaxed) - 1;
            bin.top.store(index, Release);
            compiler_fence(SeqCst);
            if P::NUMBERS_CPUS {
                P::fence_fast_path();
            }
            if index < bin.floor.load(Relaxed) {
                core::hint::cold_path();
                bin.top.store(index + 1, Release);
                return None;
            }
            Some(self.slot(index).load(Relaxed))
        })
    }

    /// Gives `None` if the stack is full or closed.
    #[inline(always)]
    pub(crate) fn push(&self, bin: usize, item: usize) -> Option<()> {
        let bin = &self.bins[bin % BINS];
        self.unless_busy(|| {
            let index = bin.top.load(Relaxed);
            if index >= bin.limit.load(Relaxed) {
                core::hint::cold_path();
                return None;
            }
            self.slot(index).store(item, Relaxed);
            bin.top.store(index + 1, Release);
            Some(())
        })
    }

    #[inline(always)]
    fn unless_busy<R>(&self, work: impl FnOnce() -> Option<R>) -> Option<R> {
        if !self.try_enter() {
            core::hint::cold_path();
            return None;
        }
        compiler_fence(SeqCst);
        let result = work();
        self.busy.store(false, Release);
        result
    }

    #[inline(always)]
    fn try_enter(&self) -> bool {
        if !P::NUMBERS_CPUS {
            return !self.busy.swap(true, Acquire);
        }
        // A handler that comes between the load and the store is over before we go on.
        let is_idle = !self.busy.load(Relaxed);
        if is_idle {
            self.busy.store(true, Relaxed);
        }
        is_idle
    }

    #[inline(always)]
    fn slot(&self, index: i32) -> &AtomicUsize {
        &self.slots[index as usize % SLOTS]
    }

    /// For refilling and spilling. Gives `None` in a handler that interrupted a push or a pop.
    #[inline]
    pub(crate) fn lock_as_owner(&self) -> Option<Owner<'_, P, BINS, SLOTS>> {
        (!P::NUMBERS_CPUS || !self.busy.load(Relaxed)).then(|| Owner(self.lock()))
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, P, BINS, SLOTS> {
        let ledger = self.ledger.lock();
        while !P::NUMBERS_CPUS && !self.try_enter() {
            P::relax();
        }
        Locked { cache: self, ledger }
    }

    /// Lets a new owner in after the old one vanished, perhaps halfway through a push or a pop.
    pub(crate) fn forget_owner(&self) {
        let ledger = self.ledger.lock();
        // A failing pop lowers `top` past the oldest item for a moment.
        for (bin, &bottom) in self.bins.iter().zip(&ledger.bottoms) {
            bin.top.store(bin.top.load(Relaxed).max(bottom.into()), Release);
        }
        self.busy.store(false, Relaxed);
    }

    /// # Safety
    ///
    /// The caller locked the cache and forgot the guard.
    pub(crate) unsafe fn force_unlock(&self) {
        self.leave_if_shared();
        // SAFETY: passed on from the caller.
        unsafe { self.ledger.force_unlock() };
    }

    #[inline]
    fn leave_if_shared(&self) {
        if !P::NUMBERS_CPUS {
            self.busy.store(false, Release);
        }
    }

    pub(crate) fn owner(&self) -> CpuId {
        self.owner
    }

    pub(crate) fn lock_stats(&self) -> LockStats {
        self.ledger.stats()
    }
}

/// A cache whose lock is held, by anyone.
pub(crate) struct Locked<'a, P: Platform, const BINS: usize, const SLOTS: usize> {
    cache: &'a Cache<P, BINS, SLOTS>,
    ledger: LockGuard<'a, Ledger<BINS>, P>,
}

impl<P: Platform, const BINS: usize, const SLOTS: usize> Drop for Locked<'_, P, BINS, SLOTS> {
    #[inline]
    fn drop(&mut self) {
        self.cache.leave_if_shared();
    }
}

impl<'a, P: Platform, const BINS: usize, const SLOTS: usize> Locked<'a, P, BINS, SLOTS> {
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
            if P::NUMBERS_CPUS && P::cpu() != Some(self.cache.owner) {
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
pub(crate) struct Owner<'a, P: Platform, const BINS: usize, const SLOTS: usize>(
    Locked<'a, P, BINS, SLOTS>,
);

impl<'a, P: Platform, const BINS: usize, const SLOTS: usize> Owner<'a, P, BINS, SLOTS> {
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

/// Items on their way out of a cache, oldest first.
pub(crate) struct Items<'a>(core::slice::Iter<'a, AtomicUsize>);

impl Items<'_> {
    #[inline]
    pub(crate) fn copy_to(self, buffer: &mut [usize]) -> &mut [usize] {
        let copy = &mut buffer[..self.len()];
        copy.iter_mut().zip(self.0).for_each(|(item, slot)| *item = slot.load(Relaxed));
        copy
    }
}

impl Iterator for Items<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.0.next().map(|slot| slot.load(Relaxed))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Items<'_> {}

/// The slots that a refill has yet to fill.
pub(crate) struct Batch<'a>(&'a [AtomicUsize]);

impl Batch<'_> {
    /// Asks `refill` for one item, for a caller that has no cache.
    #[inline]
    pub(crate) fn single(refill: impl FnOnce(&mut Batch<'_>)) -> Option<usize> {
        let slot = [AtomicUsize::new(0)];
        let mut unfilled = Batch(&slot);
        refill(&mut unfilled);
        (unfilled.wanted() == 0).then(|| slot[0].load(Relaxed))
    }

    #[inline]
    pub(crate) fn wanted(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, item: usize) {
        let (slot, rest) = self.0.split_last().expect("a refill gives no more than is wanted");
        slot.store(item, Relaxed);
        self.0 = rest;
    }
}

/// Counts the reasons to keep caches empty. Owners read it under their cache's lock, so one that
/// refills after a pause has begun does so before the pauser's theft, or not at all.
pub(crate) struct Pauses(core::sync::atomic::AtomicUsize);

impl Pauses {
    pub(crate) const fn new() -> Self {
        Self(core::sync::atomic::AtomicUsize::new(0))
    }

    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.0.load(Acquire) != 0
    }

    pub(crate) fn add(&self, reasons: usize) {
        self.0.fetch_add(reasons, SeqCst);
    }

    pub(crate) fn remove(&self, reasons: usize) {
        self.0.fetch_sub(reasons, SeqCst);
    }

    pub(crate) fn begin(&self) -> Pause<'_> {
        self.add(1);
        Pause(self)
    }
}

#[must_use]
pub(crate) struct Pause<'a>(&'a Pauses);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.remove(1);
    }
}
