//! Keeping pinned and movable frames apart, and moving the movable ones.

use std::collections::HashSet;
use std::ptr::NonNull;

use cleave_mm::{Compaction, Frame, Order, PageError, Request, Topology, Zone};

use crate::mappings::stamp;
use crate::support::machine::{Machine, free_blocks, with_pages};
use crate::support::sim::IN_INTERRUPT;
use crate::support::{MIB, Random, flat_map};

/// Fills memory with movable frames and frees every other one.
fn fragmented() -> (Machine, NonNull<[u8]>) {
    let machine = Machine::new(256 * MIB, 1);
    machine.heap.attach_mappings(machine.mappings);
    let mapping = machine.mappings.map_single_frames(usize::MAX).unwrap();
    stamp(&machine, mapping);
    // SAFETY: the mapping is ours, and we look only at what stays.
    unsafe { machine.mappings.discard(mapping, |_, frame| frame.number() % 2 == 1) };
    assert_eq!(share_in_huge_blocks(&machine), 0);
    (machine, mapping)
}

/// The frames that are still mapped, after checking what they hold.
fn survivors(machine: &Machine, mapping: NonNull<[u8]>) -> Vec<Frame> {
    let frame_at = |offset: usize| {
        let frame = machine.mappings.translate(mapping.addr().get() + offset)?;
        assert_eq!(machine.word(frame).get(), !offset);
        Some(frame)
    };
    (0..mapping.len()).step_by(4096).filter_map(frame_at).collect()
}

/// In percent of free memory.
fn share_in_huge_blocks(machine: &Machine) -> usize {
    let huge = |blocks: [usize; 19]| (9..19).map(|order| blocks[order] << order).sum::<usize>();
    let zones = free_blocks(machine.pages);
    zones.iter().map(|zone| huge(zone.free_blocks)).sum::<usize>() * 100
        / machine.pages.stats().free_frames
}

#[test]
fn compaction_gathers_free_memory_and_keeps_contents_and_zones() {
    let (machine, mapping) = fragmented();
    let zones = |frames: Vec<Frame>| frames.into_iter().map(Zone::of).collect::<Vec<_>>();
    let (before, free_frames) = (survivors(&machine, mapping), machine.pages.stats().free_frames);
    let moved = machine.mappings.compact(Compaction::FULL);
    assert!(share_in_huge_blocks(&machine) >= 90);
    assert!(moved <= before.len() / 2 + 512, "{moved} moves for {} frames", before.len());
    assert_eq!(zones(survivors(&machine, mapping)), zones(before));
    assert_eq!(machine.pages.stats().free_frames, free_frames);
    assert_eq!(machine.mappings.compact(Compaction::FULL), 0);
    machine.settled();
}

#[test]
fn a_large_request_compacts_just_enough_but_never_in_a_handler() {
    let (machine, mapping) = fragmented();
    let (before, request) = (survivors(&machine, mapping), Request::bytes(8 * MIB));
    IN_INTERRUPT.set(true);
    assert_eq!(machine.pages.allocate(request).unwrap_err(), PageError::OutOfMemory);
    IN_INTERRUPT.set(false);
    let _block = machine.pages.allocate(request).unwrap();
    let moved =
        survivors(&machine, mapping).iter().zip(before).filter(|(now, then)| *now != then).count();
    assert_eq!(moved, 1024);
}

#[test]
fn nothing_moves_for_a_block_that_pinned_frames_rule_out() {
    let (machine, mapping) = fragmented();
    let mut pinned: Vec<_> =
        std::iter::from_fn(|| machine.pages.allocate(Request::FRAME).ok()).collect();
    pinned.retain(|frames| frames.range().start().number() % 512 == 101);
    let before = survivors(&machine, mapping);
    assert_eq!(
        machine.pages.allocate(Request::order(Order::HUGE)).unwrap_err(),
        PageError::OutOfMemory
    );
    assert_eq!(survivors(&machine, mapping), before);
}

#[test]
fn pinned_and_movable_frames_share_no_group_while_there_is_room() {
    with_pages(&flat_map(128 * MIB), &Topology::ONE_NODE, 1, |pages| {
        let (mut random, mut live) = (Random(7), [Vec::new(), Vec::new()]);
        for step in 0..100_000 {
            let kind = usize::from(random.below(10) != 0);
            if step >= 24_000 {
                let victim = random.below(live[kind].len());
                drop(live[kind].swap_remove(victim));
            }
            live[kind]
                .push(pages.allocate([Request::FRAME, Request::FRAME.movable()][kind]).unwrap());
        }
        let groups = live.map(|all| {
            all.iter().map(|frames| frames.range().start().number() / 512).collect::<HashSet<_>>()
        });
        assert!(groups[0].is_disjoint(&groups[1]));
    });
}
