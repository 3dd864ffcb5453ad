//! The one slow path: what every call does when the memory at hand is not enough.
//!
//! The caller says what it [needs](Need), and how to make one attempt at its request. It may be after
//! frames, an arena, bookkeeping, page tables or a mapping. All of this runs in its [turn](super::turns).

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use super::turns::Role;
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

struct SlowPath<'s, 'a, P: Platform> {
    pages: &'s PageAllocator<'a, P>,
    need: &'s Need,
    attempt: &'s dyn Fn(Stage) -> bool,
    role: Role<'s, P>,
    /// Once a handler has needed memory, interrupts stay masked, so that it cannot undo every step.
    was_interrupted: Cell<bool>,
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
    pub(crate) fn run_slow_path(&self, need: &Need, attempt: &dyn Fn(Stage) -> bool) {
        self.turns.run(&|role| {
            let is_holder = matches!(role, Role::Holder(_));
            let succeeded = SlowPath::new(self, need, attempt, role).take_steps();
            if is_holder {
                self.opened_pools.store(0, Relaxed);
            }
            succeeded
        });
    }
}

/// Makes no further attempt after a success, which may have been a handler's on our behalf.
#[inline(always)]
pub(crate) fn keep_first<R: Copy>(
    outcome: &Cell<Option<R>>,
    attempt: impl FnOnce() -> Option<R>,
) -> bool {
    if outcome.get().is_none() {
        outcome.set(attempt());
    }
    outcome.get().is_some()
}

impl<'s, 'a, P: Platform> SlowPath<'s, 'a, P> {
    fn new(
        pages: &'s PageAllocator<'a, P>,
        need: &'s Need,
        attempt: &'s dyn Fn(Stage) -> bool,
        role: Role<'s, P>,
    ) -> Self {
        Self { pages, need, attempt, role, was_interrupted: Cell::new(false) }
    }

    /// Each step costs others more than the one before.
    fn take_steps(&self) -> bool {
        if (self.attempt)(Stage::Early) {
            return true;
        }
        if self.is_hopeless() {
            return false;
        }
        for &node in self.pages.nodes_for(&self.need.node) {
            if self.release_what_is_cheap(node) || self.use_up(node) {
                return true;
            }
        }
        self.release_everything() || self.compact() || (self.attempt)(Stage::Last)
    }

    /// Whether the request would fail even with all that can be given back.
    fn is_hopeless(&self) -> bool {
        let (pages, need) = (self.pages, self.need);
        let pools = pages.pools_for(need);
        if need.shape.is_some_and(|shape| !pages.has_room_for(shape, pools)) {
            return true;
        }
        if pages.free_frames_in(pools) >= need.frames {
            return false;
        }
        // During a turn, frames move only towards the pools. Counting those last misses none.
        let mut frames: usize = 0;
        if !matches!(self.role, Role::Guest) {
            for reclaimer in pages.reclaimers() {
                frames =
                    frames.saturating_add(pages.turns.call_back(|| reclaimer.reclaimable_frames()));
            }
        }
        for heap in self.heaps() {
            frames = frames.saturating_add(heap.reclaimable_frames());
        }
        frames = frames.saturating_add(pages.cached_frames());
        // Compaction may free a block here by filling holes in any pool.
        let pools = if need.shape.is_some() { pages.populated_pools } else { pools };
        frames = frames.saturating_add(pages.free_frames_in(pools));
        frames.min(pages.managed_frames()) < need.frames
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
        let may_compact = matches!(self.role, Role::Holder(_)) && !P::in_interrupt();
        if !may_compact || self.need.shape.is_none() {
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
        self.ask_heaps(question);
        if self.try_again(stage) {
            return true;
        }
        if matches!(self.role, Role::Guest) {
            return false;
        }
        for reclaimer in self.pages.reclaimers() {
            self.call_back(reclaimer, question);
            if self.try_again(stage) {
                return true;
            }
            // What it has freed may have been blocks.
            self.ask_heaps(question);
            if self.try_again(stage) {
                return true;
            }
        }
        false
    }

    /// That takes longer the more they hold, so interrupts come in meanwhile.
    fn ask_heaps(&self, question: &dyn Fn(&dyn Reclaim)) {
        let ask_all = || {
            for heap in self.heaps() {
                question(heap);
            }
        };
        if let Role::Holder(turn) = self.role
            && !self.was_interrupted.get()
        {
            self.pages.turns.with_interrupts(turn, &|| self.finish_in_handler(), &ask_all);
            if !self.was_interrupted.get() {
                return;
            }
        }
        ask_all();
    }

    /// What a step has freed may have made spares.
    fn try_again(&self, stage: Stage) -> bool {
        self.pages.merge_spares(self.pages.populated_pools);
        (self.attempt)(stage)
    }

    fn finish_in_handler(&self) {
        if !self.was_interrupted.replace(true) {
            SlowPath::new(self.pages, self.need, self.attempt, Role::Handler).take_steps();
        }
    }

    fn call_back(&self, reclaimer: &dyn Reclaim, question: &dyn Fn(&dyn Reclaim)) {
        self.pages.turns.call_back(|| question(reclaimer));
        // The frames that it has dropped are in this CPU's list.
        self.pages.empty_own_list();
    }

    fn heaps(&self) -> impl Iterator<Item = &'static dyn AttachedHeap> {
        self.pages.heaps().filter(|&heap| core::ptr::from_ref(heap).addr() != self.need.spared_heap)
    }

    fn open(&self, pools: PoolSet) {
        self.pages.opened_pools.fetch_or(pools.0, Relaxed);
    }
}
