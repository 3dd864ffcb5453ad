//! Blocks that overflow a magazine wait in a depot, and are never in anybody's way there.

use std::collections::BTreeSet;
use std::ptr::NonNull;

use cleave_mm::{Heap, NodeId, Request, Source, Topology};

use crate::support::machine::{Machine, all_frames, with_region};
use crate::support::sim::{NODE, Sim, become_cpu};
use crate::support::{KIB, MIB, Random, flat_map, layout};

/// No magazine holds more blocks.
const MAGAZINE: usize = 256;

fn build<S: Source>(heap: &Heap<Sim, S>, size: usize, count: usize) -> Vec<NonNull<u8>> {
    (0..count).map(|_| heap.allocate(layout(size, 8)).unwrap()).collect()
}

fn drop_at_random<S: Source>(heap: &Heap<Sim, S>, size: usize, mut blocks: Vec<NonNull<u8>>) {
    let mut random = Random(1);
    while !blocks.is_empty() {
        // SAFETY: it is live, with that layout.
        unsafe { heap.deallocate(blocks.swap_remove(random.below(blocks.len())), layout(size, 8)) };
    }
}

fn cached<S: Source>(heap: &Heap<Sim, S>) -> usize {
    heap.classes().map(|class| class.cached_blocks).sum()
}

#[test]
fn what_one_cpu_drops_another_gets_as_it_is() {
    for size in [16, 500, 640, 3000] {
        with_region(256 * MIB, |heap| {
            become_cpu(0);
            heap.prepare_cpu();
            let first = build(heap, size, 5000);
            drop_at_random(heap, size, first.clone());
            assert!(cached(heap) >= 5000 - MAGAZINE, "{size}");
            become_cpu(1);
            heap.prepare_cpu();
            let second = BTreeSet::from_iter(build(heap, size, 4000));
            assert_eq!(second.len(), 4000);
            assert!(second.is_subset(&BTreeSet::from_iter(first)), "{size}");
            drop_at_random(heap, size, Vec::from_iter(second));
            heap.check().unwrap();
            assert_eq!((heap.stats().live_bytes, cached(heap)), (0, 0));
        });
    }
}

#[test]
fn a_depot_keeps_within_its_limit() {
    for (heap_bytes, count, expected) in [
        (512 * MIB, 40_000, 30_000..32_768 + MAGAZINE),
        (10 * MIB, 4000, 1..10 * MIB / 2 / (2 * KIB)),
    ] {
        with_region(heap_bytes, |heap| {
            drop_at_random(heap, 2 * KIB, build(heap, 2 * KIB, count));
            assert!(expected.contains(&cached(heap)), "{}", cached(heap));
        });
    }
}

#[test]
fn a_depot_that_has_outlasted_every_cache_serves_the_largest_block() {
    with_region(64 * MIB, |heap| {
        let largest = heap.stats().largest_free_bytes;
        drop_at_random(heap, 256, build(heap, 256, 20_000));
        // SAFETY: there is one thread, and it is in no call.
        unsafe { heap.retire_cpu(cleave_mm::CpuId::new(0)) };
        assert!(cached(heap) > 10_000);
        assert!(heap.allocate(layout(largest, 8)).is_some());
    });
}

#[test]
fn frames_that_only_a_depot_keeps_in_use_can_be_had() {
    let machine = Machine::new(32 * MIB, 1);
    let at_start = all_frames(machine.pages).len();
    drop_at_random(machine.heap, 256, build(machine.heap, 256, 4000));
    assert!(cached(machine.heap) >= 3000);
    assert_eq!(all_frames(machine.pages).len(), at_start);
}

#[test]
fn a_size_that_is_no_longer_asked_for_gives_way() {
    with_region(16 * MIB, |heap| {
        drop_at_random(heap, 96, build(heap, 96, 60_000));
        for _ in 0..20 {
            drop_at_random(heap, 32, build(heap, 32, 5000));
        }
        let class = heap.classes().find(|class| class.block_bytes == 32).unwrap();
        assert!(class.cached_blocks >= 4500, "{class:?}");
    });
}

#[test]
fn a_depot_shrinks_as_the_heap_fills_and_leaves_other_cpus_their_caches() {
    with_region(64 * MIB, |heap| {
        become_cpu(1);
        drop_at_random(heap, 48, build(heap, 48, 100));
        become_cpu(0);
        drop_at_random(heap, 256, build(heap, 256, 30_000));
        let before = cached(heap);
        build(heap, 8 * KIB, 6800);
        assert!(before > 20_000 && cached(heap) < before / 4 * 3, "{before} {}", cached(heap));
        assert!(heap.classes().any(|class| class.block_bytes == 48 && class.cached_blocks != 0));
    });
}

fn two_nodes_of(bytes: usize) -> (Machine, [NodeId; 2]) {
    let (map, nodes) = (flat_map(2 * bytes), [0, 1].map(|index| NodeId::new(index).unwrap()));
    let memory = [(0..bytes as u64, nodes[0]), (bytes as u64..2 * bytes as u64, nodes[1])];
    let topology = Topology::new(&map, 2, memory, |from, to| if from == to { 10 } else { 20 });
    (Machine::with_topology(map, &topology.unwrap(), 2), nodes)
}

#[test]
fn the_depots_of_all_nodes_share_one_budget() {
    let (machine, nodes) = two_nodes_of(64 * MIB);
    let built = [0, 1].map(|index| {
        become_cpu(index);
        NODE.set(nodes[index]);
        build(machine.heap, 2 * KIB, 16_000)
    });
    for (index, blocks) in built.into_iter().enumerate() {
        become_cpu(index);
        NODE.set(nodes[index]);
        drop_at_random(machine.heap, 2 * KIB, blocks);
    }
    let cached_bytes = cached(machine.heap) * 2 * KIB;
    // What it holds is not spare, so it stops at half of what would be. The heap had more than that in use.
    assert!((8 * MIB..=56 * MIB).contains(&cached_bytes), "{cached_bytes}");
}

#[test]
fn a_depot_serves_only_its_own_node() {
    let (machine, nodes) = two_nodes_of(32 * MIB);
    for index in [0, 1, 0, 1] {
        become_cpu(index);
        NODE.set(nodes[index]);
        let blocks = build(machine.heap, 64, 2000);
        let is_local =
            |block: &NonNull<u8>| machine.heap.node_of(block.as_ptr()) == Some(NODE.get());
        assert!(blocks.iter().all(is_local));
        drop_at_random(machine.heap, 64, blocks);
    }
    assert!(cached(machine.heap) >= 3000);
    assert_eq!((machine.heap.stats().live_bytes, cached(machine.heap)), (0, 0));
}

#[test]
fn nothing_is_cached_until_the_last_pause_has_dropped() {
    let machine = Machine::new(128 * MIB, 2);
    let (heap, pages) = (machine.heap, machine.pages);
    let cached_after_work = || {
        for cpu in [1, 0] {
            become_cpu(cpu);
            drop_at_random(heap, 64, build(heap, 64, 4 * MAGAZINE));
            drop(pages.allocate(Request::FRAME).unwrap());
        }
        (cached(heap) != 0, Vec::from_iter(pages.cached_frames().map(|frames| frames != 0)))
    };
    let (on, off) = ((true, vec![true; 2]), (false, vec![false; 2]));
    assert_eq!(cached_after_work(), on);
    let mut pauses = Vec::from([(); 2].map(|()| (heap.pause_caches(), pages.pause_caches())));
    while !pauses.is_empty() {
        assert_eq!(cached_after_work(), off);
        pauses.pop();
    }
    assert_eq!(cached_after_work(), on);
}
