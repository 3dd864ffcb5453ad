//! The heap's promises, one by one.

use std::alloc::Layout;
use std::ptr::NonNull;

use cleave_mm::{GrowError, Heap};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram, all_frames, with_region};
use crate::support::sim::{Sim, become_cpu};
use crate::support::{KIB, MIB, layout};

#[test]
#[cfg(target_pointer_width = "64")]
fn the_ladder_goes_from_a_page_to_a_gibibyte_and_more_come_on_demand() {
    use crate::support::GIB;
    let machine = Machine::new(4 * GIB, 0);
    let ladder = [32 * KIB, 256 * KIB, 16 * MIB, GIB];
    ladder.iter().for_each(|&bytes| machine.heap.grow(bytes).unwrap());
    let sizes = || {
        let mut arenas: Vec<_> = machine.heap.arenas().collect();
        arenas.sort_by_key(|arena| arena.id);
        arenas.iter().map(|arena| arena.bytes).collect::<Vec<_>>()
    };
    assert_eq!(sizes(), [&[4 * KIB], &ladder[..]].concat());
    assert_eq!(machine.heap.arenas().next().unwrap().unit_bytes, 16);
    assert_eq!(machine.heap.grow(3 * MIB), Err(GrowError::BadSize));
    if !cfg!(feature = "checked") {
        (0..17).for_each(|_| _ = machine.heap.allocate(layout(64 * MIB, 8)).unwrap());
        assert_eq!(sizes()[5..], [GIB]);
    }
}

#[test]
fn the_number_of_arenas_has_no_limit() {
    let machine = Machine::new(64 * MIB, 0);
    let at_start = machine.settled();
    let others =
        machine.pages.stats().in_use_frames * 4096 - machine.heap.stats().bookkeeping_bytes;
    (0..3_000).for_each(|_| machine.heap.grow(4 * KIB).unwrap());
    let (heap, pages) = (machine.heap.stats(), machine.pages.stats());
    assert_eq!((heap.arenas, machine.heap.arenas().count()), (3_001, 3_001));
    // The seed is no frame of the page allocator's; the mappings' bookkeeping is not the heap's.
    assert_eq!(
        heap.arena_bytes - 4096 + heap.bookkeeping_bytes + others,
        pages.in_use_frames * 4096
    );
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn pages_come_back_from_an_arena_that_is_partly_in_use() {
    let machine = Machine::new(256 * MIB, 1);
    let free_frames = machine.settled().iter().map(|zone| zone.free_frames).sum::<usize>();
    let mut blocks = Blocks::new(machine.heap);
    machine.heap.grow(128 * MIB).unwrap();
    blocks.allocate(layout(300 * KIB, 8)).unwrap();
    let mut frames: Vec<_> = all_frames(machine.pages);
    assert!(frames.len() >= free_frames - 130, "{} of {free_frames}", frames.len());
    assert_eq!(blocks.allocate(layout(MIB, 8)), None);
    frames.retain(|frames| frames.range().start().address().0 < 128 << 20);
    let arenas = machine.heap.stats().arenas;
    blocks.allocate(layout(MIB, 8)).unwrap();
    assert_eq!(machine.heap.stats().arenas, arenas, "the arena regains what it gave");
}

#[test]
fn every_size_can_fill_a_machine_and_give_it_back() {
    let machine = Machine::new(24 * MIB, 2);
    let at_start = machine.settled();
    for (cpu, size) in [1024, 3 * KIB, 320, 4 * KIB, 40 * KIB, 100 * KIB].into_iter().enumerate() {
        become_cpu(cpu % 2);
        let mut blocks = Blocks::new(machine.heap);
        while blocks.allocate(layout(size - PADDING, 8)).is_some() {}
        let granted = blocks.bytes() / (size - PADDING) * size;
        assert!(granted > 22 * MIB, "{granted} bytes in blocks of {size}");
        drop(blocks);
        assert_eq!(machine.settled(), at_start);
    }
}

#[test]
fn a_large_block_keeps_no_slack() {
    with_region(16 * MIB, |heap| {
        heap.allocate(layout(4 * MIB + 1, 8)).unwrap();
        assert_eq!(heap.stats().live_bytes, 4 * MIB + 16 + PADDING);
    });
}

#[test]
fn one_block_can_take_nearly_all_of_an_unaligned_region() {
    for (region, block) in
        [(4 * KIB, 3_700), (100 * KIB, 98 * KIB - 200), (10 * MIB, 10 * MIB - 171 * KIB)]
    {
        with_region(region, |heap| {
            assert!(heap.allocate(layout(block, 8)).is_some(), "{block} of {region}")
        });
    }
}

#[test]
fn the_largest_free_block_reported_can_be_allocated() {
    with_region(5 * MIB, |heap| {
        heap.prepare_cpu();
        while let largest @ 4096.. = heap.arenas().next().unwrap().largest_free_bytes {
            heap.allocate(layout(largest - PADDING, 8)).unwrap();
        }
    });
}

#[test]
fn alignment_is_absolute() {
    for region in [100 * KIB, 8 * MIB] {
        with_region(region, |heap| {
            for align in [16, 64, 4096, 8192, 32 * KIB] {
                assert_eq!(heap.allocate(layout(1, align)).unwrap().addr().get() % align, 0);
            }
        });
    }
}

#[test]
fn realloc_shrinks_in_place_and_grows_into_a_free_neighbour() {
    with_region(16 * MIB, |heap| {
        let (block, mut size) = (heap.allocate(layout(MIB, 8)).unwrap(), MIB);
        let mut resize = |new_size| {
            // SAFETY: the block is live, with the size that it was last given.
            unsafe {
                heap.reallocate(block, layout(std::mem::replace(&mut size, new_size), 8), new_size)
            }
        };
        for new_size in [300 * KIB, 20 * KIB, 3 * KIB, 900 * KIB, 100 * KIB] {
            assert_eq!(resize(new_size), Some(block), "to {new_size}");
        }
        assert!(heap.stats().live_bytes <= 104 * KIB);
        while heap.allocate(layout(4 * KIB - PADDING, 8)).is_some() {}
        assert_eq!(resize(100), Some(block), "shrinking works when there is nowhere to move");
    });
}

#[test]
fn absurd_requests_fail_and_the_heap_goes_on() {
    let machine = Machine::new(32 * MIB, 1);
    #[cfg(target_pointer_width = "64")]
    machine.heap.attach_mappings(machine.mappings);
    let at_start = machine.settled();
    let mut blocks = Blocks::new(machine.heap);
    blocks.allocate(layout(200 * KIB, 1)).unwrap();
    for size in
        [isize::MAX as usize, isize::MAX as usize - 4095, 1 << (usize::BITS / 4 * 3 + 4), 33 * MIB]
    {
        assert_eq!(machine.heap.allocate(layout(size, 1)), None);
        blocks.resize(0, size).unwrap_err();
        assert_eq!(blocks.bytes(), 200 * KIB);
    }
    assert_eq!(
        machine.heap.allocate(Layout::from_size_align(1, 1 << (usize::BITS - 2)).unwrap()),
        None
    );
    drop(blocks);
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn a_small_request_takes_a_larger_blocks_place_before_it_fails() {
    with_region(4 * MIB, |heap| {
        let mut blocks = Blocks::new(heap);
        while blocks.allocate(layout(1024 - PADDING, 8)).is_some() {}
        while blocks.allocate(layout(48, 8)).is_some() {}
        blocks.free(MIB, true);
        assert!(blocks.allocate(layout(48, 8)).is_some());
    });
}

#[test]
fn a_seed_is_checked() {
    let (ram, heap) = (Ram::new(MIB), Heap::<Sim>::empty());
    assert_eq!(heap.allocate(layout(1, 1)), None);
    // SAFETY: the regions are ours and outlive the heap.
    let outcomes =
        [0..4095, 0..4096, 4096..8192].map(|region| unsafe { heap.seed(ram.region(region)) });
    assert_eq!(outcomes, [Err(GrowError::BadSize), Ok(()), Err(GrowError::AlreadySeeded)]);
}

#[test]
fn foreign_and_interior_pointers_have_no_size() {
    let machine = Machine::new(32 * MIB, 1);
    for size in [100, 8 * KIB, MIB] {
        let block = machine.heap.allocate(layout(size, 8)).unwrap();
        let wild =
            block.map_addr(|address| (address.get() ^ 1 << (usize::BITS - 3)).try_into().unwrap());
        // SAFETY: no block starts at any of these.
        let refused = unsafe {
            [block.add(16), block.add(1), wild, NonNull::from(&size).cast()]
                .map(|at| machine.heap.usable_size(at).is_err())
        };
        assert_eq!(refused, [true; 4]);
    }
}

#[test]
fn check_notices_a_write_to_any_part_of_a_free_blocks_record() {
    const WORD: usize = size_of::<usize>();
    let damages = [
        (0, "a free block is on its list"),
        (8, "a free block is on its list"),
        (16, "a free block's two ends agree"),
        (512 - 8, "a free block's two ends agree"),
    ];
    for (offset, invariant) in damages {
        let ram = Ram::new(MIB);
        // SAFETY: the region is ours and outlives the heap.
        let heap: Heap<Sim> = unsafe { Heap::with_region(ram.region(0..64 * KIB)) };
        let made = [(); 8].map(|()| heap.allocate(layout(512 - PADDING, 8)).unwrap());
        // SAFETY: the block is live until it is freed, and lies in our RAM after that.
        unsafe {
            heap.free(made[5]).unwrap();
            heap.check().unwrap();
            made[5].add(offset).write_bytes(0x40, WORD);
        }
        assert!(
            heap.check().unwrap_err().to_string().ends_with(invariant),
            "{offset} {:?}",
            heap.check()
        );
    }
}
