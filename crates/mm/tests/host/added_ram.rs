//! RAM that the first map never named.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cleave_mm::{
    FrameState, MemoryMap, NodeId, PageError, PhysAddr, Request, SharedFrames, Topology, Zone,
};

use crate::support::machine::{Machine, Pages, Ram, all_frames, with_pages};
use crate::support::sim::{NODE, become_cpu};
use crate::support::{KIB, MIB, area, flat_map, layout};

/// Its map names only `known`, of 64 MiB that are there.
fn machine_with(known: Range<usize>, topology: impl Fn(&MemoryMap) -> Topology) -> Machine {
    let (ram, map) = (Ram::new(64 * MIB), MemoryMap::new([area(known, true)]).unwrap());
    let (offset, topology) = (ram.start, topology(&map));
    Machine::at_offset(ram, offset, map, &topology, 3)
}

fn add(machine: &Machine, range: Range<usize>, node: usize) -> Result<usize, PageError> {
    let (start, node) = (PhysAddr(range.start as u64), NodeId::new(node).unwrap());
    // SAFETY: the machine has that much host memory, which nothing uses unless the allocator knows of it.
    unsafe { machine.pages.add_memory(start, range.len(), node) }
}

#[test]
fn a_full_machine_gets_every_new_frame_once_and_none_of_their_tables() {
    let machine = machine_with(20 * MIB..24 * MIB, |_| Topology::ONE_NODE);
    let (pages, mut held) = (machine.pages, all_frames(machine.pages));
    // Above, just below, from frame 0, across a zone's end, and with ragged ends.
    let ragged = 24 * MIB + 1..25 * MIB + 4095;
    for range in [40 * MIB..64 * MIB, 19 * MIB..20 * MIB, 0..MIB, 15 * MIB..17 * MIB, ragged] {
        let (before, whole) = (pages.stats(), range.start.div_ceil(4096)..range.end / 4096);
        let added = add(&machine, range.clone(), 0).unwrap();
        let (after, new) = (pages.stats(), all_frames(pages));
        assert_eq!(after.usable_frames - before.usable_frames, whole.len());
        assert_eq!(after.reserved_frames - before.reserved_frames, whole.len() - added);
        let mut numbers = Vec::from_iter(new.iter().map(|frame| frame.range().start().number()));
        numbers.sort();
        assert!(numbers.iter().copied().eq(whole.start.max(1)..whole.end - 1), "{range:x?}");
        assert_eq!(added, numbers.len());
        assert_eq!(pages.query(PhysAddr(whole.end as u64 * 4096 - 1)), FrameState::Reserved);
        // SAFETY: those frames are ours.
        unsafe { (*machine.ram.region(numbers[0] * 4096..(whole.end - 1) * 4096)).fill(0xff) };
        pages.check().unwrap();
        held.extend(new);
    }
    drop(held);
    assert!(pages.allocate(Request::bytes(8 * MIB)).is_ok());
    assert!(pages.allocate(Request::bytes(MIB / 2).within(Zone::Dma)).is_ok());
    machine.settled();
}

#[test]
fn a_heap_and_shared_frames_use_it_after_they_were_refused() {
    let machine = machine_with(0..4 * MIB, |_| Topology::ONE_NODE);
    let shared = SharedFrames::new(machine.pages).unwrap();
    let _all = all_frames(machine.pages);
    let (block, heap) = (layout(5 * MIB, 8), machine.heap);
    for _ in 0..2 {
        assert!(heap.allocate(block).is_none() && shared.allocate(Request::FRAME).is_err());
    }
    add(&machine, 32 * MIB..48 * MIB, 0).unwrap();
    assert!(heap.allocate(block).is_some());
    let first = shared.allocate(Request::FRAME).unwrap();
    let second = first.clone();
    assert!(!first.is_unique() && !second.release() && first.is_unique());
    machine.settled();
}

#[test]
fn a_node_without_memory_gets_its_own_and_no_other_cache_keeps_that() {
    let [near, far] = [0, 1].map(|index| NodeId::new(index).unwrap());
    let distance = |from, to| 10 + 10 * u8::from(from != to);
    let topology = |map: &_| Topology::new(map, 2, [(0..32 << 20, near)], distance).unwrap();
    let machine = machine_with(0..32 * MIB, topology);
    let pages = machine.pages;
    drop(pages.allocate(Request::FRAME));
    assert_eq!(pages.nodes_by_distance(far), [near]);
    add(&machine, 32 * MIB..64 * MIB, 1).unwrap();
    assert_eq!(pages.nodes_by_distance(far), [far, near]);

    drop(pages.allocate(Request::FRAME.on_node(far)).unwrap());
    let node_of_next = || pages.node_of(pages.allocate(Request::FRAME).unwrap().range().start());
    assert_eq!(node_of_next(), Some(near));
    become_cpu(1);
    NODE.set(far);
    assert_eq!(node_of_next(), Some(far));
    let block = machine.heap.allocate(layout(100 * KIB, 8)).unwrap();
    assert_eq!(machine.heap.node_of(block.as_ptr()), Some(far));
    machine.settled();
}

#[test]
fn a_long_run_may_reach_into_it_in_the_middle_of_a_group() {
    let (ram, mut map) = (Ram::new(64 * MIB), flat_map(33 * MIB));
    // SAFETY: all frames lie at `ram.start`, and nothing else uses them.
    let pages = unsafe {
        let pages = Pages::in_place(&mut map, &Topology::ONE_NODE, 1, ram.start).unwrap();
        pages.add_memory(PhysAddr(33 << 20), 16 * MIB, NodeId::FIRST).unwrap();
        pages
    };
    let (mut held, free) = (all_frames(&pages), 33 * 256 - 600..33 * 256 + 600);
    held.retain(|frame| !free.contains(&frame.range().start().number()));
    let run = Request::exact(free.len());
    for request in [run, run.at(PhysAddr(free.start as u64 * 4096))] {
        assert_eq!(pages.allocate(request).unwrap().range().start().number(), free.start);
    }
}

#[test]
fn it_arrives_while_other_cpus_allocate() {
    let machine = machine_with(0..4 * MIB, |_| Topology::ONE_NODE);
    let (pages, is_done) = (machine.pages, &AtomicBool::new(false));
    machine.settled();
    let mut free_frames = pages.stats().free_frames;
    std::thread::scope(|scope| {
        for (cpu, request) in [(1, Request::FRAME), (2, Request::exact(37))] {
            scope.spawn(move || {
                become_cpu(cpu);
                while !is_done.load(Relaxed) {
                    let all = std::iter::from_fn(|| pages.allocate(request).ok());
                    drop(Vec::from_iter(all));
                }
            });
        }
        for start in (4..64).rev().map(|number| number * MIB) {
            free_frames += add(&machine, start..start + MIB, 0).unwrap();
            std::thread::yield_now();
        }
        is_done.store(true, Relaxed);
    });
    assert_eq!(pages.stats().free_frames, free_frames);
    machine.settled();
}

#[test]
fn wrong_additions_are_named_and_change_nothing() {
    with_pages(&flat_map(MIB), &Topology::ONE_NODE, 1, |pages| {
        // SAFETY: it cannot reach any frame.
        let outcome = unsafe { pages.add_memory(PhysAddr(8 << 20), MIB, NodeId::FIRST) };
        assert_eq!(outcome, Err(PageError::NotMapped));
    });
    let machine = machine_with(4 * MIB..8 * MIB, |_| Topology::ONE_NODE);
    let assert_refused = |range, node, error| {
        let before = machine.pages.stats();
        assert_eq!(add(&machine, range, node), Err(error));
        assert_eq!(machine.pages.stats(), before);
        machine.pages.check().unwrap();
    };
    assert_refused(2 * MIB..5 * MIB, 0, PageError::AlreadyRam(PhysAddr(4 << 20)));
    assert_refused(9 * MIB..10 * MIB, 1, PageError::NoSuchNode);
    assert_refused(9 * MIB..9 * MIB, 0, PageError::ZeroSize);
    assert_refused(9 * MIB + 1..9 * MIB + 100, 0, PageError::TooSmall);
    assert_refused(9 * MIB..9 * MIB + 4096, 0, PageError::TooSmall);
    let mut pieces = (9 * MIB..).step_by(64 * KIB).map(|start| start..start + 32 * KIB);
    let added = pieces.by_ref().take_while(|piece| add(&machine, piece.clone(), 0).is_ok()).count();
    assert!((250..256).contains(&added), "{added}");
    assert_refused(pieces.next().unwrap(), 0, PageError::TooManyRuns);
}
