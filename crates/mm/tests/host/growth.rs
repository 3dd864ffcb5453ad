//! The heap's own tables are never in a request's way, and take no more than their share.

use std::ptr::NonNull;

use cleave_mm::{Heap, Request};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram, with_region};
use crate::support::sim::{Sim, become_cpu};
use crate::support::{KIB, MIB, layout};

fn locks(heap: &Heap<Sim>, work: impl FnOnce()) -> u64 {
    let count = || heap.locks().map(|lock| lock.acquisitions).sum::<u64>();
    let before = count();
    work();
    count() - before
}

#[test]
#[cfg_attr(feature = "checked", ignore = "the quarantine keeps the old blocks")]
fn a_lone_vector_grows_to_most_of_the_ram() {
    for trims in [false, true] {
        let machine = Machine::new(96 * MIB, 1);
        let (at_start, mut blocks) = (machine.settled(), Blocks::new(machine.heap));
        blocks.allocate(layout(MIB, 8)).unwrap();
        for mib in 2..=75 {
            blocks.resize(0, mib * MIB).unwrap_or_else(|_| panic!("it stops at {mib} MiB"));
            if trims {
                machine.heap.trim();
            }
        }
        drop(blocks);
        assert_eq!(machine.settled(), at_start);
    }
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode moves every block that it resizes")]
fn a_block_grows_into_the_frames_behind_it_after_a_trim() {
    let machine = Machine::new(64 * MIB, 1);
    let (heap, mut blocks) = (machine.heap, Blocks::new(machine.heap));
    heap.grow(16 * MIB).unwrap();
    let address = blocks.allocate(layout(5 * MIB, 8)).unwrap();
    heap.trim();
    blocks.resize(0, 8 * MIB).unwrap();
    // Then a hole follows it, and after that free memory of the arena.
    heap.grow(8 * MIB).unwrap();
    let next = heap.allocate(layout(4 * MIB, 8));
    blocks.resize(0, 5 * MIB).unwrap();
    heap.trim();
    // SAFETY: it is live.
    unsafe { heap.free(next.unwrap()) }.unwrap();
    blocks.resize(0, 15 * MIB).unwrap();
    assert_eq!(blocks.extents().next().unwrap().start, address);
}

#[test]
#[cfg_attr(feature = "checked", ignore = "the quarantine keeps the old blocks")]
fn tables_on_both_sides_of_a_block_make_way_for_it() {
    for (lower, upper) in [(1, 1), (1, 3), (3, 2), (4, 3), (2, 4), (2, 6), (6, 5), (6, 6)] {
        let machine = Machine::new(15 * MIB, 1);
        let mut blocks = Blocks::new(machine.heap);
        let first = blocks.allocate(layout(lower * MIB - 5000, 8)).unwrap();
        blocks.allocate(layout(upper * MIB - 5000, 8)).unwrap();
        blocks.free_at(first, true);
        assert_eq!(blocks.resize(0, 13 * MIB), Ok(()), "{lower} and {upper} MiB");
    }
}

#[test]
fn the_largest_run_comes_back_after_many_cpus_have_used_the_heap() {
    let machine = Machine::new(128 * MIB, 64);
    let is_served = |frames| machine.pages.allocate(Request::exact(frames)).is_ok();
    let largest = Vec::from_iter(1..128 * MIB / 4096).partition_point(|&frames| is_served(frames));
    let held = machine.pages.allocate(Request::exact(largest / 2)).unwrap();
    for cpu in 0..64 {
        become_cpu(cpu);
        let mut blocks = Blocks::new(machine.heap);
        (0..100).for_each(|_| _ = blocks.allocate(layout(3000, 8)).unwrap());
    }
    drop(held);
    assert!(largest > 100 * MIB / 4096 && is_served(largest));
}

#[test]
fn an_aligned_block_among_many_holes_takes_few_locks() {
    with_region(8 * MIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let made =
            Vec::from_iter((0..10_000).map(|_| blocks.allocate(layout(400 - PADDING, 8)).unwrap()));
        made.into_iter().step_by(2).for_each(|address| blocks.free_at(address, true));
        heap.flush();
        assert!(locks(heap, || _ = heap.allocate(layout(64, 4 * KIB)).unwrap()) <= 4);
    });
}

#[test]
fn a_hopeless_request_is_refused_at_once() {
    with_region(256 * MIB, |heap| {
        assert!(locks(heap, || assert_eq!(heap.allocate(layout(300 * MIB, 8)), None)) <= 8);
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn blocks_of_any_region_are_looked_up_without_a_lock() {
    let (ram, heap) = (Ram::new(20 * MIB), Heap::<Sim>::empty());
    let mut blocks: Vec<NonNull<u8>> = Vec::new();
    for start in (0..10).map(|index| index * 2 * MIB) {
        // SAFETY: the regions are ours and outlive the heap.
        unsafe { heap.add_region(ram.region(start..start + MIB)) }.unwrap();
        blocks.push(heap.allocate(layout(600 * KIB, 8)).unwrap());
    }
    // SAFETY: each is live.
    let look_up =
        |block: &NonNull<u8>| assert_eq!(unsafe { heap.usable_size(*block) }, Ok(600 * KIB));
    assert_eq!(locks(&heap, || blocks.iter().for_each(look_up)), 0);
}
