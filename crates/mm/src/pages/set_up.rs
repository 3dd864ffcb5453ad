//! Laying out the page allocator's tables in its bookkeeping memory.
//!
//! This runs on a boot stack, so each table is built in a stack frame of its own.

#![forbid(unsafe_code)]

use spin::Once;

use super::caches::FrameCache;
use super::pool::Pool;
use super::reclaim::MAX_RECLAIMERS;
use super::reserved::Managed;
use super::spans::Spans;
use super::{PoolSet, Reclaim, Span, Turns, Zone};
use crate::bookkeeping::Carver;
use crate::boot::RangeSet;
use crate::cache::Pauses;
use crate::{FrameRange, Lock, MemoryMap, NodeId, Platform, Topology};

/// The parts of a [`PageAllocator`](super::PageAllocator) that lie in its bookkeeping.
pub(super) struct Tables<'a, P> {
    pub(super) caches: &'a [FrameCache<P>],
    pub(super) pools: &'a [Pool<'a, P>],
    pub(super) populated_pools: PoolSet,
    pub(super) cacheable_pools: PoolSet,
    pub(super) spans: &'a [Span],
    pub(super) usable: &'a [FrameRange],
    /// There is one of each, except while measuring.
    pub(super) managed: &'a [Managed<'a, P>],
    pub(super) turns: &'a [Turns<P>],
    pub(super) by_distance: &'a [&'a [NodeId]],
    pub(super) reclaimers: &'a [Once<&'static dyn Reclaim>],
}

impl<'a, P: Platform> Tables<'a, P> {
    #[inline]
    pub(super) fn build(spans: &Spans<'_>, cpus: usize, carver: &mut Carver<'a>) -> Self {
        let pools = Self::build_pools(spans, cpus, carver);
        Self::build_around(pools, spans, cpus, carver)
    }

    #[inline(never)]
    fn build_around(
        pools: &'a [Pool<'a, P>],
        spans: &Spans<'_>,
        cpus: usize,
        carver: &mut Carver<'a>,
    ) -> Self {
        let (spans, map, topology) = (*spans, spans.map, spans.topology);
        let populated_pools =
            spans.pools(&|span| map.first_available_in(span.frames.clone()).is_some());
        Self {
            caches: FrameCache::build_all(cpus, map.usable_frames(), carver),
            pools,
            populated_pools,
            cacheable_pools: spans.pools(&|span| !span.cacheable.is_empty()),
            spans: build_spans(spans, carver),
            usable: collect(carver, map.usable()),
            managed: Self::build_managed(carver),
            turns: carver.build(1, |_, _| Turns::new()),
            by_distance: build_distances(topology, spans.pools(&|_| true), populated_pools, carver),
            reclaimers: carver.build(MAX_RECLAIMERS, |_, _| Once::new()),
        }
    }

    /// Until this, every frame is reserved.
    #[inline(never)]
    pub(super) fn free_available(&self, map: &MemoryMap, pauses: &Pauses) {
        for span in self.spans {
            let mut rest = span.frames.clone();
            while let Some(run) = map.first_available_in(rest.clone()) {
                rest.start = run.end;
                self.managed[0].lock().insert(run.clone()).expect("a map has no more runs");
                self.pools[span.pool()].add(span, run, pauses);
            }
        }
    }

    #[inline(never)]
    fn build_managed(carver: &mut Carver<'a>) -> &'a [Managed<'a, P>] {
        carver.build(1, |carver, _| {
            let room = carver.build(MemoryMap::MAX_RUNS, |_, _| 0..0);
            Lock::for_our_own_use("managed frames", RangeSet::empty_in(room))
        })
    }

    #[inline(never)]
    fn build_pools(spans: &Spans<'_>, cpus: usize, carver: &mut Carver<'a>) -> &'a [Pool<'a, P>] {
        let count = spans.topology.nodes().count() * Zone::ALL.len();
        let pools = carver.build(count, |_, _| Pool::empty());
        for index in 0..count {
            Pool::furnish(pools.get_mut(index), spans.in_pool(index), cpus, carver);
        }
        pools
    }
}

#[inline(never)]
fn build_spans<'a>(spans: Spans<'_>, carver: &mut Carver<'a>) -> &'a [Span] {
    let (spans, mut groups) = (collect(carver, spans), [0; NodeId::LIMIT * Zone::ALL.len()]);
    let mut frames = 0;
    for span in &mut *spans {
        (span.frames_before, frames) = (frames, frames + span.frames.len());
        span.first_group = groups[span.pool()];
        groups[span.pool()] = span.group_of(span.frames.end - 1) + 1;
    }
    spans
}

#[inline(never)]
fn build_distances<'a>(
    topology: &Topology,
    all_pools: PoolSet,
    populated_pools: PoolSet,
    carver: &mut Carver<'a>,
) -> &'a [&'a [NodeId]] {
    let is_in = |node, pools| pools & PoolSet::of(node, Zone::Normal) != PoolSet::EMPTY;
    let mut froms = topology.nodes();
    carver.build(topology.nodes().count(), |carver, _| {
        let from = froms.next().expect("they were counted");
        let order = collect(carver, topology.nodes().filter(|&node| is_in(node, all_pools)));
        let rank = |to| (!is_in(to, populated_pools), topology.distance(from, to));
        // There are at most 8, and the library's sort keeps a buffer on the stack.
        for next in 1..order.len() {
            for place in (0..next).rev() {
                if rank(order[place]) > rank(order[place + 1]) {
                    order.swap(place, place + 1);
                }
            }
        }
        &*order
    })
}

fn collect<'a, T>(
    carver: &mut Carver<'a>,
    mut values: impl Iterator<Item = T> + Clone,
) -> &'a mut [T] {
    carver.build(values.clone().count(), |_, _| values.next().expect("they were counted"))
}
