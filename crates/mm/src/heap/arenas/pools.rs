//! The free memory of each NUMA node, or [lane](lanes): its runs, and its arenas that have some unclaimed.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;

use super::ArenaRef;
use super::bins::Bins;
use super::queue::Queue;
use crate::NodeId;
use crate::heap::depot::{Depot, HAS_DEPOTS};
use crate::heap::{PAGE_BYTES, Source, UNIT_BYTES, lanes, pointer};

pub(super) struct Pool {
    pub(super) unclaimed: Queue,
    pub(super) arenas: usize,
    pub(super) bins: Bins,
    depot: Cell<Option<&'static Depot>>,
}

impl Pool {
    const fn new() -> Self {
        Self { unclaimed: Queue::new(), arenas: 0, bins: Bins::new(), depot: Cell::new(None) }
    }
}

pub(in crate::heap) struct Pools<S> {
    first: Pool,
    /// Each other node has a page for its pool, while it has an arena.
    others: [Option<NonNull<Pool>>; NodeId::LIMIT - 1],
    source: PhantomData<fn() -> S>,
}

impl<S: Source> Pools<S> {
    pub(super) const fn new() -> Self {
        Self { first: Pool::new(), others: [None; _], source: PhantomData }
    }

    /// Those that may have a depot. A heap that never grows has one for all.
    pub(in crate::heap) fn nodes() -> impl Iterator<Item = NodeId> {
        NodeId::all().take(if S::GROWS && !S::IS_ROOMY { NodeId::LIMIT } else { 1 })
    }

    /// Those that may have a pool.
    pub(in crate::heap) fn lanes() -> impl Iterator<Item = NodeId> {
        NodeId::all().take(if S::GROWS { NodeId::LIMIT } else { 1 })
    }

    fn place_among_others(node: NodeId) -> Option<usize> {
        if S::GROWS { node.index().checked_sub(1) } else { None }
    }

    pub(super) fn get(&self, node: NodeId) -> Option<&Pool> {
        let Some(place) = Self::place_among_others(node) else { return Some(&self.first) };
        // SAFETY: `add` initialised it, and it is borrowed through `self` alone.
        Some(unsafe { (*self.others.get(place)?)?.as_ref() })
    }

    pub(super) fn of(&mut self, arena: ArenaRef) -> &mut Pool {
        let Some(place) = Self::place_among_others(arena.node) else { return &mut self.first };
        // SAFETY: as in `get`.
        unsafe { self.others[place].expect("an arena's node has a pool").as_mut() }
    }

    pub(in crate::heap) fn has(&self, node: NodeId) -> bool {
        self.get(node).is_some()
    }

    pub(in crate::heap) fn has_arenas(&self, lane: NodeId) -> bool {
        self.get(lane).is_some_and(|pool| pool.arenas != 0)
    }

    /// A lane has its node's. It must not be used once the lock has gone.
    pub(in crate::heap) fn depot(&self, lane: NodeId) -> Option<&'static Depot> {
        if HAS_DEPOTS { self.get(lanes::node_of::<S>(lane))?.depot.get() } else { None }
    }

    pub(in crate::heap) fn set_depot(&self, lane: NodeId, depot: Option<&'static Depot>) {
        self.get(lanes::node_of::<S>(lane)).expect("a depot's node has a pool").depot.set(depot);
    }

    /// # Safety
    ///
    /// `page` is writable, and the pool's until `remove_if_unused` returns it.
    pub(in crate::heap) unsafe fn add(&mut self, node: NodeId, page: usize) {
        const { assert!(size_of::<Pool>() <= PAGE_BYTES) };
        // SAFETY: passed on from the caller.
        unsafe { pointer(page).cast().write(const { Pool::new() }) };
        self.others[node.index() - 1] = Some(pointer(page).cast());
    }

    /// Takes away the page of a node that has no arena.
    pub(in crate::heap) fn remove_if_unused(&mut self, node: NodeId) -> Option<usize> {
        if self.get(node)?.arenas != 0 {
            return None;
        }
        Some(self.others[Self::place_among_others(node)?].take()?.addr().get())
    }

    pub(in crate::heap) fn has_run_of(&self, bytes: usize, node: NodeId) -> bool {
        self.has_fit(bytes, UNIT_BYTES, node)
    }

    pub(in crate::heap) fn has_fit(&self, bytes: usize, align: usize, node: NodeId) -> bool {
        self.get(node).is_some_and(|pool| pool.bins.find(bytes, align).is_some())
    }

    /// The arenas of `node` that have unclaimed memory, oldest first.
    pub(in crate::heap) fn unclaimed(
        &self,
        node: NodeId,
    ) -> impl Iterator<Item = ArenaRef> + use<S> {
        let first = self.get(node).and_then(|pool| pool.unclaimed.first());
        core::iter::successors(first, |arena| Queue::after(*arena))
    }

    pub(in crate::heap) fn largest_gap(&self) -> usize {
        let mut largest = 0;
        for node in NodeId::all() {
            largest = largest.max(self.get(node).map_or(0, |pool| pool.bins.largest()));
            for arena in self.unclaimed(node) {
                largest = largest.max(arena.unclaimed_gap().len());
            }
        }
        largest
    }

    /// A run of `node` that holds a page which could go back to the source, and has not been offered.
    pub(in crate::heap) fn pop_idle(&self, node: NodeId) -> Option<Range<usize>> {
        self.get(node)?.bins.pop_idle()
    }
}
