//! The heap's memory behind its one lock, and the work on it that takes more than one step.
//!
//! Each step holds the lock by itself and starts from what it finds. So these mask interrupts
//! no longer as the heap grows.

use core::ops::{Deref, DerefMut, Range};

use super::address::{PAGE_BYTES, region_addresses};
use super::arenas::{ArenaSet, Arenas, Gaps, Regions};
use super::budget::Budget;
use super::directory::{Directory, Found};
use super::errors::GrowError;
use super::policy::Policy;
use super::slots::MORE_SLOTS_BYTES;
use super::source::{Pages, Shortage, Source};
use super::supply::{MAX_ARENA_BYTES, Supply};
use crate::grace::Reading;
use crate::{CacheGuard, Lock, LockGuard, LockStats, NodeId, Platform};

#[repr(C)]
pub(super) struct Store<P, S, A> {
    directory: Directory,
    pub(super) supply: Supply<S>,
    state: Lock<State<A>, P>,
}

#[repr(C)]
pub(super) struct State<A> {
    /// A region given in a `const`, which could not yet write to it.
    pending_region: Option<PendingRegion>,
    pub(super) regions: Regions<A>,
    pub(super) budget: Budget,
    /// Where the last search of all gaps ended. Going on from there spares visiting the same ones every time.
    rover: usize,
    /// An address in the seed's memory, or 0.
    pub(super) seed: usize,
    pub(super) set: ArenaSet<A>,
}

struct PendingRegion(*mut [u8]);

// SAFETY: the region is the heap's, whichever CPU sets it up.
unsafe impl Send for PendingRegion {}

/// The heap's lock, held.
pub(super) struct Locked<'a, P: Platform, S, A> {
    state: LockGuard<'a, State<A>, P>,
    store: &'a Store<P, S, A>,
}

impl<P: Platform, S, A> Deref for Locked<'_, P, S, A> {
    type Target = State<A>;

    #[inline]
    fn deref(&self) -> &State<A> {
        &self.state
    }
}

impl<P: Platform, S, A> DerefMut for Locked<'_, P, S, A> {
    #[inline]
    fn deref_mut(&mut self) -> &mut State<A> {
        &mut self.state
    }
}

impl<P: Platform, S: Source, A: Policy> Locked<'_, P, S, A> {
    #[inline]
    pub(super) fn arenas(&mut self) -> Arenas<'_, A> {
        self.regions_and_arenas().1
    }

    #[inline]
    fn regions_and_arenas(&mut self) -> (&mut Regions<A>, Arenas<'_, A>) {
        let State { regions, set, .. } = &mut *self.state;
        (regions, self.store.arenas(set))
    }

    pub(super) fn budget_and_arenas(&mut self) -> (&mut Budget, Arenas<'_, A>) {
        let State { budget, set, .. } = &mut *self.state;
        (budget, self.store.arenas(set))
    }

    /// One step of joining the regions within `addresses`. Returns whether there was anything to do.
    fn join_step(&mut self, addresses: &mut Range<usize>) -> bool {
        let (regions, mut arenas) = self.regions_and_arenas();
        regions.join_step(&mut arenas, addresses)
    }

    /// No gap can be longer than this, even after a flush.
    pub(super) fn most_free_bytes(&self) -> usize {
        // A join frees bookkeeping too.
        if self.regions.has_work() {
            return usize::MAX;
        }
        self.set.owned_bytes - self.set.used_bytes.saturating_sub(self.budget.most_cached_bytes())
    }

    #[cold]
    fn add_pending_region(&mut self) {
        let Some(PendingRegion(region)) = self.pending_region.take() else { return };
        let region = region_addresses(region);
        // With too small a region the heap stays empty, which is all that a `const` can report.
        if Regions::<A>::is_usable(&region) {
            let (regions, mut arenas) = self.regions_and_arenas();
            // SAFETY: whoever made the heap gave it the region, and nothing has come before it.
            unsafe {
                regions.add_apart(
                    &mut arenas,
                    &region,
                    Store::<P, S, A>::RESERVE_BYTES,
                    NodeId::FIRST,
                )
            };
            self.seed = region.start;
        }
    }
}

impl<P: Platform, S: Source, A: Policy> Store<P, S, A> {
    /// A region sets memory aside for per-CPU slots, unless they are not needed or can come from the source.
    const RESERVE_BYTES: usize =
        if S::GROWS || matches!(P::CACHE_GUARD, CacheGuard::Shared) { 0 } else { MORE_SLOTS_BYTES };

    pub(super) const fn new(source: S, policy: A, region: Option<*mut [u8]>) -> Self {
        let state = State {
            pending_region: match region {
                Some(region) => Some(PendingRegion(region)),
                None => None,
            },
            regions: Regions::new(),
            budget: Budget::new(),
            rover: 0,
            seed: 0,
            set: ArenaSet::new(policy, S::GROWS),
        };
        Self {
            directory: Directory::new(),
            supply: Supply::new(source),
            state: Lock::for_our_own_use("arenas", state),
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> Locked<'_, P, S, A> {
        let mut locked = Locked { state: self.state.lock(), store: self };
        if locked.pending_region.is_some() {
            locked.add_pending_region();
        }
        locked
    }

    #[inline]
    fn arenas<'a>(&'a self, set: &'a mut ArenaSet<A>) -> Arenas<'a, A> {
        Arenas {
            set,
            directory: &self.directory,
            pages: if S::GROWS { Some(&self.supply) } else { None },
        }
    }

    /// Takes the lock at a moment when no table is sliding.
    pub(super) fn lock_at_rest(&self) -> Locked<'_, P, S, A> {
        loop {
            let mut state = self.lock();
            // With no addresses to look at, a step only moves a sliding table on.
            if !state.join_step(&mut (0..0)) {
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

    /// Whether `node` is the nearest, whose memory the calling CPU's cache is for.
    #[inline]
    pub(super) fn is_local(&self, node: NodeId) -> bool {
        !S::GROWS || self.nodes().first() == Some(&node)
    }

    #[inline]
    pub(super) fn pages(&self) -> Option<&dyn Pages> {
        self.supply.source.page_allocator()
    }

    /// Ask under the lock, before taking anything without the turn.
    #[inline]
    pub(super) fn is_turn_taken(&self) -> bool {
        match self.pages() {
            Some(pages) => pages.is_turn_taken(),
            None => false,
        }
    }

    /// The live block at `address`, found without the lock. With `None`, ask under the lock.
    #[inline(always)]
    pub(super) fn find(&self, address: usize) -> Option<Found> {
        let _reading =
            if S::GROWS && S::TAKES_PARTS_BACK { Some(Reading::<P>::begin()) } else { None };
        self.directory.block_at(address)
    }

    /// Cuts a block from any gap that holds it, by visiting them all.
    #[cold]
    pub(super) fn search_gaps(&self, bytes: usize, align: usize) -> Option<usize> {
        let (mut gaps, mut joins) = (Gaps::from_address(0), None);
        loop {
            let mut state = self.lock_at_rest();
            // A join may put what has yet to be visited into an arena that the walk has left.
            if joins.replace(state.regions.joins) != Some(state.regions.joins) {
                gaps = Gaps::from_address(state.rover);
            }
            let arenas = &mut state.arenas();
            if !arenas.may_have_gap_of(bytes) {
                return None;
            }
            let Some(gap) = gaps.step(arenas, bytes, align) else {
                if gaps.start_again() {
                    continue;
                }
                return None;
            };
            if let Some(address) = arenas.allocate_in(&gap, bytes, align) {
                state.rover = address;
                return Some(address);
            }
        }
    }

    /// Gives back the free pages of one node or of all.
    #[cold]
    pub(super) fn trim(&self, only: Option<NodeId>) {
        // Each step deals with a page or more, so only others who go on using the heap can make it take more.
        let mut steps = if S::GROWS { self.lock().set.owned_bytes / PAGE_BYTES } else { 0 };
        for node in NodeId::all() {
            while steps != 0
                && only.is_none_or(|only| only == node)
                && self.supply.trim_step(&mut self.lock().arenas(), node)
            {
                steps -= 1;
            }
        }
    }

    /// Adds an arena of just `bytes`, from the nearest node that has such a block.
    pub(super) fn grow(&self, bytes: usize) -> Result<(), GrowError> {
        if !bytes.is_power_of_two() || !(PAGE_BYTES..=MAX_ARENA_BYTES).contains(&bytes) {
            return Err(GrowError::BadSize);
        }
        let attempt = || {
            let grow_on = |&node| self.supply.grow(&mut self.lock().arenas(), bytes..=bytes, node);
            self.nodes().iter().find_map(grow_on)
        };
        let start = match self.pages() {
            Some(pages) => pages.first(Shortage::Arena { bytes }, |_| attempt()),
            None => attempt(),
        };
        let start = start.ok_or(GrowError::OutOfMemory)?;
        loop {
            let mut state = self.lock();
            let reserved =
                self.directory.grown_around(start).filter(|arena| arena.span() != arena.memory());
            let Some(arena) = reserved else { return Ok(()) };
            self.supply.commit_chunk(&mut state.arenas(), arena).ok_or(GrowError::OutOfMemory)?;
        }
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
        // The first region on a node needs a page for that node's lists.
        let shortage = Shortage::Arena { bytes: PAGE_BYTES };
        let outcome = attempt().or_else(|| self.pages()?.first(shortage, |_| attempt()));
        outcome.unwrap_or(Err(GrowError::OutOfMemory))?;
        self.join_regions(region);
        Ok(())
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
        if is_seed && state.seed != 0 {
            return Err(GrowError::AlreadySeeded);
        }
        if is_seed && region.len() < PAGE_BYTES {
            return Err(GrowError::BadSize);
        }
        let (regions, mut arenas) = state.regions_and_arenas();
        Regions::admit(&arenas, &region)?;
        let node = self.nodes().first().copied().unwrap_or(NodeId::FIRST);
        self.supply.provide_node(&mut arenas, node).ok_or(GrowError::OutOfMemory)?;
        // SAFETY: passed on from the caller. The node is known, and no table is sliding.
        unsafe {
            if !(S::GROWS && is_seed && self.supply.add_seed(&mut arenas, &region, node).is_some())
            {
                regions.add(&mut arenas, &region, Self::RESERVE_BYTES, node);
            }
        }
        // The region may have joined one of another node.
        self.supply.forget_node_if_unused(&mut arenas, node);
        if is_seed {
            state.seed = region.start;
        }
        Ok(())
    }

    /// Closes every seam within `addresses` that can be closed.
    pub(super) fn join_regions(&self, mut addresses: Range<usize>) {
        while self.lock().join_step(&mut addresses) {}
    }
}
