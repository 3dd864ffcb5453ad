//! Making and flushing caches and depots, and trimming: the work that a call finds due once it is served.

use super::arenas::Pools;
use super::backend::{Backend, Effort};
use super::caches::{Chore, MORE_SEATS_BYTES, SEAT_BYTES};
use super::classes::exact;
use super::depot::{self, HAS_DEPOTS};
use super::store::{Locked, State};
use super::{Source, UNIT_BYTES};
use crate::{CpuId, NodeId, Platform};

/// A cache that takes more steps of claiming and growing than this is left for later.
const STEPS_FOR_A_CACHE: usize = 4;

/// The request that a flush is for. What each step frees is offered to it before the lock goes.
pub(super) struct Payer {
    pub(super) bytes: usize,
    pub(super) align: usize,
    pub(super) address: Option<usize>,
}

impl<P: Platform, S: Source> Backend<P, S> {
    /// Ends every call that has changed the arenas: lets go of the lock, then sees to what the change
    /// has made due.
    #[inline(never)]
    pub(super) fn finish(&self, mut state: Locked<'_, P, S>, effort: Effort) {
        self.caches.note_odd_blocks(state.arenas.odd_blocks != 0);
        if effort != Effort::Usual {
            return;
        }
        if S::GROWS && state.outlook.is_due() {
            state.outlook.look(self.store.slow_path());
            if S::IS_ROOMY {
                state.outlook.ask(&self.store.supply.source);
            }
        }
        let mut stale_depot = None;
        if let Some(&node) = self.store.nodes().first() {
            self.shrink_depot(&mut state, node);
            stale_depot = depot::is_left_behind(&state, node).then_some(node);
        }
        let wants_trim = S::GROWS && state.has_fallen_for(&self.store.supply.source);
        let room = state.room();
        let chore = self.caches.review(&mut state.budget, room);
        drop(state);
        match chore {
            Some(Chore::Make(cpu)) => _ = self.make_cache(cpu),
            Some(Chore::Flush(cpu)) => self.flush_cache(cpu),
            Some(Chore::FlushAll) => self.flush(),
            None => {}
        }
        if let Some(node) = stale_depot {
            self.flush_depot(node);
        }
        if wants_trim {
            self.store.trim(None);
        }
    }

    /// Makes `cpu` a cache, if it has none and the budget has room for one.
    #[cold]
    pub(super) fn make_cache(&self, cpu: CpuId) -> Option<()> {
        if !self.caches.is_open(cpu) {
            // A thief may have had to leave the old one.
            self.flush_cache(cpu);
        }
        let node = *self.store.nodes().first()?;
        for _ in 0..STEPS_FOR_A_CACHE {
            let state = &mut *self.store.lock();
            self.store.past_turns(Effort::Usual)?;
            self.provide_seat(state, cpu)?;
            state.outlook.look(self.store.slow_path());
            let room = state.room();
            let mut plan = self.caches.plan(&mut state.budget, room, cpu)?;
            if state.is_roomy() {
                plan.add_credit(&state.budget);
            }
            let bytes = exact(plan.block_bytes());
            let lane =
                self.store.lanes(state, node, Effort::Usual).choose(state, bytes, UNIT_BYTES);
            // The block is cut and installed in one step, so that a flush can always reach it.
            if let Some(block) = state.arenas.allocate(bytes, UNIT_BYTES, lane) {
                self.caches.note_odd_blocks(state.arenas.odd_blocks != 0);
                let has_one_node = self.store.nodes().len() == 1;
                // SAFETY: the block is new, and has the planned size.
                return unsafe {
                    self.caches.install(&mut state.budget, plan, block, has_one_node)
                };
            }
            self.store.extend(state, lane, bytes, Effort::Usual)?;
        }
        None
    }

    fn provide_seat(&self, state: &mut State<S>, cpu: CpuId) -> Option<()> {
        if self.caches.lacks_seats_for(cpu) {
            let memory = match S::GROWS {
                true => self.store.supply.take_bookkeeping(MORE_SEATS_BYTES)?,
                false => state.arenas.regions.take_lobby(2 * SEAT_BYTES)?,
            };
            // SAFETY: neither is ever given back, and the lock keeps others from adding seats.
            unsafe { self.caches.add_seats(memory) };
        }
        Some(())
    }

    pub(super) fn flush(&self) {
        self.flush_for(None);
    }

    /// Flushes if the caches were allowed more than they would be now.
    pub(super) fn flush_if_lavish(&self) {
        let mut state = self.store.lock();
        state.outlook.look(self.store.slow_path());
        let is_lavish = state.budget.is_lavish(state.room());
        drop(state);
        if is_lavish {
            self.flush();
        }
    }

    /// Frees every cache and depot with all that they hold, then joins the regions that were waiting
    /// for room.
    #[cold]
    pub(super) fn flush_for(&self, mut payer: Option<&mut Payer>) {
        let _pause = self.caches.pauses.begin();
        // Whoever has not seen the pause has made its cache by the time we get the lock.
        drop(self.store.lock());
        for cpu in self.caches.cpus() {
            self.flush_cache_for(cpu, payer.as_deref_mut());
        }
        // Only a cache makes or feeds a depot, so the depots come last.
        for node in Pools::<S>::nodes() {
            self.flush_depot_for(node, payer.as_deref_mut());
        }
        self.store.join_regions(0..usize::MAX);
    }

    pub(super) fn flush_cache(&self, cpu: CpuId) {
        self.flush_cache_for(cpu, None);
    }

    fn flush_cache_for(&self, cpu: CpuId, mut payer: Option<&mut Payer>) {
        let mut has_more = true;
        while has_more && self.caches.cache_address(cpu).is_some() {
            let state = &mut *self.store.lock();
            let State { budget, arenas, .. } = state;
            has_more =
                self.caches.flush_step(budget, cpu, |blocks| self.free_batch(arenas, blocks));
            self.repay(payer.as_deref_mut(), state);
        }
    }

    pub(super) fn flush_depot(&self, node: NodeId) {
        self.flush_depot_for(node, None);
    }

    #[cold]
    fn flush_depot_for(&self, node: NodeId, mut payer: Option<&mut Payer>) {
        let mut has_more = HAS_DEPOTS && depot::close(&self.store.lock().arenas, node).is_some();
        while has_more {
            let state = &mut *self.store.lock();
            has_more = self.shrink_depot(state, node);
            self.repay(payer.as_deref_mut(), state);
        }
    }

    fn shrink_depot(&self, state: &mut State<S>, node: NodeId) -> bool {
        depot::shrink_step(state, node, |arenas, blocks| self.free_batch(arenas, blocks))
    }

    fn repay(&self, payer: Option<&mut Payer>, state: &mut State<S>) {
        if let Some(Payer { bytes, align, address: address @ None }) = payer
            && let Some(&node) = self.store.nodes().first()
        {
            let lane = self.store.lanes(state, node, Effort::Utmost).choose(state, *bytes, *align);
            *address = state.arenas.allocate(*bytes, *align, lane);
        }
    }
}
