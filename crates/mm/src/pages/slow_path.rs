//! The one slow path: what every call does when the memory at hand is not enough.
//!
//! The caller says what it [needs](Need), and how to make one attempt at its request. It may be after
//! frames, an arena, bookkeeping, page tables or a mapping. All of this runs in its [turn](super::turns).

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use super::turns::{Entry, OnDrop, Patience, Turn};
use super::{AttachedHeap, Compaction, Need, PageAllocator, PoolSet, Reclaim};
use crate::{NodeId, Platform};

/// How far the slow path has come when it makes an attempt.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// Memory may be short only nearby.
    Early,
    /// It is short everywhere.
    Late,
    /// No other attempt follows.
    Last,
}

/// How often a request takes all steps again because guests were served during them.
const MOST_REPEATS: usize = 32;

struct Steps<'s, 'a, P: Platform> {
    pages: &'s PageAllocator<'a, P>,
    need: &'s Need,
    attempt: &'s dyn Fn(Stage) -> bool,
    /// With it, interrupts come in while heaps are asked.
    open_turn: Option<&'s Turn<'s, P>>,
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Calls `attempt` after each step, until it gives something. An attempt that fails must keep
    /// nothing that the steps cannot take back.
    pub(crate) fn slow_path<R: Copy>(
        &self,
        need: &Need,
        attempt: &dyn Fn(Stage) -> Option<R>,
    ) -> Option<R> {
        let outcome = Cell::new(None);
        self.run_slow_path(need, &|stage| keep_first(&outcome, || attempt(stage)));
        outcome.get()
    }

    /// The same for an `attempt` that [keeps](keep_first) its own outcome.
    fn run_slow_path(&self, need: &Need, attempt: &dyn Fn(Stage) -> bool) {
        let steps = Steps { pages: self, need, attempt, open_turn: None };
        let (mut patience, mut repeats) = (Patience::default(), 0);
        loop {
            match self.turns.wait(&mut patience, &|| self.free_frames_in(self.populated_pools())) {
                Entry::Guest { is_final } => {
                    if steps.take_as_guest(is_final) || is_final {
                        return;
                    }
                }
                Entry::Turn(turn) => {
                    // The second time interrupts stay masked, so that a handler cannot undo every step.
                    let steps = Steps { open_turn: (repeats == 0).then_some(&turn), ..steps };
                    if steps.take_all(repeats >= MOST_REPEATS) && !turn.is_lost() {
                        return;
                    }
                    repeats += 1;
                }
            }
        }
    }
}

/// Makes no further attempt after a success, which may have been a handler's on our behalf.
#[inline(always)]
fn keep_first<R: Copy>(outcome: &Cell<Option<R>>, attempt: impl FnOnce() -> Option<R>) -> bool {
    if outcome.get().is_none() {
        outcome.set(attempt());
    }
    outcome.get().is_some()
}

/// Each step returns whether there is no more to do in this turn: the request is met, or the turn lost.
impl<P: Platform> Steps<'_, '_, P> {
    /// Returns false if the steps failed, but a guest may have taken what they freed.
    fn take_all(&self, is_final: bool) -> bool {
        let guests_served = self.pages.guests_served.get();
        let _close = OnDrop(|| self.close_pools());
        if (self.attempt)(Stage::Early) || self.is_hopeless(true) || self.release_and_compact() {
            return true;
        }
        if !is_final && self.pages.guests_served.get() != guests_served {
            return false;
        }
        let _still = self.pages.turns.hold_off_compaction();
        self.try_again(Stage::Last);
        true
    }

    /// Each step costs others more than the one before.
    fn release_and_compact(&self) -> bool {
        for &node in self.pages.nodes_for(&self.need.node) {
            let could_serve = PoolSet::of(node, self.need.zone) & self.pages.populated_pools();
            if could_serve != PoolSet::EMPTY
                && (self.release_what_is_cheap(node) || self.use_up(node))
            {
                return true;
            }
        }
        self.release_everything() || self.compact()
    }

    /// A guest may use every pool, but asks no reclaimer and moves no frame.
    fn take_as_guest(&self, is_final: bool) -> bool {
        let pages = self.pages;
        pages.guests.fetch_add(1, Relaxed);
        let _leave = OnDrop(|| _ = pages.guests.fetch_sub(1, Relaxed));
        let mut is_served = (self.attempt)(Stage::Early);
        if !is_served && !self.is_hopeless(false) {
            pages.steal(None);
            self.ask_heaps(&|heap| heap.release(None));
            is_served = self.try_again(if is_final { Stage::Last } else { Stage::Late });
        }
        if is_served && !is_final {
            pages.guests_served.increment();
        }
        is_served
    }

    /// Whether the request would fail even with all that can be given back.
    fn is_hopeless(&self, has_turn: bool) -> bool {
        let (pages, need) = (self.pages, self.need);
        let mut pools = pages.pools_for(need);
        if need.shape.is_some_and(|shape| !pages.has_room_for(shape, pools)) {
            return true;
        }
        if pages.free_frames_in(pools) >= need.frames {
            return false;
        }
        // During a turn, frames move only towards the pools. Counting those last misses none.
        let mut frames: usize = 0;
        for reclaimer in pages.reclaimers().filter(|_| has_turn) {
            frames =
                frames.saturating_add(pages.turns.call_back(|| reclaimer.reclaimable_frames()));
        }
        for heap in self.heaps() {
            frames = frames.saturating_add(heap.reclaimable_frames());
        }
        frames = frames.saturating_add(pages.cached_frames());
        // A mapping's pages may make room here by filling holes in any pool.
        if need.shape.is_some() && pages.has_mapped_movable_pages.load(Relaxed) {
            pools = pages.populated_pools();
        }
        let is_short = || {
            frames.saturating_add(pages.free_frames_in(pools)).min(pages.managed_frames())
                < need.frames
        };
        is_short() && {
            let _still = pages.turns.hold_off_compaction();
            is_short()
        }
    }

    /// What can be spared on a node comes before its low memory.
    fn release_what_is_cheap(&self, node: NodeId) -> bool {
        self.open(PoolSet::of(node, self.need.zone).high());
        (self.attempt)(Stage::Early) || self.ask(Stage::Early, &|holder| holder.release(Some(node)))
    }

    /// A node's low memory and its caches come before any other node.
    fn use_up(&self, node: NodeId) -> bool {
        self.open(PoolSet::of(node, self.need.zone));
        if (self.attempt)(Stage::Early) {
            return true;
        }
        self.pages.steal(Some(node));
        (self.attempt)(Stage::Early)
            || self.ask(Stage::Early, &|holder| {
                holder.drop_caches(node);
                holder.release(Some(node));
            })
    }

    fn release_everything(&self) -> bool {
        self.pages.steal(None);
        (self.attempt)(Stage::Late) || self.ask(Stage::Late, &|holder| holder.release(None))
    }

    fn compact(&self) -> bool {
        if P::in_interrupt() || self.need.shape.is_none() {
            return false;
        }
        let goal = Compaction::for_need(*self.need);
        for heap in self.pages.heaps() {
            heap.compact(goal);
            if self.try_again(Stage::Late) {
                return true;
            }
        }
        for reclaimer in self.pages.reclaimers() {
            self.call_back(reclaimer, &|reclaimer| reclaimer.compact(goal));
            if self.try_again(Stage::Late) {
                return true;
            }
        }
        false
    }

    /// Puts `question` to the heaps, and then to one reclaimer after another until the request is met.
    fn ask(&self, stage: Stage, question: &dyn Fn(&dyn Reclaim)) -> bool {
        if self.ask_heaps(question) || self.try_again(stage) {
            return true;
        }
        for reclaimer in self.pages.reclaimers() {
            self.call_back(reclaimer, question);
            // What it has freed may have been blocks.
            if self.try_again(stage) || self.ask_heaps(question) || self.try_again(stage) {
                return true;
            }
        }
        false
    }

    /// That takes longer the more they hold, so interrupts come in meanwhile. Returns whether the turn
    /// was lost.
    fn ask_heaps(&self, question: &dyn Fn(&dyn Reclaim)) -> bool {
        let ask_all = || {
            for heap in self.heaps() {
                question(heap);
            }
        };
        let Some(turn) = self.open_turn else {
            ask_all();
            return false;
        };
        turn.with_interrupts(&|| self.run_as_errand(), &ask_all);
        turn.is_lost()
    }

    /// If this fails, the request's owner takes the steps again, and only it settles for less.
    fn run_as_errand(&self) {
        let steps = Steps { open_turn: None, ..*self };
        let _close = OnDrop(|| steps.close_pools());
        steps.release_and_compact();
    }

    /// What a step has freed may have made spares.
    fn try_again(&self, stage: Stage) -> bool {
        self.pages.merge_spares(self.pages.populated_pools());
        (self.attempt)(stage)
    }

    fn close_pools(&self) {
        if self.open_turn.is_none_or(|turn| !turn.is_lost()) {
            self.pages.opened_pools.store(0, Relaxed);
        }
    }

    fn call_back(&self, reclaimer: &dyn Reclaim, question: &dyn Fn(&dyn Reclaim)) {
        self.pages.turns.call_back(|| question(reclaimer));
        // The frames that it has dropped are in this CPU's cache.
        self.pages.empty_own_cache();
    }

    fn heaps(&self) -> impl Iterator<Item = &'static dyn AttachedHeap> {
        self.pages.heaps().filter(|&heap| core::ptr::from_ref(heap).addr() != self.need.spared_heap)
    }

    fn open(&self, pools: PoolSet) {
        self.pages.opened_pools.fetch_or(pools.0, Relaxed);
    }
}
