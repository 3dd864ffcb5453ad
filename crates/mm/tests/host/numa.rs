//! Placement on several nodes.

use cleave_mm::{NodeId, PageError, Request, Topology, TopologyError};

use crate::support::machine::{Machine, all_frames, with_pages};
use crate::support::sim::{NODE, become_cpu};
use crate::support::{MIB, flat_map, layout, two_nodes};

fn node(index: usize) -> NodeId {
    NodeId::new(index).unwrap()
}

/// Node 2 has no memory, and node 3's starts in the middle of a would-be block.
fn machine() -> Machine {
    const DISTANCES: [[u8; 4]; 4] =
        [[10, 30, 25, 20], [30, 10, 25, 20], [30, 20, 10, 25], [20, 15, 25, 10]];
    let map = flat_map(96 * MIB);
    let memory =
        [(0..32 << 20, node(0)), (32 << 20..63 << 20, node(1)), (63 << 20..96 << 20, node(3))];
    let topology =
        Topology::new(&map, 4, memory, |from, to| DISTANCES[from.index()][to.index()]).unwrap();
    Machine::with_topology(map, &topology, 4)
}

fn run_on(index: usize) {
    become_cpu(index);
    NODE.set(node(index));
}

#[test]
fn frames_come_from_each_node_in_order_of_distance() {
    let machine = machine();
    for (from, order) in [(0, [0, 3, 1]), (1, [1, 3, 0]), (2, [1, 3, 0]), (3, [3, 1, 0])] {
        run_on(from);
        let frames: Vec<_> = all_frames(machine.pages);
        let mut nodes: Vec<_> = frames.iter().map(|frames| frames.node().index()).collect();
        nodes.dedup();
        assert_eq!(nodes, order, "from node {from}");
    }
}

#[test]
fn insisting_on_a_node_gives_an_error_and_no_fallback() {
    let machine = machine();
    let request = Request::bytes(32 * MIB).partial().on_node(node(1));
    let blocks: Vec<_> = std::iter::from_fn(|| machine.pages.allocate(request).ok()).collect();
    assert_eq!(blocks.iter().map(|frames| frames.range().bytes()).sum::<usize>(), 31 * MIB);
    let error = |index| machine.pages.allocate(Request::FRAME.on_node(node(index))).unwrap_err();
    assert_eq!(
        [1, 2, 4].map(error),
        [PageError::OutOfMemory, PageError::OutOfMemory, PageError::NoSuchNode]
    );
}

#[test]
fn what_is_freed_on_another_node_goes_home() {
    let machine = machine();
    let small = layout(64, 8);
    for round in 0..4 {
        run_on([1, 3][round % 2]);
        let frames: Vec<_> =
            (0..500).map(|_| machine.pages.allocate(Request::FRAME).unwrap()).collect();
        let blocks: Vec<_> = (0..500).map(|_| machine.heap.allocate(small).unwrap()).collect();
        assert!(frames.iter().all(|frames| frames.node() == NODE.get()));
        assert!(
            blocks.iter().all(|block| machine.heap.node_of(block.as_ptr()) == Some(NODE.get()))
        );
        run_on([3, 1][round % 2]);
        // SAFETY: they are live.
        blocks.into_iter().for_each(|block| unsafe { machine.heap.deallocate(block, small) });
    }
}

#[test]
fn the_heap_fills_its_own_node_before_the_nearest() {
    let machine = machine();
    run_on(1);
    let blocks = std::iter::from_fn(|| machine.heap.allocate(layout(3_000, 8)));
    let nodes: Vec<_> =
        blocks.map(|block| machine.heap.node_of(block.as_ptr()).unwrap().index()).collect();
    // When a cache on the home node makes way for a larger one, a few blocks take its place.
    let mut runs: Vec<_> = nodes
        .chunk_by(|a, b| a == b)
        .filter(|run| run.len() > 20)
        .map(|run| (run[0], run.len()))
        .collect();
    runs.dedup_by(|next, run| {
        next.0 == run.0 && {
            run.1 += next.1;
            true
        }
    });
    let runs = Vec::from_iter(runs.into_iter().map(|(node, blocks)| (node, blocks * 3_000 / MIB)));
    assert!(matches!(runs[..], [(1, 26..), (3, 28..), (0, 26..), ..]), "{runs:?}");
}

#[test]
fn inconsistent_tables_are_refused() {
    let map = flat_map(64 * MIB);
    let error = |nodes, first_end: u64, second: usize, distance: u8| {
        let memory = [(0..first_end << 20, node(0)), (32 << 20..64 << 20, node(second))];
        Topology::new(&map, nodes, memory, |from, to| if from == to { 10 } else { distance }).err()
    };
    assert_eq!(error(2, 32, 1, 20), None);
    assert_eq!(error(9, 32, 1, 20), Some(TopologyError::PastLimit));
    assert_eq!(error(2, 32, 2, 20), Some(TopologyError::UnknownNode));
    assert_eq!(error(2, 33, 1, 20), Some(TopologyError::Overlap));
    assert_eq!(error(2, 20, 1, 20), Some(TopologyError::Uncovered));
    assert_eq!(error(2, 32, 1, 10), Some(TopologyError::BadDistance));
}

#[test]
fn frames_that_span_two_nodes_enter_no_cache() {
    let (map, topology) = two_nodes(32 * MIB);
    with_pages(&map, &topology, 1, |pages| {
        let across = Request::exact(3).at(cleave_mm::PhysAddr((32 << 20) - 4096));
        let (across, _fills_cache) = (pages.allocate(across), pages.allocate(Request::exact(3)));
        drop(across.unwrap());
        let next = pages.allocate(Request::exact(3)).unwrap();
        assert!(next.range().iter().all(|frame| pages.node_of(frame) == Some(NodeId::FIRST)));
    });
}
