//! Direct mappings, on page tables that only software reads.

use std::cell::Cell;
use std::ptr::NonNull;

use cleave_mm::{Caching, DirectMappings, Entry, Frame, Frames, Levels, Mmu, PhysAddr, Request};

use crate::support::machine::{Machine, all_frames};
use crate::support::sim::Sim;
use crate::support::soft_mmu::{LEVELS, ROOT, SHOOTDOWNS, SoftMmu};
use crate::support::{GIB, KIB, MIB, Random, layout};

/// Each page's address and offset.
fn pages_of(mapping: NonNull<[u8]>, bytes: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..bytes).step_by(4096).map(move |offset| (mapping.addr().get() + offset, offset))
}

pub fn stamp(machine: &Machine, mapping: NonNull<[u8]>) {
    pages_of(mapping, mapping.len())
        .for_each(|(address, offset)| machine.mapped_word(address).set(!offset));
}

fn verify(machine: &Machine, mapping: NonNull<[u8]>, bytes: usize) {
    assert!(
        pages_of(mapping, bytes)
            .all(|(address, offset)| machine.mapped_word(address).get() == !offset)
    );
    let start = mapping.addr().get();
    let guards =
        [start - 1, start + mapping.len()].map(|address| machine.mappings.translate(address));
    assert_eq!(guards, [None; 2]);
}

/// Pins every other frame.
fn fragment(machine: &Machine) -> Vec<Frames<'static, Sim>> {
    let mut frames: Vec<_> = all_frames(machine.pages);
    frames.retain(|frames| frames.range().start().number() % 2 == 0);
    frames
}

/// The frames in use that are neither the heap's nor the mappings' own.
fn frames_behind_mappings(machine: &Machine) -> usize {
    let (heap, own) = (machine.heap.stats(), machine.mappings.stats());
    // The seed page is not the page allocator's.
    let heap_frames = (heap.arena_bytes + heap.bookkeeping_bytes) / 4096 - 1;
    machine.pages.stats().in_use_frames - heap_frames - own.table_frames - own.bookkeeping_frames
}

/// The entry for the 2 MiB at `address`. The tables above it must exist.
fn slot_entry(machine: &Machine, address: usize) -> &Cell<u64> {
    let entry = |table: Frame, shift: usize| {
        let at = machine.ram.start + table.address().0 as usize + (address >> shift) % 512 * 8;
        // SAFETY: the table is in the machine's RAM, and no other thread uses it.
        unsafe { &*std::ptr::with_exposed_provenance::<Cell<u64>>(at) }
    };
    let mut table = SoftMmu::root();
    for shift in [39, 30] {
        let Entry::Table(child) = SoftMmu::decode(entry(table, shift).get(), false) else {
            panic!("no table leads to {address:#x}")
        };
        table = child;
    }
    entry(table, 21)
}

#[test]
fn random_maps_remaps_and_failures_keep_contents_and_lose_nothing() {
    let machine = Machine::new(48 * MIB, 1);
    let (at_start, mut random) = (machine.settled(), Random(1));
    let (mut live, mut failures) = (Vec::<NonNull<[u8]>>::new(), 0);
    for _ in 0..600 {
        let size = [
            1 + random.below(24 * MIB),
            (1 + random.below(6)) * 2 * MIB,
            1 + random.below(40 * KIB),
        ][random.below(3)];
        let wanted = layout(size, 1 << (random.below(3) * 12));
        let old = (!live.is_empty() && random.below(3) != 0)
            .then(|| live.swap_remove(random.below(live.len())));
        // SAFETY: `old` is what the mappings last returned.
        let new = unsafe {
            match old {
                None => machine.mappings.map(wanted),
                Some(old) if random.below(2) == 0 => machine.mappings.remap(old, wanted),
                Some(old) => {
                    verify(&machine, old, old.len());
                    machine.mappings.unmap(old);
                    continue;
                }
            }
        };
        failures += usize::from(new.is_none());
        assert!(
            new.is_none_or(|new| new.len() >= size
                && (old.is_some() || new.addr().get() % wanted.align() == 0))
        );
        if let Some(mapping) = new.or(old) {
            verify(&machine, mapping, old.map_or(0, |old| old.len().min(mapping.len())));
            stamp(&machine, mapping);
            live.push(mapping);
        }
        machine.mappings.check().unwrap();
        let live_bytes: usize = live.iter().map(|mapping| mapping.len()).sum();
        assert_eq!(frames_behind_mappings(&machine), live_bytes / 4096);
    }
    assert!(failures > 20, "only {failures} requests ran out halfway");
    // SAFETY: as above.
    live.into_iter().for_each(|mapping| unsafe { machine.mappings.unmap(mapping) });
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn no_frame_left_for_a_page_table_undoes_everything() {
    let machine = Machine::new(8 * MIB, 1);
    let mut frames: Vec<_> = all_frames(machine.pages);
    // Two tables and two pages make the mapping.
    for free in 0..4 {
        assert_eq!(machine.mappings.map(layout(8 * KIB, 8)), None);
        assert_eq!(machine.pages.stats().free_frames, free);
        frames.pop();
    }
    assert!(machine.mappings.map(layout(8 * KIB, 8)).is_some());
}

#[test]
fn growing_moves_no_frame_and_freeing_shoots_down() {
    let machine = Machine::new(128 * MIB, 1);
    let mapping = machine.mappings.map(layout(5 * MIB, 8)).unwrap();
    let frames = |mapping| {
        pages_of(mapping, 5 * MIB)
            .map(|(address, _)| machine.mappings.translate(address))
            .collect::<Vec<_>>()
    };
    let before = frames(mapping);
    assert_eq!(before[0].unwrap().number() % 512, 0, "a huge page");
    machine.mappings.map(layout(5 * MIB, 8)).unwrap();
    // SAFETY: each is what the mappings last returned.
    unsafe {
        let grown = machine.mappings.remap(mapping, layout(60 * MIB, 8)).unwrap();
        assert_ne!(grown.addr(), mapping.addr());
        assert_eq!(frames(grown), before);
        let shootdowns = SHOOTDOWNS.get();
        machine.mappings.unmap(grown);
        assert!(SHOOTDOWNS.get() > shootdowns);
    }
}

#[test]
#[cfg_attr(
    feature = "checked",
    ignore = "checked mode writes to the block, which needs a real MMU"
)]
fn the_heap_maps_what_is_large_or_what_no_arena_can_hold() {
    let machine = Machine::new(256 * MIB, 1);
    machine.heap.attach_mappings(machine.mappings);
    let at_start = machine.settled();
    let round_trip = |size, new_size| {
        let block = machine.heap.allocate(layout(size, 8)).unwrap();
        assert_eq!((machine.heap.stats().mappings, machine.heap.stats().live_bytes), (1, size));
        // SAFETY: the block is live, with these sizes.
        unsafe {
            assert!(
                machine
                    .heap
                    .free(block.map_addr(|at| (at.get() ^ 1 << 60).try_into().unwrap()))
                    .is_err()
            );
            let block = machine.heap.reallocate(block, layout(size, 8), new_size).unwrap();
            assert_eq!(machine.heap.usable_size(block), Ok(new_size));
            machine.heap.deallocate(block, layout(new_size, 8));
        }
    };
    round_trip(66 * MIB, 200 * MIB);
    let pinned = fragment(&machine);
    round_trip(64 * MIB, 100 * MIB);
    round_trip(16 * KIB, 16 * KIB);
    drop(pinned);
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn stats_count_the_tables_of_stacks_and_devices_at_every_depth() {
    for levels in [Levels::Three, Levels::Four, Levels::Five] {
        let machine = Machine::new(32 * MIB, 1);
        LEVELS.set(levels);
        ROOT.set(Some(machine.pages.allocate(Request::FRAME.zeroed()).unwrap().leak().start()));
        let others = machine.pages.stats().in_use_frames;
        // SAFETY: all frames are at `ram.start`, and the root is empty.
        let mappings: DirectMappings<Sim, SoftMmu> =
            unsafe { DirectMappings::new(machine.pages, machine.ram.start, GIB..100 * GIB) }
                .unwrap();
        let mapped_frames = || {
            let own = mappings.stats();
            machine.pages.stats().in_use_frames - others - own.table_frames - own.bookkeeping_frames
        };
        assert_eq!(mapped_frames(), 0);

        let stack = mappings.map_stack(16 * KIB, None).unwrap();
        // SAFETY: no hardware reads these tables.
        let device =
            unsafe { mappings.map_device(PhysAddr(1 << 32), 5 * MIB, Caching::Uncached) }.unwrap();
        assert_eq!(mapped_frames(), 4, "a device has tables, but no frames");

        drop((stack, device));
        assert_eq!(mapped_frames(), 0);
        LEVELS.set(Levels::Four);
    }
}

#[test]
fn check_finds_a_huge_page_or_a_table_in_a_free_slot() {
    let machine = Machine::new(32 * MIB, 1);
    let start = machine.mappings.map(layout(4 * KIB, 8)).unwrap().addr().get();
    let frame = machine.mappings.translate(start).unwrap();
    let free_slot = start + 2 * MIB;
    for damage in [Entry::HugePage(frame), Entry::Table(frame)] {
        let intact = slot_entry(&machine, free_slot).replace(SoftMmu::encode(damage));
        assert_eq!(
            machine.mappings.check().unwrap_err().to_string(),
            format!("broken invariant near {free_slot:#x}: a free slot maps nothing")
        );
        slot_entry(&machine, free_slot).set(intact);
        machine.mappings.check().unwrap();
    }
}
