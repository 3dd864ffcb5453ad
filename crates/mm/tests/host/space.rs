//! Every free byte is within reach, at every size of heap and with any number of CPUs.

use cleave_mm::{Heap, PageSource};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram, all_frames, free_blocks, leaked_pages, with_region};
use crate::support::sim::{BARRIERS, Sim, become_cpu};
use crate::support::{KIB, MIB, flat_map, layout};

fn cached_bytes(heap: &Heap<Sim>) -> usize {
    heap.classes().map(|class| class.cached_blocks * class.block_bytes).sum()
}

/// Makes the calling CPU's cache, and fills it as far as it will go.
fn fill_cache(heap: &Heap<Sim>) {
    heap.prepare_cpu();
    for size in [16, 48, 200, 512, 1024, 4096, 32 * KIB] {
        let mut blocks = Blocks::new(heap);
        for _ in 0..(16 * KIB / size).max(1) {
            blocks.allocate(layout(size, 8));
        }
    }
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn all_caches_share_one_budget_and_give_way_to_the_largest_block() {
    for (bytes, cpus) in [(100 * KIB, 1), (256 * KIB, 8), (MIB, 32), (16 * MIB, 256)] {
        with_region(bytes, |heap| {
            let largest = heap.stats().largest_free_bytes;
            // The second round makes again the caches that the first had to shrink.
            for cpu in (0..cpus).chain(0..cpus) {
                become_cpu(cpu);
                fill_cache(heap);
            }
            assert!((1..bytes * 3 / 8).contains(&cached_bytes(heap)), "{bytes} bytes, {cpus} CPUs");
            assert!(heap.allocate(layout(largest, 8)).is_some(), "{bytes} bytes, {cpus} CPUs");
        });
    }
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn cpus_with_high_numbers_have_caches_too() {
    let machine = Machine::new(64 * MIB, 256);
    become_cpu(255);
    machine.heap.flush();
    machine.heap.prepare_cpu();
    Blocks::new(machine.heap).allocate(layout(64, 8)).unwrap();
    assert!(machine.heap.classes().any(|class| class.cached_blocks != 0));
    with_region(17 * MIB, |heap| {
        fill_cache(heap);
        assert_ne!(cached_bytes(heap), 0);
    });
}

#[test]
fn a_heap_that_can_grow_resizes_its_caches_without_disturbing_other_cpus() {
    let machine = Machine::new(256 * MIB, 4);
    let mut blocks = Blocks::new(machine.heap);
    while blocks.bytes() < 100 * MIB {
        become_cpu(blocks.count() % 2);
        blocks.allocate(layout(20_000, 8)).unwrap();
    }
    drop(blocks);
    assert_eq!(BARRIERS.get(), 0);
}

#[test]
fn a_larger_region_never_has_less_room() {
    let ram = Ram::new(MIB);
    for start in [16, 1000] {
        let mut last = 0;
        for bytes in (256..40 * KIB).chain(255 * KIB..257 * KIB) {
            // SAFETY: the region is ours, and each heap is gone before the next is made.
            let heap: Heap<Sim> = unsafe { Heap::with_region(ram.region(start..start + bytes)) };
            let free_bytes = heap.stats().free_bytes;
            assert!(
                free_bytes >= last && free_bytes + bytes / 59 + 192 >= bytes,
                "{free_bytes} of {bytes}"
            );
            last = free_bytes;
        }
    }
}

#[test]
#[cfg_attr(feature = "checked", ignore = "the trailer takes its part")]
fn all_that_is_called_free_can_be_had() {
    for bytes in [256, 2 * KIB, 255 * KIB, 256 * KIB, 3 * MIB] {
        with_region(bytes, |heap| {
            heap.prepare_cpu();
            let free_bytes = heap.stats().free_bytes;
            assert_eq!(
                std::iter::from_fn(|| heap.allocate(layout(16, 8))).count() * 16,
                free_bytes
            );
        });
    }
}

#[test]
fn the_gaps_between_a_few_survivors_serve_another_size() {
    // Aligning a power of two, or placing a cache, may cost one place in each gap.
    for (size, in_a_gap) in [(640, 39), (512, 49)] {
        with_region(4 * MIB, |heap| {
            let mut blocks = Blocks::new(heap);
            let mut made =
                Vec::from_iter(std::iter::from_fn(|| blocks.allocate(layout(256 - PADDING, 8))));
            made.sort_unstable();
            for group in made.chunks(101) {
                group[1..].iter().for_each(|&address| blocks.free_at(address, true));
            }
            let count = std::iter::from_fn(|| blocks.allocate(layout(size - PADDING, 8))).count();
            assert!(count >= made.len() / 101 * in_a_gap, "{count} in the room of {}", made.len());
        });
    }
}

#[test]
fn in_a_full_heap_a_block_shrinks_and_its_tail_can_be_had() {
    for (size, new_size) in [(320, 16), (1200, 1000), (70_000, 65_000), (MIB, 100)] {
        with_region(3 * MIB, |heap| {
            let block = heap.allocate(layout(size, 8)).unwrap();
            for filler in [4000, 1] {
                while heap.allocate(layout(filler, 8)).is_some() {}
            }
            // SAFETY: the block is live, with that layout.
            assert_eq!(unsafe { heap.reallocate(block, layout(size, 8), new_size) }, Some(block));
            let tail = size - new_size.next_multiple_of(16);
            assert!(heap.allocate(layout(tail - PADDING, 8)).is_some(), "{size} to {new_size}");
        });
    }
}

#[test]
fn a_block_with_nowhere_to_go_grows_into_the_gap_below_it() {
    with_region(100 * KIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let first = blocks.allocate(layout(40 * KIB, 8)).unwrap();
        blocks.allocate(layout(40 * KIB, 64)).unwrap();
        blocks.free_at(first, true);
        blocks.resize(0, 90 * KIB).unwrap();
    });
}

#[test]
fn an_aligned_request_finds_the_one_gap_that_holds_it() {
    with_region(2 * MIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let first = blocks.allocate(layout(512 - PADDING, 1024)).unwrap();
        let made =
            Vec::from_iter(std::iter::from_fn(|| blocks.allocate(layout(512 - PADDING, 512))));
        let lucky = first + 1000 * 1024;
        blocks.free_at(lucky, true);
        for &address in made.iter().filter(|&&at| at % 1024 != 0 && at.abs_diff(lucky) > 512) {
            blocks.free_at(address, true);
        }
        let wanted = layout(512 - PADDING, 1024);
        assert_eq!([blocks.allocate(wanted), blocks.allocate(wanted)], [Some(lucky), None]);
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn a_block_is_never_cached_for_a_class_that_it_does_not_fill() {
    with_region(64 * MIB, |heap| {
        // One is cut to size while memory is short, and the other for its alignment alone.
        let hoard = heap.allocate(layout(60 * MIB, 8)).unwrap();
        let (odd, aligned) =
            (heap.allocate(layout(1100, 8)).unwrap(), heap.allocate(layout(100, 8192)).unwrap());
        // SAFETY: they are live, with these layouts or their usable size and less alignment.
        unsafe {
            heap.deallocate(hoard, layout(60 * MIB, 8));
            heap.prepare_cpu();
            assert_eq!(heap.usable_size(odd), Ok(1104));
            heap.deallocate(odd, layout(1100, 8));
            heap.deallocate(aligned, layout(heap.usable_size(aligned).unwrap(), 4096));
        }
        // The model compares each new block's true size with its layout.
        let mut blocks = Blocks::new(heap);
        for size in [1152, 4096, 112] {
            blocks.allocate(layout(size, 8)).unwrap();
        }
    });
}

#[test]
fn a_growing_heap_takes_memory_in_proportion() {
    let machine = Machine::new(128 * MIB, 0);
    let (free_frames, mut blocks) = (machine.pages.stats().free_frames, Blocks::new(machine.heap));
    while blocks.bytes() < 40 * MIB {
        blocks.allocate(layout(32 * KIB - PADDING, 8)).unwrap();
        let taken = (free_frames - machine.pages.stats().free_frames) * 4096;
        assert!(taken <= blocks.bytes() * 21 / 10 + 640 * KIB, "{taken} for {}", blocks.bytes());
    }
}

#[test]
fn without_an_mmu_any_run_of_frames_will_do() {
    // The one run lies across the end of a zone, and is no power of two.
    let (ram, pages) = (Ram::new(48 * MIB), leaked_pages(&flat_map(48 * MIB)));
    let (at_start, heap) =
        (free_blocks(pages), &*Box::leak(Box::new(Heap::new(PageSource::new()))));
    // SAFETY: every frame is there, for as long as the heap is used.
    unsafe { heap.attach(pages, ram.start) };
    let mut blocks = Blocks::new(heap);
    let address = blocks.allocate(layout(47 * MIB, 8)).unwrap();
    let rest = all_frames(pages);
    blocks.resize(0, 20 * MIB).unwrap();
    assert!(pages.stats().free_frames * 4096 >= 27 * MIB - 4096, "the tail went back");
    blocks.resize(0, 45 * MIB).unwrap();
    assert_eq!(blocks.extents().next().unwrap().start, address, "it grew in place");
    drop((blocks, rest));
    heap.trim();
    assert_eq!(free_blocks(pages), at_start);
}
