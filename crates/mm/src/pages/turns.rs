//! Taking turns at what only one caller may do at a time: the slow path, and compaction.
//!
//! While a request has *the turn*, nobody else takes frames from the pools or blocks from an attached
//! heap's arenas. So what its steps free is its own, and what it takes on trial is never missed.
//! Frees go on, and so does every use of a cache.
//!
//! Nobody may wait for a holder that could be waiting for them. That can be so in two places:
//!
//! | the holder | so it | and whoever needs memory |
//! | --- | --- | --- |
//! | has interrupts enabled | leaves its request as an *errand* | takes the turn, and runs that first |
//! | is in the kernel's callback | | goes ahead as a *guest*, once the callback has stalled |

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicUsize};

use crate::counter::Counter;
use crate::lock::Undisturbed;
use crate::{CacheGuard, CpuId, Lock, LockGuard, LockStats, Platform};

/// Spins before a CPU runs another's errand. The owner knows better which node is near.
const ERRAND_PATIENCE: u32 = 1 << 12;
/// Spins for which a callback must free no frame to count as stalled.
const CALLBACK_PATIENCE: u32 = 1 << 20;
/// A caller without a CPU number cannot tell whether it is itself the callback. After this many spins
/// in which no frame was freed, it takes it that it is.
const UNNUMBERED_PATIENCE: u32 = 1 << 22;
/// How often a waiter looks whether frames are being freed.
const SPINS_FOR_A_LOOK: u32 = 1 << 14;

const FREE: *mut () = ptr::null_mut();
const HELD: *mut () = ptr::without_provenance_mut(1);
const NOBODY: u16 = u16::MAX;

pub(super) struct Turns<P> {
    /// Free, held, or the address of an [`Errand`].
    state: AtomicPtr<()>,
    holder: AtomicU16,
    /// The CPU that left the last errand, whose handlers need not wait for it.
    errand_owner: AtomicU16,
    taken: Counter,
    contended_spins: Counter,
    /// Guards the marks in the extents. Its holder may take any other lock.
    compaction: Lock<(), P>,
    /// How many of the kernel's callbacks are running, in a turn or in a compaction.
    callbacks: AtomicUsize,
    /// While fewer frames than this are free, the callback counts as stalled without more waiting.
    stalled_below: AtomicUsize,
}

/// What is left of a request whose holder has enabled interrupts.
struct Errand<'a> {
    run: &'a dyn Fn(),
    is_done: AtomicBool,
}

/// How a wait for the turn ends.
pub(super) enum Entry<'a, P: Platform> {
    Turn(Turn<'a, P>),
    /// Unless it `is_final`, a guest that fails is to wait again.
    Guest {
        is_final: bool,
    },
}

/// How long one request has waited.
#[derive(Default)]
pub(super) struct Patience {
    spins: u32,
    free_frames: usize,
}

impl<P: Platform> Turns<P> {
    pub(super) const fn new() -> Self {
        Self {
            state: AtomicPtr::new(FREE),
            holder: AtomicU16::new(NOBODY),
            errand_owner: AtomicU16::new(NOBODY),
            taken: Counter::new(),
            contended_spins: Counter::new(),
            compaction: Lock::for_our_own_use("compaction", ()),
            callbacks: AtomicUsize::new(0),
            stalled_below: AtomicUsize::new(0),
        }
    }

    /// Ask under the lock of what you would take. The holder takes that lock after it has the turn.
    #[inline]
    pub(super) fn is_taken(&self) -> bool {
        self.state.load(Relaxed) != FREE
    }

    pub(super) fn wait(
        &self,
        patience: &mut Patience,
        free_frames: &dyn Fn() -> usize,
    ) -> Entry<'_, P> {
        let mut spins: u32 = 0;
        loop {
            let state = self.state.load(Relaxed);
            let may_take = state == FREE
                || state != HELD
                    && (spins >= ERRAND_PATIENCE || is_this_cpu::<P>(&self.errand_owner));
            if may_take && let Some(turn) = self.try_take(state, spins) {
                return Entry::Turn(turn);
            }
            if is_this_cpu::<P>(&self.holder) {
                return Entry::Guest { is_final: true };
            }
            if state != HELD || self.callbacks.load(Relaxed) == 0 {
                patience.spins = 0;
            } else if let Some(is_final) = self.look_at_callback(patience, free_frames) {
                return Entry::Guest { is_final };
            }
            spins = spins.saturating_add(1);
            P::relax();
        }
    }

    /// Takes the turn if it is still in `state`, and runs any errand that comes with it.
    fn try_take(&self, state: *mut (), spins: u32) -> Option<Turn<'_, P>> {
        let undisturbed = Undisturbed::new();
        self.state.compare_exchange(state, HELD, Acquire, Relaxed).ok()?;
        self.holder.store(own_number::<P>(), Relaxed);
        self.taken.add_alone(1);
        self.contended_spins.add_alone(spins.into());
        let turn = Turn { turns: self, is_lost: Cell::new(false), undisturbed };
        if state != FREE {
            // SAFETY: we took it from `state`, so its owner neither uses nor leaves it until it is done.
            let errand = unsafe { &*state.cast::<Errand<'_>>() };
            let _done = OnDrop(|| errand.is_done.store(true, Release));
            (errand.run)();
        }
        Some(turn)
    }

    /// Counts a spin during a callback. If it is time to try as a guest, gives whether that is final.
    fn look_at_callback(
        &self,
        patience: &mut Patience,
        free_frames: &dyn Fn() -> usize,
    ) -> Option<bool> {
        let spins = patience.spins;
        patience.spins = spins.saturating_add(1);
        if !spins.is_multiple_of(SPINS_FOR_A_LOOK) {
            return None;
        }
        let before = core::mem::replace(&mut patience.free_frames, free_frames());
        if spins != 0 && patience.free_frames > before {
            patience.spins = 1;
            return None;
        }
        if own_number::<P>() == NOBODY {
            return Some(spins >= UNNUMBERED_PATIENCE);
        }
        if spins >= CALLBACK_PATIENCE {
            self.stalled_below.fetch_max(patience.free_frames + 1, Relaxed);
        }
        let is_stalled = patience.free_frames < self.stalled_below.load(Relaxed);
        // The holder may be waiting for our compaction to end.
        is_stalled.then(|| self.compaction.is_held_here())
    }

    /// Runs the kernel's code, which may allocate, or wait for someone who does.
    pub(super) fn call_back<R>(&self, callback: impl FnOnce() -> R) -> R {
        self.callbacks.fetch_add(1, Relaxed);
        let _end = OnDrop(|| {
            self.callbacks.fetch_sub(1, Relaxed);
            self.stalled_below.store(0, Relaxed);
        });
        callback()
    }

    /// Waits for any other compaction to end. Gives `None` if the caller is part of that.
    pub(super) fn begin_compaction(&self) -> Option<LockGuard<'_, (), P>> {
        let mut spins = 0;
        while !self.compaction.is_held_here() && spins < UNNUMBERED_PATIENCE {
            if let guard @ Some(_) = self.compaction.try_lock() {
                return guard;
            }
            if self.callbacks.load(Relaxed) != 0 && is_this_cpu::<P>(&self.holder) {
                self.stalled_below.store(usize::MAX, Relaxed);
            }
            spins += u32::from(own_number::<P>() == NOBODY && self.callbacks.load(Relaxed) != 0);
            P::relax();
        }
        None
    }

    /// Waits until no direct mapping's page is on its way, when it has two frames, and keeps it so.
    pub(super) fn hold_off_compaction(&self) -> Option<LockGuard<'_, (), P>> {
        while self.callbacks.load(Relaxed) == 0 {
            if let guard @ Some(_) = self.compaction.try_lock() {
                return guard;
            }
            P::relax();
        }
        None
    }

    pub(super) fn lock_stats(&self) -> [LockStats; 2] {
        let turn = LockStats {
            name: "slow path",
            holder: u8::try_from(self.holder.load(Relaxed)).ok().map(CpuId::new),
            acquisitions: self.taken.get(),
            contended_spins: self.contended_spins.get(),
        };
        [turn, self.compaction.stats()]
    }
}

/// The turn, held pinned and with interrupts masked.
pub(super) struct Turn<'a, P: Platform> {
    turns: &'a Turns<P>,
    is_lost: Cell<bool>,
    undisturbed: Undisturbed<P>,
}

impl<P: Platform> Turn<'_, P> {
    /// Runs `work` with interrupts as they were before the turn. Meanwhile any CPU or handler may take the
    /// turn and call `errand`, with which `work` must share nothing that is not `Sync`.
    pub(super) fn with_interrupts(&self, errand: &dyn Fn(), work: &dyn Fn()) {
        if !self.undisturbed.had_interrupts() {
            return work();
        }
        let errand = Errand { run: errand, is_done: AtomicBool::new(false) };
        let (state, offer) = (&self.turns.state, ptr::from_ref(&errand).cast_mut().cast());
        self.turns.errand_owner.store(own_number::<P>(), Relaxed);
        self.turns.holder.store(NOBODY, Relaxed);
        state.store(offer, Release);
        let _withdraw = OnDrop(|| {
            P::mask_interrupts();
            self.is_lost.set(state.compare_exchange(offer, HELD, Acquire, Relaxed).is_err());
            if !self.is_lost() {
                self.turns.holder.store(own_number::<P>(), Relaxed);
            }
            while self.is_lost() && !errand.is_done.load(Acquire) {
                P::relax();
            }
        });
        P::unmask_interrupts();
        work();
    }

    /// Whether another has taken it, and has run the errand.
    pub(super) fn is_lost(&self) -> bool {
        self.is_lost.get()
    }
}

impl<P: Platform> Drop for Turn<'_, P> {
    fn drop(&mut self) {
        if !self.is_lost() {
            self.turns.holder.store(NOBODY, Relaxed);
            self.turns.state.store(FREE, Release);
        }
    }
}

fn is_this_cpu<P: Platform>(number: &AtomicU16) -> bool {
    P::pin();
    let is_this_cpu = own_number::<P>() != NOBODY && number.load(Relaxed) == own_number::<P>();
    P::unpin();
    is_this_cpu
}

fn own_number<P: Platform>() -> u16 {
    match P::cpu() {
        Some(cpu) if P::CACHE_GUARD != CacheGuard::Shared => cpu.index() as u16,
        _ => NOBODY,
    }
}

/// Also runs if a callback's panic unwinds.
pub(super) struct OnDrop<F: FnMut()>(pub(super) F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
