//! Laying out the page allocator's tables in its bookkeeping memory.
//!
//! This runs on a boot stack, so each table is built in a stack frame of its own.

#![forbid(unsafe_code)]

use spin::Once;

use super::lists::FrameList;
use super::pool::Pool;
use super::reclaim::MAX_RECLAIMERS;
use super::spans::Spans;
use super::{PoolSet, Reclaim, Span, Zone};
use crate::bookkeeping::Carver;
use crate::{FrameRange, MemoryMap, NodeId, Platform, Topology};

/// The fields of [`PageAllocator`](super::PageAllocator) that follow from the machine.
pub(super) struct Tables<'a, P> {
    pub(super) lists: &'a [FrameList<'a, P>],
    pub(super) pools: &'a [Pool<'a, P>],
    pub(super) populated_pools: PoolSet,
    pub(super) spans: &'a [Span],
    pub(super) usable: &'a [FrameRange],
    pub(super) by_distance: &'a [&'a [NodeId]],
    pub(super) reclaimers: &'a [Once<&'static dyn Reclaim>],
}

impl<'a, P: Platform> Tables<'a, P> {
    #[inline]
    pub(super) fn build(
        map: &MemoryMap,
        topology: &Topology,
        cpus: usize,
        carver: &mut Carver<'a>,
    ) -> Self {
        let (spans, nodes) = (Spans::of(map, topology), topology.nodes().count());
        let populated_pools = spans.pools();
        Self {
            lists: FrameList::build_all(cpus, map.usable_frames(), carver),
            pools: Self::build_pools(spans, nodes, cpus, carver),
            populated_pools,
            spans: build_spans(spans, carver),
            usable: collect(carver, map.usable()),
            by_distance: build_distances(topology, populated_pools, carver),
            reclaimers: carver.build(MAX_RECLAIMERS, |_, _| Once::new()),
        }
    }

    #[inline(never)]
    fn build_pools(
        spans: Spans<'_>,
        nodes: usize,
        cpus: usize,
        carver: &mut Carver<'a>,
    ) -> &'a [Pool<'a, P>] {
        let count = nodes * Zone::ALL.len();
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
    for span in &mut *spans {
        span.first_group = groups[span.pool()];
        groups[span.pool()] = span.group_of(span.frames.end - 1) + 1;
    }
    spans
}

#[inline(never)]
fn build_distances<'a>(
    topology: &Topology,
    populated_pools: PoolSet,
    carver: &mut Carver<'a>,
) -> &'a [&'a [NodeId]] {
    let has_memory =
        |&node: &NodeId| populated_pools & PoolSet::of(node, Zone::Normal) != PoolSet::EMPTY;
    let mut froms = topology.nodes();
    carver.build(topology.nodes().count(), |carver, _| {
        let from = froms.next().expect("they were counted");
        let order = collect(carver, topology.nodes().filter(has_memory));
        // There are at most 8, and the library's sort keeps a buffer on the stack.
        for next in 1..order.len() {
            for place in (0..next).rev() {
                if topology.distance(from, order[place]) > topology.distance(from, order[place + 1])
                {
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
