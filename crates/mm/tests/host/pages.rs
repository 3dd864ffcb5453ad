//! The page allocator's promises, one by one.

use std::collections::HashSet;

use cleave_mm::{FrameState, PageAllocator, PageError, PhysAddr, Request, Topology, Zone};

use crate::support::machine::{Machine, with_pages};
use crate::support::sim::{Sim, become_cpu};
use crate::support::{GIB, KIB, MIB, Random, flat_map, layout};

fn with_ram(bytes: usize, test: impl FnOnce(&PageAllocator<Sim>)) {
    with_pages(&flat_map(bytes), &Topology::ONE_NODE, 2, test);
}

#[test]
fn bytes_round_up_to_an_aligned_block_and_exact_counts_keep_no_slack() {
    with_ram(2 * GIB, |pages| {
        for (asked, granted) in [(1, 4096), (5_500, 8_192), (15_000, 16_384), (GIB, GIB)] {
            let range = pages.allocate(Request::bytes(asked)).unwrap().range();
            assert_eq!((range.bytes(), range.start().address().0 as usize % granted), (granted, 0));
        }
        let before = pages.stats().free_frames;
        let _five = pages.allocate(Request::exact(5)).unwrap();
        assert_eq!(pages.stats().free_frames, before - 5);
    });
}

#[test]
fn impossible_sizes_are_named_errors() {
    with_ram(8 * MIB, |pages| {
        let error = |request| pages.allocate(request).unwrap_err();
        assert_eq!(error(Request::bytes(0)), PageError::ZeroSize);
        assert_eq!(error(Request::exact(0)), PageError::ZeroSize);
        assert_eq!(error(Request::bytes(GIB + 1)), PageError::TooLarge);
        assert_eq!(error(Request::bytes(usize::MAX)), PageError::TooLarge);
        assert_eq!(error(Request::exact(usize::MAX)), PageError::TooLarge);
        for bytes in [0, 3 * 4096, usize::MAX] {
            assert_eq!(error(Request::FRAME.aligned(bytes)), PageError::BadAlignment);
        }
        assert_eq!(error(Request::FRAME.aligned(1 << (usize::BITS - 1))), PageError::OutOfMemory);
        assert_eq!(error(Request::bytes(8 * MIB)), PageError::OutOfMemory);
    });
}

#[test]
fn partial_requests_yield_everything_in_falling_sizes() {
    with_ram(14 * 4096 + 4096, |pages| {
        let all: Vec<_> =
            std::iter::from_fn(|| pages.allocate(Request::bytes(usize::MAX).partial()).ok())
                .collect();
        assert_eq!(
            all.iter().map(|frames| frames.range().count()).collect::<Vec<_>>(),
            [4, 4, 2, 2, 1, 1]
        );
    });
}

#[test]
fn a_bad_free_is_a_named_error() {
    with_ram(32 * MIB, |pages| {
        // SAFETY: only frames that this test leaked are allocated.
        let free = |address, bytes| unsafe { pages.free(PhysAddr(address), bytes) };
        let at = pages.allocate(Request::bytes(8 * KIB)).unwrap().leak().start().address();
        assert_eq!(free(at.0 + 1, 4096), Err(PageError::NotAligned));
        assert_eq!(free(at.0, 5_500), Err(PageError::NotAligned));
        assert_eq!(free(at.0, 12 * KIB), Err(PageError::NotAllocated(PhysAddr(at.0 + 8192))));
        assert_eq!(free(0, 4096), Err(PageError::NotAllocated(PhysAddr(0))));
        assert_eq!(free(1 << 40, 4096), Err(PageError::NotRam(PhysAddr(1 << 40))));
        assert_eq!(free(!4095, !4095), Err(PageError::NotRam(PhysAddr(!4095))));
        assert_eq!(free(at.0, 8 * KIB), Ok(()));
        assert_eq!(free(at.0, 8 * KIB), Err(PageError::NotAllocated(at)), "it has merged since");
        assert_eq!(pages.enable(PhysAddr(u64::MAX), 1), Err(PageError::NotRam(PhysAddr(!4095))));
    });
}

#[test]
fn a_frame_in_another_cpus_list_is_free_to_query_disable_and_free() {
    with_ram(64 * MIB, |pages| {
        let cached = || {
            become_cpu(1);
            let at = pages.allocate(Request::FRAME).unwrap().range().start().address();
            become_cpu(0);
            assert!(pages.stats().cached_frames > 0);
            at
        };
        assert_eq!(pages.query(cached()), FrameState::Free);
        let at = cached();
        // SAFETY: it is not allocated.
        assert_eq!(unsafe { pages.free(at, 4096) }, Err(PageError::NotAllocated(at)));
        let at = cached();
        pages.disable(at, 1);
        assert_eq!(pages.query(at), FrameState::Disabled);
        assert_ne!(cached(), at);
        pages.enable(at, 1).unwrap();
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn higher_zones_are_used_first() {
    use cleave_mm::Order;

    with_ram(4 * GIB + 64 * MIB, |pages| {
        let blocks: Vec<_> =
            std::iter::from_fn(|| pages.allocate(Request::order(Order::HUGE)).ok()).collect();
        let zones: Vec<_> = blocks.iter().map(|frames| Zone::of(frames.range().start())).collect();
        assert!(zones.is_sorted_by(|earlier, later| earlier >= later));
        assert_eq!(zones.len(), 2048 + 32 - 1);
    });
}

#[test]
fn a_half_full_machine_still_has_low_memory() {
    let machine = Machine::new(128 * MIB, 1);
    let low_frames =
        || machine.pages.zones().find(|zone| zone.zone == Zone::Dma).unwrap().free_frames;
    let at_start = low_frames();
    let _frames: Vec<_> =
        (0..32 * 256).map(|_| machine.pages.allocate(Request::FRAME).unwrap()).collect();
    (0..320).for_each(|_| _ = machine.heap.allocate(layout(100 * KIB, 8)).unwrap());
    assert_eq!(low_frames(), at_start);
    let low = machine.pages.allocate(Request::bytes(64 * KIB).within(Zone::Dma)).unwrap();
    assert!(low.range().start().address() < PhysAddr(16 << 20));
}

#[test]
#[cfg(target_pointer_width = "64")]
fn bookkeeping_follows_the_ram_and_not_the_highest_address() {
    use cleave_mm::MemoryMap;

    use crate::support::area;
    use crate::support::machine::Pages;

    let islands = |count: usize, bytes: usize| {
        (0..count)
            .map(|index| area((index << 34) + 12 * KIB..(index << 34) + 12 * KIB + bytes, true))
            .collect()
    };
    let maps: [(Vec<_>, usize); 7] = [
        (vec![area(0..GIB, true)], 64),
        (vec![area(0..8 * GIB, true)], 64),
        (vec![area(0..128 * MIB, true), area(1020 * GIB..1024 * GIB, false)], 64),
        (vec![area(0..16 * MIB, true), area(1 << 50..(1 << 50) + 4096, true)], 64),
        (vec![area(0..1536 * GIB, true)], 64),
        (islands(256, 2 * MIB), 4),
        (islands(256, GIB + MIB), 64),
    ];
    for (areas, cpus) in maps {
        let map = MemoryMap::new(areas).unwrap();
        let (bytes, frames) =
            (Pages::bookkeeping_bytes(&map, &Topology::ONE_NODE, cpus), map.usable_frames());
        assert!(bytes <= frames * 5 / 8 + 256 * KIB, "{bytes} bytes for {frames} frames");
    }
}

#[test]
fn a_map_without_ram_gives_an_allocator_that_refuses() {
    with_ram(0, |pages| {
        assert_eq!(pages.allocate(Request::FRAME).unwrap_err(), PageError::OutOfMemory)
    });
}

#[test]
fn lists_spare_99_percent_of_the_shared_locking() {
    let acquisitions = [0, 1].map(|cpus| {
        let mut taken = 0;
        with_pages(&flat_map(256 * MIB), &Topology::ONE_NODE, cpus, |pages| {
            for _ in 0..10 {
                drop(
                    (0..5_000).map(|_| pages.allocate(Request::FRAME).unwrap()).collect::<Vec<_>>(),
                );
            }
            taken = pages
                .locks()
                .filter(|lock| lock.name == "page pool")
                .map(|lock| lock.acquisitions)
                .sum();
        });
        taken
    });
    assert!(acquisitions[1] * 100 <= acquisitions[0], "{acquisitions:?}");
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
