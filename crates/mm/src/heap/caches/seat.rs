//! A CPU's seat: the one cache line that leads to its cache, and that lets anyone take that away.
//!
//! ```text
//!   owner                              thief, holding the heap's lock
//!     state = the place it will use      gates = closed
//!     fence_fast_path()                  fence_cpu(owner)
//!     read a gate; if open, pop or push  read state
//!     state = IDLE
//! ```
//!
//! Each side writes, fences, then reads what the other wrote, so at least one sees the other. If the
//! thief reads `IDLE`, the owner will never touch the cache again, and even its block can be freed.
//! If it reads a stack's place, the owner can still take that stack's newest block, and nothing else.
//!
//! If the platform cannot fence the owner, the thief takes nothing. The gates stay closed, and the
//! owner frees the cache when it finds them so.
//!
//! Unless the platform knows its handlers, the state also keeps out one that has interrupted its own
//! CPU in a push or a pop.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize, compiler_fence};

use super::cache::Cache;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{ConstAtomicUsize, fence};
use crate::{CacheGuard, CpuId, Platform};

const IDLE: usize = usize::MAX;
/// How often a thief looks at a busy seat before it leaves the last block and the cache for later.
const PATIENCE: usize = if cfg!(all(loom, feature = "loom")) { 1 } else { 1000 };

/// The ways into a cache.
#[derive(Clone, Copy)]
pub(super) enum Gate {
    Any,
    /// For freeing the block at this address without having looked at its node.
    BlindFree(usize),
}

#[repr(C, align(64))]
pub(super) struct Seat {
    state: ConstAtomicUsize,
    /// A gate is the cache's address while it is open, and 0 otherwise.
    gate: ConstAtomicUsize,
    /// Closed on a heap with several nodes, where only a block from `home` may take the other.
    blind_gate: ConstAtomicUsize,
    /// The start and size of an arena on this CPU's node. A stale or torn pair costs only locality.
    home: [AtomicUsize; 2],
    /// The heap's lock guards the rest. The cache outlasts its gates while it is being emptied.
    cache: AtomicUsize,
    allowance_bytes: AtomicUsize,
    /// What is left for deepening its stacks.
    credit_bytes: AtomicU32,
    /// Whether any of its stacks has been deepened because it ran empty after it was full.
    has_swung: AtomicBool,
    misses: AtomicU8,
    is_enrolled: AtomicBool,
    /// The gates are closed, but the owner may not have seen that.
    lacks_fence: AtomicBool,
}

/// What a thief finds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    Gone,
    /// Perhaps still in this place.
    Busy(usize),
}

impl Seat {
    pub(super) const fn new() -> Self {
        Self {
            state: ConstAtomicUsize::new(IDLE),
            gate: ConstAtomicUsize::new(0),
            blind_gate: ConstAtomicUsize::new(0),
            home: [AtomicUsize::new(0), AtomicUsize::new(0)],
            cache: AtomicUsize::new(0),
            allowance_bytes: AtomicUsize::new(0),
            credit_bytes: AtomicU32::new(0),
            has_swung: AtomicBool::new(false),
            misses: AtomicU8::new(0),
            is_enrolled: AtomicBool::new(false),
            lacks_fence: AtomicBool::new(false),
        }
    }

    /// Runs `work` on one `place` of the cache, a class's stack or the shelf, unless that is closed or
    /// in use. Only for a pinned caller that has found the seat by `own_seat`.
    #[inline(always)]
    pub(super) fn enter<P: Platform, R>(
        &self,
        gate: Gate,
        place: usize,
        work: impl FnOnce(Cache) -> Option<R>,
    ) -> Option<R> {
        if P::CACHE_GUARD == CacheGuard::Shared {
            self.state.compare_exchange(IDLE, place, SeqCst, Relaxed).ok()?;
        } else {
            // A handler that comes between this test and the store is over before we go on.
            if P::CACHE_GUARD == CacheGuard::BusyFlag && self.state.load(Relaxed) != IDLE {
                core::hint::cold_path();
                return None;
            }
            self.state.store(place, Release);
            compiler_fence(SeqCst);
            P::fence_fast_path();
        }
        let result = match self.read::<P>(gate) {
            0 => {
                core::hint::cold_path();
                None
            }
            // SAFETY: we saw the gate open, so a thief sees us and keeps the cache until we leave.
            cache => work(unsafe { Cache::at(cache) }),
        };
        self.state.store(IDLE, Release);
        result
    }

    #[inline(always)]
    fn read<P: Platform>(&self, gate: Gate) -> usize {
        let order = if P::CACHE_GUARD == CacheGuard::Shared { SeqCst } else { Acquire };
        let Gate::BlindFree(address) = gate else { return self.gate.load(order) };
        let cache = self.blind_gate.load(order);
        if cache != 0 || cfg!(optimised_for_size) {
            return cache;
        }
        core::hint::cold_path();
        if self.is_home(address) { self.gate.load(order) } else { 0 }
    }

    #[inline(always)]
    fn is_home(&self, address: usize) -> bool {
        address.wrapping_sub(self.home[0].load(Relaxed)) < self.home[1].load(Relaxed)
    }

    pub(super) fn set_home(&self, span: Range<usize>) {
        self.home[0].store(span.start, Relaxed);
        self.home[1].store(span.len(), Relaxed);
    }

    // The heap's lock is held in all that follows.

    pub(super) fn cache(&self) -> Option<Cache> {
        let block = self.cache.load(Relaxed);
        // SAFETY: a cache leaves its seat before its block is freed, and that needs the lock.
        (block != 0).then(|| unsafe { Cache::at(block) })
    }

    pub(super) fn is_open(&self) -> bool {
        self.gate.load(Relaxed) != 0
    }

    /// That of its cache, if it has one.
    pub(super) fn allowance_bytes(&self) -> usize {
        self.allowance_bytes.load(Relaxed)
    }

    pub(super) fn open(
        &self,
        cache: Cache,
        allowance_bytes: usize,
        credit_bytes: usize,
        has_one_node: bool,
    ) {
        self.credit_bytes.store(credit_bytes as u32, Relaxed);
        self.has_swung.store(false, Relaxed);
        self.cache.store(cache.address(), Relaxed);
        self.allowance_bytes.store(allowance_bytes, Relaxed);
        self.gate.store(cache.address(), Release);
        if has_one_node {
            self.blind_gate.store(cache.address(), Release);
        }
    }

    /// Runs `purchase` if the credit covers `bytes`, and pays if that succeeds.
    pub(super) fn spend(&self, bytes: usize, purchase: impl FnOnce() -> Option<()>) -> Option<()> {
        let left_bytes = self.credit_bytes.load(Relaxed).checked_sub(bytes as u32)?;
        purchase()?;
        self.credit_bytes.store(left_bytes, Relaxed);
        Some(())
    }

    pub(super) fn note_swing(&self) {
        self.has_swung.store(true, Relaxed);
    }

    pub(super) fn has_swung(&self) -> bool {
        self.has_swung.load(Relaxed)
    }

    /// Returns whether the owner is sure to find the gates closed from now on.
    pub(super) fn close<P: Platform>(&self, owner: CpuId) -> bool {
        let is_shared = P::CACHE_GUARD == CacheGuard::Shared;
        if !self.is_open() && (is_shared || !self.lacks_fence.load(Relaxed)) {
            return true;
        }
        self.gate.store(0, Relaxed);
        self.blind_gate.store(0, Relaxed);
        compiler_fence(SeqCst);
        if is_shared {
            fence(SeqCst);
            return true;
        }
        let is_fenced = P::cpu() == Some(owner) || P::try_fence_cpu(owner);
        self.lacks_fence.store(!is_fenced, Relaxed);
        is_fenced
    }

    /// For a closed seat. It waits only a moment, since the owner may have been interrupted.
    pub(super) fn owner(&self) -> Owner {
        let mut looks_left = PATIENCE;
        loop {
            looks_left -= 1;
            match self.state.load(Acquire) {
                IDLE => return Owner::Gone,
                state if looks_left == 0 => return Owner::Busy(state),
                _ => core::hint::spin_loop(),
            }
        }
    }

    /// For a closed seat whose owner is gone.
    pub(super) fn forget_cache(&self) {
        self.cache.store(0, Relaxed);
    }

    /// Counts a call that a cache did not serve, and gives the count, which wraps.
    pub(super) fn count_miss(&self) -> u8 {
        let misses = self.misses.load(Relaxed).wrapping_add(1);
        self.misses.store(misses, Relaxed);
        misses
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.load(Relaxed) != IDLE
    }

    /// Says whether the CPU shares in the budget, and returns whether it did.
    pub(super) fn enrol(&self, is_enrolled: bool) -> bool {
        let was_enrolled = self.is_enrolled.load(Relaxed);
        self.is_enrolled.store(is_enrolled, Relaxed);
        was_enrolled
    }

    /// Lets a new owner in after the old one vanished, perhaps halfway through a push or a pop.
    pub(super) fn forget_owner(&self) {
        self.state.store(IDLE, Release);
    }
}
