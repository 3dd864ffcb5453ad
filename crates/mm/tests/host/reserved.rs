//! Reserved RAM that is released later.

use cleave_mm::{
    FrameState, MemoryMap, NodeId, PageAllocator, PageError, PhysAddr, Request, Topology, Zone,
};

use crate::support::machine::{Machine, Ram, all_frames, free_blocks, leaked_pages, with_pages};
use crate::support::sim::{NODE, Sim};
use crate::support::{GIB, KIB, MIB, area, flat_map, layout, two_nodes};

fn release(pages: &PageAllocator<Sim>, start: usize, bytes: usize) -> Result<usize, PageError> {
    // SAFETY: nothing uses what these tests reserve.
    unsafe { pages.release_reserved(PhysAddr(start as u64), bytes) }
}

#[test]
fn released_frames_merge_as_if_they_had_never_been_reserved() {
    let mut map = flat_map(64 * MIB);
    map.reserve((15 << 20) + 4096..(40 << 20) + 1, "initrd").unwrap();
    let pages = leaked_pages::<Sim>(&map);
    assert_eq!(pages.allocate(Request::bytes(32 * MIB)).unwrap_err(), PageError::OutOfMemory);
    assert_eq!(release(pages, 15 * MIB + 4 * KIB, 25 * MIB), Ok(25 * MIB / 4096));
    assert_eq!(pages.stats().reserved_frames, 1);
    with_pages(&flat_map(64 * MIB), &Topology::ONE_NODE, 1, |fresh| {
        assert_eq!(free_blocks(pages), free_blocks(fresh));
    });
}

#[test]
fn a_frame_that_is_partly_in_the_range_stays_reserved() {
    let mut map = flat_map(8 * MIB);
    map.reserve(0x10_0800..0x10_3800, "initrd").unwrap();
    let pages = leaked_pages::<Sim>(&map);
    assert_eq!(release(pages, 0x10_0800, 0x3000), Ok(2));
    let states = [0, 1, 2, 3].map(|frame| pages.query(PhysAddr(0x10_0000 + frame * 4096)));
    assert_eq!(
        states,
        [FrameState::Reserved, FrameState::Free, FrameState::Free, FrameState::Reserved]
    );
}

#[test]
fn wrong_releases_are_named_and_change_nothing() {
    let mut map = MemoryMap::new([area(0..8 * MIB, true), area(9 * MIB..32 * MIB, true)]).unwrap();
    map.reserve(7 << 20..10 << 20, "modules").unwrap();
    let machine = Machine::with_topology(map, &Topology::ONE_NODE, 1);
    let (at, before) = (|bytes: usize| PhysAddr(bytes as u64), machine.settled());
    let bookkeeping = (16 * MIB..32 * MIB)
        .step_by(4096)
        .rfind(|&start| machine.pages.query(at(start)) == FrameState::Reserved)
        .unwrap();
    for (start, bytes, error) in [
        (7 * MIB - 1, MIB, PageError::NotReserved(at(7 * MIB - 4096))),
        (9 * MIB, MIB + 1, PageError::NotReserved(at(10 * MIB))),
        (7 * MIB, 3 * MIB, PageError::NotRam(at(8 * MIB))),
        (9 * MIB, usize::MAX, PageError::NotRam(at(32 * MIB))),
        (7 * MIB, 0, PageError::ZeroSize),
        (7 * MIB + 1, 4096, PageError::NotAligned),
        (0, 4096, PageError::ReservedForGood(at(0))),
        (bookkeeping, 4096, PageError::ReservedForGood(at(bookkeeping))),
    ] {
        assert_eq!(release(machine.pages, start, bytes), Err(error));
        assert_eq!(machine.settled(), before);
    }
}

#[test]
fn a_release_that_would_make_too_many_runs_is_refused_until_some_join() {
    let mut map = flat_map(8 * MIB);
    map.reserve(0..4 << 20, "initrd").unwrap();
    let pages = leaked_pages::<Sim>(&map);
    for island in 1..MemoryMap::MAX_RUNS {
        assert_eq!(release(pages, island * 8 * KIB, 4096), Ok(1));
    }
    assert_eq!(release(pages, 3 * MIB, 4096), Err(PageError::TooManyRuns));
    assert_eq!(pages.query(PhysAddr(3 << 20)), FrameState::Reserved);
    assert_eq!([12 * KIB, 3 * MIB].map(|start| release(pages, start, 4096)), [Ok(1); 2]);
    pages.check().unwrap();
}

#[test]
fn a_zone_and_a_node_that_were_all_reserved_come_into_use() {
    let ((mut map, topology), second) = (two_nodes(32 * MIB), NodeId::new(1).unwrap());
    map.reserve(16 << 20..u64::MAX, "not mapped yet").unwrap();
    let machine = Machine::with_topology(map, &topology, 1);
    let pages = machine.pages;
    NODE.set(second);
    let turns = || pages.locks().find(|lock| lock.name == "slow path").unwrap().acquisitions;
    let before = turns();
    drop(pages.allocate(Request::FRAME).unwrap());
    assert_eq!((turns(), pages.zones().count()), (before, 1));

    let low_frames = all_frames(pages).len();
    assert_eq!(release(pages, 16 * MIB, 48 * MIB), Ok(48 * MIB / 4096));
    assert_eq!(all_frames(pages).len(), low_frames + 48 * MIB / 4096);
    pages.flush();
    assert_eq!(Zone::of(pages.allocate(Request::exact(20)).unwrap().range().start()), Zone::Dma32);
    let block = machine.heap.allocate(layout(30 * MIB, 8)).unwrap();
    // SAFETY: it is live, with that layout.
    unsafe { machine.heap.deallocate(block, layout(30 * MIB, 8)) };
    assert_eq!(machine.settled().len(), 3);
}

#[test]
fn a_little_ram_pays_no_bookkeeping_for_a_vast_reservation() {
    let mut map = flat_map(3 * GIB);
    map.reserve(8 << 20..(3 << 30) - (1 << 20), "guests").unwrap();
    let pages = leaked_pages::<Sim>(&map);
    assert!(pages.stats().bookkeeping_bytes < 16 * KIB);
    assert_eq!(release(pages, 8 * MIB, MIB), Err(PageError::ReservedForGood(PhysAddr(8 << 20))));
    assert_eq!(pages.query(PhysAddr(GIB as u64)), FrameState::Reserved);
}

#[test]
fn tables_for_reserved_ram_are_kept_if_they_were_paid_for_and_left_out_if_they_do_not_fit() {
    let ram = Ram::new(GIB);
    // The first has just 1/256 of its RAM available. The second has more, but in short runs.
    for (run_bytes, runs, outcome) in
        [(4 * MIB, 1, Ok(1)), (128 * KIB, 40, Err(PageError::ReservedForGood(PhysAddr(1 << 29))))]
    {
        let mut map = flat_map(GIB);
        for run in 0..=runs {
            let end = if run == runs { GIB } else { (run + 1) * 8 * MIB };
            let start = if run == 0 { 0 } else { run * 8 * MIB + run_bytes };
            map.reserve(start as u64..end as u64, "guests").unwrap();
        }
        // SAFETY: all frames lie at `ram.start`.
        let pages = unsafe { PageAllocator::in_place(&mut map, &Topology::ONE_NODE, 1, ram.start) };
        assert_eq!(release(&pages.unwrap(), GIB / 2, 4096), outcome);
    }
}

#[test]
#[cfg(feature = "limine")]
fn a_later_reservation_is_taken_out_of_what_a_loader_calls_reclaimable() {
    let entry = |mib: u64, kind| cleave_mm::LimineEntry { base: mib << 20, length: 1 << 20, kind };
    let mut map =
        MemoryMap::from_limine([entry(1, 5), entry(2, 0), entry(3, 5), entry(4, 2)]).unwrap();
    map.reserve(0x14_0000..0x14_1000, "inside").unwrap();
    map.reserve(0x1f_f000..0x40_1000, "across").unwrap();
    let listed =
        Vec::from_iter(map.reservations().map(|it| format!("{} {:?}", it.reason, it.range)));
    assert_eq!(
        listed,
        [
            "boot loader 0x100000..0x140000",
            "ACPI tables 0x401000..0x500000",
            "boot loader 0x141000..0x1ff000",
            "inside 0x140000..0x141000",
            "across 0x1ff000..0x401000",
        ]
    );
    assert_eq!(map.reserved_frames(), 1024);
}
