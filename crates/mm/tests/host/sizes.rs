//! No size, order or number of CPUs sends every call to a shared lock. These count; benchmarks time.

use cleave_mm::{
    Frames, Heap, LockStats, MemoryMap, Order, PageAllocator, Request, Source, Topology, Zone,
};

use crate::support::blocks::Blocks;
use crate::support::machine::{Machine, all_frames, with_pages, with_region};
use crate::support::sim::{Sim, become_cpu};
use crate::support::{GIB, KIB, MIB, Random, area, flat_map, layout};

fn busiest(locks: impl Iterator<Item = LockStats>) -> u64 {
    locks.map(|lock| lock.acquisitions).max().unwrap()
}

fn all(locks: impl Iterator<Item = LockStats>) -> u64 {
    locks.map(|lock| lock.acquisitions).sum()
}

#[test]
fn every_short_run_and_order_comes_back_without_a_lock() {
    with_pages(&flat_map(2 * GIB), &Topology::ONE_NODE, 2, |pages| {
        let orders = Order::all().filter(|order| order.bytes() <= 32 * MIB).map(Request::order);
        for request in (1..=16).map(Request::exact).chain(orders) {
            drop(pages.allocate(request).unwrap());
            let before = all(pages.locks());
            (0..100).for_each(|_| drop(pages.allocate(request).unwrap()));
            assert_eq!(all(pages.locks()), before, "{request:?}");
        }
    });
}

/// Each CPU takes `each` frames, in step with the others, and frees them in random order.
fn busiest_lock_in_bulk(pages: &PageAllocator<Sim>, cpus: usize, each: usize) -> u64 {
    let (mut held, mut random) = (Vec::from_iter((0..cpus).map(|_| Vec::new())), Random(1));
    for step in 0..2 * each {
        for (cpu, held) in held.iter_mut().enumerate() {
            become_cpu(cpu);
            match step < each {
                true => held.push(pages.allocate(Request::FRAME).unwrap()),
                false => drop(held.swap_remove(random.below(held.len()))),
            }
        }
    }
    pages.check().unwrap();
    busiest(pages.locks())
}

#[test]
fn sixty_four_cpus_in_bulk_work_meet_at_a_lock_no_more_often_than_two() {
    let [few, many] = [2, 64].map(|cpus| {
        let mut acquisitions = 0;
        with_pages(&flat_map(3 * GIB), &Topology::ONE_NODE, cpus, |pages| {
            acquisitions = busiest_lock_in_bulk(pages, cpus, 2048);
        });
        acquisitions as f64 / cpus as f64
    });
    assert!(many <= few, "{many} for each CPU, against {few}");
}

#[test]
fn cpus_in_bulk_work_share_no_group() {
    with_pages(&flat_map(GIB), &Topology::ONE_NODE, 4, |pages| {
        let (mut held, mut owners) = (Vec::new(), std::collections::HashMap::new());
        for step in 0..8192 {
            become_cpu(step % 4);
            let frames = pages.allocate(Request::exact(1 + step / 4 % 5)).unwrap();
            let group = frames.range().start().number() / Order::HUGE.frames();
            assert_eq!(*owners.entry(group).or_insert(step % 4), step % 4);
            held.push(frames);
        }
    });
}

fn pair<S: Source>(heap: &Heap<Sim, S>, size: usize, align: usize) {
    let block = heap.allocate(layout(size, align)).unwrap();
    assert!(block.addr().get().is_multiple_of(align));
    // SAFETY: it is live.
    unsafe { heap.deallocate(block, layout(size, align)) };
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn large_and_aligned_blocks_come_back_without_a_lock() {
    with_region(128 * MIB, |heap| {
        heap.prepare_cpu();
        for (size, align) in [(65 * KIB, 8), (100 * KIB + 5, 8), (512 * KIB, 8), (64, 64 * KIB)] {
            (0..2).for_each(|_| pair(heap, size, align));
            let before = all(heap.locks());
            (0..100).for_each(|_| pair(heap, size, align));
            assert_eq!(all(heap.locks()), before, "{size} bytes, aligned to {align}");
        }
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn a_heap_that_is_still_small_has_the_caches_that_its_machine_can_afford() {
    let machine = Machine::new(512 * MIB, 1);
    let (heap, mut random) = (machine.heap, Random(1));
    let mut slots = vec![None; 4096];
    let mut locks_in_a_round = || {
        let before = all(heap.locks());
        for _ in 0..100_000 {
            let slot = &mut slots[random.below(4096)];
            if let Some((block, layout)) = slot.take() {
                // SAFETY: it is live, with that layout.
                unsafe { heap.deallocate(block, layout) };
                continue;
            }
            let least = 16 << random.below(12);
            let layout = layout(least + random.below(least), 8);
            *slot = Some((heap.allocate(layout).unwrap(), layout));
        }
        all(heap.locks()) - before
    };
    locks_in_a_round();
    let locks = locks_in_a_round();
    assert!(locks < 1000, "{locks} of 100,000 calls took the lock");
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn caches_from_a_time_of_plenty_go_before_low_memory_does() {
    let machine = Machine::new(256 * MIB, 4);
    for cpu in 0..4 {
        become_cpu(cpu);
        machine.heap.prepare_cpu();
        let mut blocks = Blocks::new(machine.heap);
        (0..32).for_each(|_| _ = blocks.allocate(layout(MIB, 8)).unwrap());
    }
    // That is all but 2 MiB of high memory.
    let frames = (0..238 * MIB / 4096).map(|_| machine.pages.allocate(Request::FRAME).unwrap());
    let frames = Vec::from_iter(frames);
    assert!(frames.iter().all(|frame| frame.range().start().address().0 >= 16 << 20));
    assert!(machine.pages.allocate(Request::FRAME.within(Zone::Dma)).is_ok());
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn caches_come_back_when_a_shortage_is_over() {
    let machine = Machine::new(64 * MIB, 1);
    let (heap, mut blocks) = (machine.heap, Vec::new());
    blocks.extend((0..1000).map(|_| heap.allocate(layout(64, 8)).unwrap()));
    let frames = all_frames(machine.pages);
    blocks.extend(std::iter::from_fn(|| heap.allocate(layout(64, 8))));
    for block in blocks.drain(..100) {
        // SAFETY: it is live, with that layout.
        unsafe { heap.deallocate(block, layout(64, 8)) };
    }
    drop(frames);
    (0..1000).for_each(|_| pair(heap, 64, 8));
    let before = all(heap.locks());
    (0..100).for_each(|_| pair(heap, 64, 8));
    assert_eq!(all(heap.locks()), before);
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn what_lies_in_other_cpus_caches_serves_the_largest_block() {
    with_region(64 * MIB, |heap| {
        let largest = heap.stats().largest_free_bytes;
        for cpu in 0..4 {
            become_cpu(cpu);
            heap.prepare_cpu();
            let mut blocks = Blocks::new(heap);
            (0..40).for_each(|step| _ = blocks.allocate(layout((65 + step) * KIB, 8)).unwrap());
        }
        assert!(heap.allocate(layout(largest, 8)).is_some());
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn a_vector_that_is_grown_and_freed_over_and_over_keeps_its_place() {
    with_region(128 * MIB, |heap| {
        heap.prepare_cpu();
        let places = Vec::from_iter((0..40).map(|_| {
            let block = heap.allocate(layout(MIB, 8)).unwrap();
            // SAFETY: each call gives the live block's present size.
            unsafe {
                assert_eq!(heap.reallocate(block, layout(MIB, 8), 2 * MIB), Some(block));
                heap.deallocate(block, layout(2 * MIB, 8));
            }
            block
        }));
        assert_eq!(places, [places[0]; 40]);
    });
}

#[test]
fn a_spare_group_serves_the_other_mobility_before_the_two_mix() {
    let group = |frames: &Frames<Sim>| frames.range().start().number() / Order::HUGE.frames();
    let map = MemoryMap::new([area(16 * MIB..20 * MIB, true)]).unwrap();
    with_pages(&map, &Topology::ONE_NODE, 1, |pages| {
        let [kept, freed] =
            [300, 400].map(|frames| pages.allocate(Request::exact(frames).movable()).unwrap());
        drop(freed);
        assert_ne!(group(&pages.allocate(Request::exact(17)).unwrap()), group(&kept));
    });
}
