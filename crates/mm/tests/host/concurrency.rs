//! Several CPUs, and interrupts at the worst moment.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::mpsc;
use std::thread;

use cleave_mm::{Heap, Lock, PageAllocator, Portable, Request, Topology};

use crate::support::blocks::Blocks;
use crate::support::machine::{Machine, Ram, all_frames};
use crate::support::sim::{INTERRUPT, MASKED, Sim, become_cpu};
use crate::support::{MIB, Random, flat_map, layout};

fn on_cpus<R: Send>(cpus: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let spawn = |cpu| {
            scope.spawn(move || {
                become_cpu(cpu);
                work(cpu)
            })
        };
        (0..cpus)
            .map(spawn)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

#[test]
fn the_check_of_frames_raises_no_false_alarm_while_others_allocate() {
    let machine = Machine::new(8 * MIB, 3);
    let pages = machine.pages;
    on_cpus(3, |cpu| {
        let (mut random, mut held) = (Random(cpu as u64), Vec::new());
        for _ in 0..if cpu == 0 { 3000 } else { 100_000 } {
            match (cpu, random.below(100)) {
                (0, _) => pages.check().unwrap(),
                (_, 0) => held.clear(),
                (_, 1..10) => held.extend(pages.allocate(Request::exact(1 + random.below(600)))),
                _ => held.extend(pages.allocate(Request::FRAME)),
            }
        }
    });
}

#[test]
fn locks_nest_and_restore_interrupts() {
    let (outer, inner) = (Lock::<_, Sim>::new("outer", ()), Lock::<_, Sim>::new("inner", ()));
    let guard = outer.lock();
    drop(inner.lock());
    assert!(MASKED.get() && outer.stats().holder.is_some());
    drop(guard);
    assert!(!MASKED.get() && outer.stats().holder.is_none());
    assert_eq!(outer.stats().acquisitions, 1);
}

#[test]
#[should_panic(expected = "lock \"twice\" is already held by CPU 0")]
fn locking_again_panics_by_name() {
    let lock = Lock::<_, Sim>::new("twice", ());
    let _guards = (lock.lock(), lock.lock());
}

#[test]
fn all_cpus_exhaust_memory_at_once_and_get_each_frame_once() {
    let machine = Machine::new(48 * MIB, 5);
    let at_start = machine.settled();
    become_cpu(4);
    drop(machine.pages.allocate(Request::FRAME));
    let pages = machine.pages;
    let taken = on_cpus(4, |_| all_frames(pages));
    let distinct: HashSet<_> = taken.iter().flatten().map(|frames| frames.range()).collect();
    let expected: usize = at_start.iter().map(|zone| zone.free_frames).sum();
    assert_eq!((distinct.len(), taken.iter().flatten().count()), (expected, expected));
    assert!(pages.stats().steals > 0);
    drop(taken);
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn heap_and_pages_survive_a_shortage_on_all_cpus() {
    let machine = Machine::new(8 * MIB, 4);
    let (at_start, heap, pages) = (machine.settled(), machine.heap, machine.pages);
    on_cpus(4, |cpu| {
        let (mut random, mut blocks, mut frames) =
            (Random(cpu as u64), Blocks::new(heap), Vec::new());
        for _ in 0..20_000 {
            let size = 1 + (random.below(1 << 17) >> random.below(14));
            match random.below(1000) {
                0..400 => _ = blocks.allocate(layout(size, 8)),
                400..750 => blocks.free(size, size % 2 == 0),
                750..850 => _ = blocks.resize(random.below(500), size),
                850..920 => frames.extend(pages.allocate(Request::bytes(size))),
                920..998 => drop(frames.pop()),
                998 => heap.check().unwrap(),
                _ => pages.check().unwrap(),
            }
        }
    });
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn threads_without_numbers_get_each_frame_once_from_whichever_list_they_meet() {
    let (map, nodes) = (flat_map(32 * MIB), &Topology::ONE_NODE);
    let mut bookkeeping =
        Box::new_uninit_slice(PageAllocator::<Portable>::bookkeeping_bytes(&map, nodes, 4));
    let pages = PageAllocator::<Portable>::new(&map, nodes, 4, &mut bookkeeping);
    let free_frames = pages.stats().free_frames;
    let held = on_cpus(4, |_| {
        (0..200_000).for_each(|step| drop(pages.allocate(Request::exact(1 + step % 3))));
        all_frames(&pages)
    });
    // A thread that was still in its first loop may have freed some since the others gave up.
    let rest = all_frames(&pages);
    let mut all = Vec::from_iter(held.iter().flatten().chain(&rest).map(|at| at.range().start()));
    let count = all.len();
    all.sort();
    all.dedup();
    assert_eq!((count, all.len()), (free_frames, free_frames));
    pages.check().unwrap();
}

#[test]
fn threads_without_numbers_share_caches() {
    let ram = Ram::new(4 * MIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap = unsafe { Heap::with_region(ram.region(0..4 * MIB)) };
    on_cpus(4, |thread| {
        let mut blocks = Vec::new();
        for step in 0..100_000 {
            let block = heap.allocate(layout(64, 8)).unwrap().cast();
            // SAFETY: each block is ours from its allocation to its free.
            unsafe {
                block.write((thread, step));
                blocks.push((block, step));
                for (block, step) in blocks.drain(if step % 97 == 0 { 0.. } else { blocks.len().. })
                {
                    assert_eq!(block.read(), (thread, step));
                    heap.deallocate(block.cast(), layout(64, 8));
                }
            }
            if step % 5_000 == 0 {
                heap.check().unwrap();
            }
        }
        // SAFETY: as above.
        blocks.into_iter().for_each(|(block, _)| unsafe { heap.free(block.cast()) }.unwrap());
    });
    assert_eq!(heap.stats().live_bytes, 0);
}

#[test]
fn a_producer_and_a_consumer_use_bounded_memory() {
    let machine = Machine::new(256 * MIB, 2);
    let (heap, small) = (machine.heap, layout(200, 8));
    let frames_at_start = machine.pages.stats().in_use_frames;
    let (sender, receiver) = mpsc::sync_channel::<Vec<usize>>(4);
    thread::scope(|scope| {
        scope.spawn(move || {
            become_cpu(1);
            for address in receiver.into_iter().flatten() {
                // SAFETY: the producer gave the block up.
                unsafe { std::alloc::GlobalAlloc::dealloc(heap, address as *mut u8, small) };
            }
        });
        for _ in 0..1_000 {
            sender
                .send((0..200).map(|_| heap.allocate(small).unwrap().addr().get()).collect())
                .unwrap();
            // Asking the heap would flush it.
            assert!((machine.pages.stats().in_use_frames - frames_at_start) * 4096 < 2 * MIB);
        }
        drop(sender);
    });
}

#[test]
fn a_handler_that_interrupts_a_pop_can_take_every_other_frame() {
    let machine = Machine::new(32 * MIB, 1);
    let (at_start, pages) = (machine.settled(), machine.pages);
    let free_frames = pages.stats().free_frames;
    drop(pages.allocate(Request::FRAME));
    let taken = Rc::new(RefCell::new(Vec::new()));
    let by_handler = taken.clone();
    INTERRUPT.set(Some(Box::new(move || {
        by_handler.borrow_mut().extend(std::iter::from_fn(|| pages.allocate(Request::FRAME).ok()));
    })));
    let interrupted = pages.allocate(Request::FRAME).unwrap();
    assert_eq!(taken.borrow().len(), free_frames - 1);
    assert!(taken.borrow().iter().all(|frames| frames.range() != interrupted.range()));
    drop((interrupted, taken));
    assert_eq!(machine.settled(), at_start);
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no fast path to interrupt")]
fn a_cache_survives_an_owner_that_vanishes_in_a_pop() {
    let machine = Machine::new(32 * MIB, 1);
    let (at_start, heap, page) = (machine.settled(), machine.heap, layout(4096, 8));
    heap.prepare_cpu();
    let block = heap.allocate(page).unwrap();
    INTERRUPT.set(Some(Box::new(|| std::panic::resume_unwind(Box::new(())))));
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| heap.allocate(page))).is_err()
    );
    // SAFETY: the CPU is ours and outside the heap, and the block is live.
    unsafe {
        heap.retire_cpu(cleave_mm::CpuId::new(0));
        heap.deallocate(block, page);
    }
    assert_eq!(machine.settled(), at_start);
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no fast path to interrupt")]
fn a_handler_that_interrupts_the_heap_can_allocate_free_and_reclaim() {
    let machine = Machine::new(8 * MIB, 1);
    let (at_start, heap, block) = (machine.settled(), machine.heap, layout(512, 8));
    let mut blocks = Blocks::new(heap);
    heap.prepare_cpu();
    blocks.allocate(block).unwrap();
    INTERRUPT.set(Some(Box::new(move || {
        let mut blocks = Blocks::new(heap);
        while blocks.allocate(block).is_some() {}
        assert!(blocks.bytes() > 7 * MIB);
    })));
    (0..100).for_each(|_| _ = blocks.allocate(block).unwrap());
    assert!(INTERRUPT.take().is_none(), "the interrupt came");
    drop(blocks);
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn threads_that_work_in_the_last_group_are_never_refused() {
    let (map, nodes) = (flat_map(2 * MIB), &Topology::ONE_NODE);
    let mut bookkeeping =
        Box::new_uninit_slice(PageAllocator::<Portable>::bookkeeping_bytes(&map, nodes, 4));
    let pages = PageAllocator::<Portable>::new(&map, nodes, 4, &mut bookkeeping);
    // No list keeps this length, and each call moves the group to another of its shard's lists.
    on_cpus(4, |_| (0..50_000).for_each(|_| drop(pages.allocate(Request::exact(33)).unwrap())));
    pages.check().unwrap();
}
