//! The heap's memory behind its one lock, and the work on it that takes more than one step.
//!
//! Each step holds the lock by itself and starts from what it finds. So interrupts are never masked
//! for longer as the heap grows.

use core::ops::Range;

use super::arenas::{ArenaRef, Arenas, Pools, SECTION_BYTES, Walk, regions};
use super::backend::Effort;
use super::caches::{Budget, HAS_SHELVES, MORE_SEATS_BYTES, Room};
use super::classes::{Class, MAX_CLASS_BYTES};
use super::depot;
use super::lanes::{self, Lanes};
use super::outlook::Outlook;
use super::region_view::RegionView;
use super::supply::{MAX_ARENA_BYTES, Supply};
use super::{GrowError, PAGE_BYTES, SlowPath, Source, Wish, region_addresses};
use crate::grace::Reading;
use crate::{CacheGuard, Lock, LockGuard, LockStats, NodeId, Platform};

/// A step has been taken, and the caller is to go on.
const NO_RUN_YET: Range<usize> = 0..0;
/// This much of a new region is claimed at once, so that few arenas ever have unclaimed memory.
const EAGER_SECTIONS: usize = 64;
/// How often others may grow the heap during a trim.
const MOST_SETBACKS: usize = 8;

#[repr(C)]
pub(super) struct Store<P, S> {
    region_view: RegionView,
    pub(super) supply: Supply<S>,
    state: Lock<State<S>, P>,
}

#[repr(C)]
pub(super) struct State<S> {
    /// A region given in a `const`, which could not yet write to it.
    pending_region: Option<PendingRegion>,
    pub(super) budget: Budget,
    pub(super) outlook: Outlook,
    pub(super) arenas: Arenas<S>,
    /// Where the last search for an aligned gap ended.
    rover: usize,
    /// An address in the seed's memory, or 0.
    pub(super) seed: usize,
}

struct PendingRegion(*mut [u8]);

// SAFETY: the region is the heap's, whichever CPU sets it up.
unsafe impl Send for PendingRegion {}

pub(super) type Locked<'a, P, S> = LockGuard<'a, State<S>, P>;

/// A live block, as far as its owner can know it without the lock.
pub(super) struct Glimpse {
    pub(super) bytes: usize,
    /// Its arena, if that is the source's and the node may matter. Its node and span never change.
    pub(super) arena: Option<ArenaRef>,
}

impl<S: Source> State<S> {
    pub(super) fn room(&self) -> Room {
        let Arenas { mut owned_bytes, mut used_bytes, .. } = self.arenas;
        let can_grow = S::GROWS && !self.outlook.is_starved;
        if can_grow {
            owned_bytes = owned_bytes.max(self.outlook.high_bytes() / 2);
        } else {
            // Depots give way by themselves, so they are to cost the caches nothing.
            used_bytes -= self.depot_bytes();
        }
        Room {
            owned_bytes,
            used_bytes,
            can_grow,
            is_attached: S::GROWS && self.outlook.is_attached(),
        }
    }

    /// Whether the source [is roomy](Source::IS_ROOMY), and has not run out.
    pub(super) fn is_roomy(&self) -> bool {
        HAS_SHELVES && S::IS_ROOMY && !self.outlook.is_starved
    }

    /// No gap can be longer than this, even after a flush.
    pub(super) fn spare_bytes(&self) -> usize {
        // A join frees bookkeeping too.
        if self.arenas.regions.has_work() {
            return usize::MAX;
        }
        (self.arenas.owned_bytes - self.arenas.used_bytes).saturating_add(self.most_cached_bytes())
    }

    /// No less than the caches and depots hold.
    pub(super) fn most_cached_bytes(&self) -> usize {
        self.budget.most_held_bytes(S::IS_ROOMY).saturating_add(self.depot_bytes())
    }

    pub(super) fn depot_bytes(&self) -> usize {
        let mut bytes = 0;
        for node in Pools::<S>::nodes() {
            bytes += depot::held_bytes(&self.arenas, node);
        }
        bytes
    }

    /// Whether so much has been freed that `source` wants memory back.
    pub(super) fn has_fallen_for(&mut self, source: &S) -> bool {
        let Arenas { idle_bytes, used_bytes, .. } = self.arenas;
        let has_fallen = idle_bytes != 0 && source.wants_trim(idle_bytes, used_bytes);
        if has_fallen {
            self.arenas.idle_bytes = 0;
        }
        has_fallen
    }

    #[cold]
    fn add_pending_region(&mut self, lobby_bytes: usize) {
        let Some(PendingRegion(region)) = self.pending_region.take() else { return };
        let region = region_addresses(region);
        // With too small a region the heap stays empty, which is all that a `const` can report.
        if regions::is_usable(&region) {
            // SAFETY: whoever made the heap gave it the region, and nothing has come before it.
            unsafe { regions::add_first(&mut self.arenas, &region, lobby_bytes) };
            self.seed = region.start;
        }
    }
}

impl<P: Platform, S: Source> Store<P, S> {
    /// A region sets memory aside for seats, unless they are not needed or can come from the source.
    const LOBBY_BYTES: usize =
        if S::GROWS || matches!(P::CACHE_GUARD, CacheGuard::Shared) { 0 } else { MORE_SEATS_BYTES };

    pub(super) const fn new(source: S, region: Option<*mut [u8]>) -> Self {
        let state = State {
            pending_region: match region {
                Some(region) => Some(PendingRegion(region)),
                None => None,
            },
            budget: Budget::new(),
            outlook: Outlook::new(),
            arenas: Arenas::new(),
            rover: 0,
            seed: 0,
        };
        Self {
            region_view: RegionView::new(),
            supply: Supply::new(source),
            state: Lock::for_our_own_use("arenas", state),
        }
    }

    pub(super) fn lock(&self) -> Locked<'_, P, S> {
        let mut state = self.state.lock();
        if state.pending_region.is_some() {
            state.add_pending_region(Self::LOBBY_BYTES);
        }
        state
    }

    /// Takes the lock at a moment when no table is sliding.
    pub(super) fn lock_at_rest(&self) -> Locked<'_, P, S> {
        loop {
            let mut state = self.lock();
            if !self.slide_step(&mut state.arenas) {
                return state;
            }
        }
    }

    pub(super) fn lock_stats(&self) -> LockStats {
        self.state.stats()
    }

    /// The nodes that have memory, nearest to the calling CPU first.
    #[inline]
    pub(super) fn nodes(&self) -> &[NodeId] {
        self.supply.source.nodes_by_distance(P::node())
    }

    #[inline]
    pub(super) fn lanes(&self, state: &State<S>, node: NodeId, effort: Effort) -> Lanes<S> {
        let have_met = S::IS_ROOMY && self.lock_stats().contended_spins != 0;
        Lanes::new::<P>(node, have_met, effort.is_desperate() || state.outlook.is_pinched)
    }

    /// Whether `lane` is on the nearest node, whose memory the calling CPU's cache is for.
    #[inline]
    pub(super) fn is_local(&self, lane: NodeId) -> bool {
        !S::GROWS || self.nodes().first() == Some(&lanes::node_of::<S>(lane))
    }

    #[inline]
    pub(super) fn slow_path(&self) -> Option<&dyn SlowPath> {
        self.supply.source.slow_path()
    }

    /// The source's count of turns, or `None` if an attempt must give way to the one that has the turn.
    #[inline]
    pub(super) fn past_turns(&self, effort: Effort) -> Option<u64> {
        match self.slow_path() {
            Some(slow_path) if matches!(effort, Effort::Usual | Effort::Exact) => {
                slow_path.past_turns()
            }
            _ => Some(0),
        }
    }

    /// A farther node is used only once the slow path has made the most of those before it.
    #[inline]
    pub(super) fn may_use(&self, node: NodeId, effort: Effort) -> bool {
        match (self.slow_path(), effort) {
            (Some(_), Effort::Usual) => self.is_local(node),
            (Some(slow_path), Effort::InTurn(_)) => {
                self.is_local(node) || slow_path.has_opened(node)
            }
            _ => true,
        }
    }

    /// After the slow path, the source has nothing more to give.
    #[inline]
    pub(super) fn may_grow(&self, effort: Effort) -> bool {
        S::GROWS && (effort != Effort::Utmost || self.slow_path().is_none())
    }

    /// A mapping takes its frames one by one, so it needs the turn.
    #[inline]
    pub(super) fn may_map(&self, effort: Effort) -> bool {
        S::GROWS && (matches!(effort, Effort::InTurn(_)) || self.slow_path().is_none())
    }

    /// The class that the live block at `address` fills, if that is quick to find.
    #[inline(always)]
    pub(super) fn glimpse_class(&self, address: usize) -> Option<Class> {
        if Supply::<S>::HAS_WHOLE_ARENAS {
            return self.supply.shortcuts.class_at(address);
        }
        Class::exactly(self.glimpse(address)?.bytes)
    }

    /// The live block at `address`, found without the lock. With `None`, ask under the lock.
    #[inline(always)]
    pub(super) fn glimpse(&self, address: usize) -> Option<Glimpse> {
        if !S::GROWS || self.region_view.may_include(address) {
            return Some(Glimpse { bytes: self.region_view.block_bytes(address)?, arena: None });
        }
        if Supply::<S>::HAS_WHOLE_ARENAS
            && self.nodes().len() == 1
            && let Some(table) = self.supply.shortcuts.table_of(address)
        {
            return Some(Glimpse { bytes: table.block_bytes(address)?, arena: None });
        }
        // The address may be nobody's, and then nothing else keeps a trim from freeing the tables for it.
        let _reading = S::TAKES_PARTS_BACK.then(Reading::<P>::begin);
        let arena = self.supply.arena_of(address)?;
        Some(Glimpse { bytes: arena.block_bytes(address)?, arena: Some(arena) })
    }

    /// One step towards a run of `bytes` in `lane`: claiming what it has, or else taking more. If a lane can
    /// do neither, the next step is to borrow.
    #[cold]
    pub(super) fn extend(
        &self,
        state: &mut State<S>,
        lane: NodeId,
        bytes: usize,
        effort: Effort,
    ) -> Option<Range<usize>> {
        // A slide keeps some free memory out of the bins until it ends.
        if self.slide_step(&mut state.arenas) {
            return Some(NO_RUN_YET);
        }
        let could_borrow = S::IS_ROOMY && !state.outlook.is_pinched && !effort.is_desperate();
        let mut arena = state.arenas.pools.unclaimed(lane).next();
        if arena.is_none() && self.may_grow(effort) {
            arena = self.supply.grow_for(&mut state.arenas, bytes, lane);
            // A large block may fail for want of one piece, and a near node while a far one has plenty.
            let is_last = self.nodes().last() == Some(&lanes::node_of::<S>(lane));
            let tells_of_all = bytes <= MAX_CLASS_BYTES && is_last && !could_borrow;
            state.outlook.is_starved =
                arena.is_none() && (state.outlook.is_starved || tells_of_all);
            state.outlook.look(self.slow_path());
        }
        let run = arena.and_then(|arena| self.claim_at_rest(&mut state.arenas, arena));
        if run.is_none() && could_borrow {
            state.outlook.is_pinched = true;
            return Some(NO_RUN_YET);
        }
        run
    }

    /// Claims a section, and gives the run that this makes. A sliding table must come to rest first.
    pub(super) fn claim(&self, arenas: &mut Arenas<S>, arena: ArenaRef) -> Option<Range<usize>> {
        if self.slide_step(arenas) { Some(NO_RUN_YET) } else { self.claim_at_rest(arenas, arena) }
    }

    fn claim_at_rest(&self, arenas: &mut Arenas<S>, arena: ArenaRef) -> Option<Range<usize>> {
        let run = self.supply.claim(arenas, arena)?;
        self.region_view.follow(arenas);
        Some(run)
    }

    /// Cuts a block from any run that holds it, by visiting them all. That is for an aligned request,
    /// since only its address tells whether a run that is barely long enough will do.
    #[cold]
    pub(super) fn search_runs(&self, bytes: usize, align: usize) -> Option<usize> {
        let mut state = self.lock();
        if !Pools::<S>::lanes().any(|lane| state.arenas.pools.has_run_of(bytes, lane)) {
            return None;
        }
        // Going on from the last search spares visiting the same runs every time.
        let mut walk = Walk::from_address(state.rover);
        loop {
            let run = match walk.step(&state.arenas) {
                Some((_, run)) => run,
                None if walk.start_again() => continue,
                None => return None,
            };
            if let Some(address) = state.arenas.allocate_in(run, bytes, align) {
                state.rover = address;
                return Some(address);
            }
            drop(state);
            state = self.lock();
        }
    }

    /// Gives back the free pages of one node or of all. It gives up if others keep growing the heap.
    #[cold]
    pub(super) fn trim(&self, only: Option<NodeId>) {
        let (mut owned_bytes, mut setbacks) = (usize::MAX, 0);
        for node in NodeId::all() {
            while S::GROWS && only.is_none_or(|only| only == node) {
                let mut state = self.lock();
                setbacks += usize::from(state.arenas.owned_bytes > owned_bytes);
                if setbacks > MOST_SETBACKS || !self.supply.trim_step(&mut state.arenas, node) {
                    break;
                }
                (state.arenas.idle_bytes, state.outlook.is_starved) = (0, false);
                owned_bytes = state.arenas.owned_bytes;
            }
        }
    }

    /// Adds an arena of just `bytes`, from the nearest node that has such a block.
    pub(super) fn grow(&self, bytes: usize) -> Result<(), GrowError> {
        if !bytes.is_power_of_two() || !(PAGE_BYTES..=MAX_ARENA_BYTES).contains(&bytes) {
            return Err(GrowError::BadSize);
        }
        let outcome = match self.slow_path() {
            Some(slow_path) => slow_path.first(Wish::Arena { bytes }, |_| self.try_to_grow(bytes)),
            None => self.try_to_grow(bytes),
        };
        outcome.ok_or(GrowError::OutOfMemory)
    }

    fn try_to_grow(&self, bytes: usize) -> Option<()> {
        for &node in self.nodes() {
            let mut state = self.lock();
            let lane = self.lanes(&state, node, Effort::Usual).own;
            if let Some(arena) = self.supply.grow(&mut state.arenas, bytes..=bytes, lane) {
                // A trim finds a whole arena by its runs, and a small one costs nothing to claim.
                if !S::TAKES_PARTS_BACK || arena.span().len() < SECTION_BYTES {
                    self.supply.claim(&mut state.arenas, arena);
                }
                state.outlook.is_starved = false;
                return Some(());
            }
        }
        None
    }

    /// # Safety
    ///
    /// `region` is writable, and the heap's for ever.
    pub(super) unsafe fn add_region(
        &self,
        region: Range<usize>,
        is_seed: bool,
    ) -> Result<(), GrowError> {
        // SAFETY: passed on from the caller. After that error, the region is not in use.
        let attempt = || match unsafe { self.try_to_add_region(region.clone(), is_seed) } {
            Err(GrowError::OutOfMemory) => None,
            outcome => Some(outcome),
        };
        // The first region on a node needs a page for that node's pool.
        let wish = Wish::Arena { bytes: PAGE_BYTES };
        let outcome = attempt().or_else(|| self.slow_path()?.first(wish, |_| attempt()));
        outcome.unwrap_or(Err(GrowError::OutOfMemory))
    }

    /// # Safety
    ///
    /// As for [`add_region`](Self::add_region).
    unsafe fn try_to_add_region(
        &self,
        region: Range<usize>,
        is_seed: bool,
    ) -> Result<(), GrowError> {
        let mut state = self.lock_at_rest();
        let (has_seed, arenas) = (state.seed != 0, &mut state.arenas);
        if is_seed && has_seed {
            return Err(GrowError::AlreadySeeded);
        }
        if is_seed && region.len() < PAGE_BYTES {
            return Err(GrowError::BadSize);
        }
        regions::admit(arenas, &region)?;
        self.region_view.include(&region);
        let node = self.nodes().first().copied().unwrap_or(NodeId::FIRST);
        self.supply.provide_pool(arenas, node).ok_or(GrowError::OutOfMemory)?;
        // SAFETY: passed on from the caller. The node has a pool, and no table is sliding.
        unsafe {
            if !(S::GROWS && is_seed && self.supply.add_seed(arenas, &region, node).is_some()) {
                regions::add(arenas, &region, Self::LOBBY_BYTES, node);
            }
        }
        self.region_view.follow(arenas);
        if is_seed {
            state.seed = region.start;
        }
        drop(state);
        self.join_regions(region.clone());
        for _ in 0..EAGER_SECTIONS {
            let arenas = &mut self.lock().arenas;
            match arenas.directory.given_around(region.start) {
                Some(arena) if !arena.unclaimed().is_empty() => _ = self.claim(arenas, arena),
                _ => break,
            }
        }
        Ok(())
    }

    /// Closes every seam within `addresses` that can be closed.
    pub(super) fn join_regions(&self, mut addresses: Range<usize>) {
        while self.join_step(&mut self.lock().arenas, &mut addresses) {}
    }

    /// Moves a sliding table on, and returns whether there was one.
    fn slide_step(&self, arenas: &mut Arenas<S>) -> bool {
        // With no addresses to look at, that is all that a step does.
        self.join_step(arenas, &mut (0..0))
    }

    fn join_step(&self, arenas: &mut Arenas<S>, addresses: &mut Range<usize>) -> bool {
        let has_stepped = arenas.regions.join_step.is_some_and(|step| step(arenas, addresses));
        if has_stepped {
            self.region_view.follow(arenas);
        }
        has_stepped
    }
}
