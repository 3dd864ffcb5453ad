//! One CPU's stacks of free frames: the owner needs no lock, yet anyone can steal.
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
//! A handler that the [`CacheGuard`] keeps out of its own CPU's cache goes to the shared allocator,
//! and from there it is a thief like any other.
//!
//! A platform that cannot number its CPUs has caches that anyone may use. `busy` is then a real lock, which
//! the holder of the ledger's lock takes too, and no fence is needed.

#![forbid(unsafe_code)]

mod locked;
mod pause;
mod transfer;

use core::sync::atomic::compiler_fence;

use locked::{Locked, Owner};
pub(crate) use pause::{Pause, Pauses};
use transfer::Batch;
pub(crate) use transfer::Items;

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicBool, AtomicI32, AtomicUsize};
use crate::{CacheGuard, CpuId, Lock, LockStats, Platform};

/// The `floor` of a closed stack: no pop succeeds.
const CLOSED: i32 = i32::MAX;

/// `BINS` stacks that share one array of slots.
///
/// `pop`, `push` and `lock_as_owner` are for the owner alone, pinned to its CPU.
#[repr(C, align(64))]
pub(crate) struct Cache<'a, P, const BINS: usize> {
    busy: AtomicBool,
    slots: &'a [AtomicUsize],
    bins: [Bin; BINS],
    ledger: Lock<Ledger<BINS>, P>,
    owner: CpuId,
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

impl<'a, P: Platform, const BINS: usize> Cache<'a, P, BINS> {
    const IS_SHARED: bool = matches!(P::CACHE_GUARD, CacheGuard::Shared);

    /// A cache whose stacks are all empty and closed.
    pub(crate) fn new(name: &'static str, owner: CpuId, slots: &'a [AtomicUsize]) -> Self {
        assert!(slots.len() <= u16::MAX.into());
        Self {
            busy: AtomicBool::new(false),
            slots,
            bins: core::array::from_fn(|_| Bin {
                top: AtomicI32::new(0),
                floor: AtomicI32::new(CLOSED),
                limit: AtomicI32::new(0),
            }),
            ledger: Lock::for_our_own_use(name, Ledger { bottoms: [0; BINS], open: false }),
            owner,
        }
    }

    #[inline(always)]
    pub(crate) fn pop(&self, bin: usize) -> Option<usize> {
        let bin = &self.bins[bin % BINS];
        self.unless_busy(|| {
            let index = bin.top.load(Relaxed) - 1;
            bin.top.store(index, Release);
            compiler_fence(SeqCst);
            if !Self::IS_SHARED {
                P::fence_fast_path();
            }
            if index < bin.floor.load(Relaxed) {
                core::hint::cold_path();
                bin.top.store(index + 1, Release);
                return None;
            }
            Some(self.slots.get(index as usize)?.load(Relaxed))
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
            self.slots.get(index as usize)?.store(item, Relaxed);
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
        if P::CACHE_GUARD != CacheGuard::InInterrupt {
            self.busy.store(false, Release);
        }
        result
    }

    #[inline(always)]
    fn try_enter(&self) -> bool {
        if Self::IS_SHARED {
            return !self.busy.swap(true, Acquire);
        }
        // A handler that comes between this test and the store is over before we go on.
        let may_enter = !self.may_have_interrupted_owner();
        if may_enter && P::CACHE_GUARD == CacheGuard::BusyFlag {
            self.busy.store(true, Relaxed);
        }
        may_enter
    }

    #[inline(always)]
    fn may_have_interrupted_owner(&self) -> bool {
        match P::CACHE_GUARD {
            CacheGuard::BusyFlag => self.busy.load(Relaxed),
            CacheGuard::InInterrupt => P::in_interrupt(),
            CacheGuard::Shared => false,
        }
    }

    /// Whether another caller is in a shared cache.
    pub(crate) fn is_contended(&self) -> bool {
        Self::IS_SHARED && self.busy.load(Relaxed)
    }

    /// For refilling and spilling. Gives `None` in a handler that may have interrupted a push or a pop.
    #[inline]
    pub(crate) fn lock_as_owner(&self) -> Option<Owner<'_, P, BINS>> {
        (!self.may_have_interrupted_owner()).then(|| Owner(self.lock()))
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, P, BINS> {
        let ledger = self.ledger.lock();
        while Self::IS_SHARED && !self.try_enter() {
            P::relax();
        }
        Locked { cache: self, ledger }
    }

    #[inline]
    fn leave_if_shared(&self) {
        if Self::IS_SHARED {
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
