//! Taking turns at what only one caller may do at a time: the slow path, and compaction.
//!
//! While a request has *the turn*, nobody else takes frames from the pools or blocks from an attached
//! heap's arenas. So what its steps free is its own, and what it takes on trial is never missed.
//! Frees go on, and so does every use of a cache.
//!
//! Three kinds of caller cannot simply wait:
//!
//! | caller | does instead |
//! | --- | --- |
//! | a handler that has interrupted the holder | serves the holder's request, and then its own |
//! | a callback of the holder's | goes ahead as a *guest*, which asks no reclaimer |
//! | another CPU, while a callback runs that may be waiting for it | after a while, tries as a guest |

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use crate::lock::Undisturbed;
use crate::{CacheGuard, Lock, LockGuard, LockStats, Platform};

/// How often a CPU spins during another's callback before it tries as a guest.
const PATIENCE: u32 = 1 << 16;
/// A caller without a CPU number cannot tell whether it is itself that callback. After this many spins,
/// it takes it that it is.
const UNNUMBERED_PATIENCE: u32 = 1 << 22;

pub(super) type Turn<'a, P> = LockGuard<'a, (), P>;
/// What is left of the holder's request, for a handler to do.
type Errand<'a> = &'a dyn Fn();

pub(super) struct Turns<P> {
    slow_path: Lock<(), P>,
    /// Guards the marks in the extents. Its holder may take any other lock.
    compaction: Lock<(), P>,
    /// How many of the kernel's callbacks are running under either.
    callbacks: AtomicUsize,
    /// Whether a CPU has lost patience with the present callback, after which nobody waits to try.
    is_ajar: AtomicBool,
    /// Set while the holder has interrupts enabled. Only its own CPU looks.
    errand: AtomicPtr<()>,
}

/// In what capacity a caller is on the slow path.
#[derive(Clone, Copy)]
pub(super) enum Role<'a, P: Platform> {
    Holder(&'a Turn<'a, P>),
    Handler,
    Guest,
}

impl<P: Platform> Turns<P> {
    pub(super) const fn new() -> Self {
        Self {
            slow_path: Lock::new("slow path", ()),
            compaction: Lock::new("compaction", ()),
            callbacks: AtomicUsize::new(0),
            is_ajar: AtomicBool::new(false),
            errand: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Ask under the lock of what you would take. The holder takes that lock after it has the turn.
    #[inline]
    pub(super) fn is_taken(&self) -> bool {
        self.slow_path.is_locked()
    }

    pub(super) fn count(&self) -> u64 {
        self.slow_path.stats().acquisitions
    }

    /// Runs `steps` in the first role that the caller can have, and returns whether they succeeded.
    pub(super) fn run(&self, steps: &dyn Fn(Role<'_, P>) -> bool) -> bool {
        let mut spins: u32 = 0;
        loop {
            if let Some(turn) = self.slow_path.try_lock() {
                return steps(Role::Holder(&turn));
            }
            if self.slow_path.is_held_here() {
                return self.run_within_turn(steps);
            }
            if self.compaction.is_held_here() {
                return steps(Role::Guest);
            }
            if self.callbacks.load(Relaxed) != 0 {
                let is_numbered = has_number::<P>();
                if is_numbered && spins >= PATIENCE {
                    self.is_ajar.store(true, Relaxed);
                }
                let may_try = !is_numbered || self.is_ajar.load(Relaxed);
                if may_try && spins.is_multiple_of(PATIENCE) && steps(Role::Guest) {
                    return true;
                }
                if !is_numbered && spins == UNNUMBERED_PATIENCE {
                    return false;
                }
                spins = spins.wrapping_add(1);
            } else {
                spins = 0;
            }
            P::relax();
        }
    }

    fn run_within_turn(&self, steps: &dyn Fn(Role<'_, P>) -> bool) -> bool {
        // Handlers may nest, and one at a time is enough.
        let _undisturbed = Undisturbed::<P>::new();
        let errand = self.errand.swap(ptr::null_mut(), Relaxed);
        if errand.is_null() {
            return steps(Role::Guest);
        }
        // SAFETY: it is set only during `with_interrupts`, which borrows it, and which is pinned to this
        // CPU. So we have interrupted that call, and it goes on only after us.
        unsafe { (*errand.cast::<Errand<'_>>())() };
        let succeeded = steps(Role::Handler);
        self.errand.store(errand, Relaxed);
        succeeded
    }

    /// Runs `work` with interrupts as the holder found them. A handler that needs memory meanwhile
    /// runs `errand` first.
    pub(super) fn with_interrupts(&self, turn: &Turn<'_, P>, errand: Errand<'_>, work: &dyn Fn()) {
        // Such a handler could not tell that it has interrupted us, and would wait for ever.
        if !has_number::<P>() {
            return work();
        }
        self.errand.store(ptr::from_ref(&errand).cast_mut().cast(), Relaxed);
        let _withdraw = OnDrop(|| self.errand.store(ptr::null_mut(), Relaxed));
        turn.with_interrupts(work);
    }

    /// Runs the kernel's code, which may allocate, or wait for someone who does.
    pub(super) fn call_back<R>(&self, callback: impl FnOnce() -> R) -> R {
        if self.callbacks.fetch_add(1, Relaxed) == 0 {
            self.is_ajar.store(false, Relaxed);
        }
        let _end = OnDrop(|| _ = self.callbacks.fetch_sub(1, Relaxed));
        callback()
    }

    /// Waits for any other compaction to end. Gives `None` if the caller is part of that.
    pub(super) fn begin_compaction(&self) -> Option<Turn<'_, P>> {
        let mut spins = 0;
        while !self.compaction.is_held_here() && spins < UNNUMBERED_PATIENCE {
            if let turn @ Some(_) = self.compaction.try_lock() {
                return turn;
            }
            spins += u32::from(!has_number::<P>() && self.callbacks.load(Relaxed) != 0);
            P::relax();
        }
        None
    }

    pub(super) fn lock_stats(&self) -> [LockStats; 2] {
        [self.slow_path.stats(), self.compaction.stats()]
    }
}

fn has_number<P: Platform>() -> bool {
    P::CACHE_GUARD != CacheGuard::Shared && P::cpu().is_some()
}

/// Also runs if a callback's panic unwinds.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
