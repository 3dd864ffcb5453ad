//! A heap that is given its memory piece by piece.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use cleave_mm::{GrowError, Heap, Request};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram};
use crate::support::rival::Rival;
use crate::support::sim::{HANDLER, MASKED, Sim, become_cpu};
use crate::support::{KIB, MIB, Random, layout};

fn add(heap: &Heap<Sim>, ram: &Ram, offsets: Range<usize>) -> Result<(), GrowError> {
    // SAFETY: tests give each part of their RAM once, and it outlives the heap.
    unsafe { heap.add_region(ram.region(offsets)) }
}

#[test]
fn the_least_region_holds_a_block_at_any_alignment() {
    let ram = Ram::new(MIB);
    for start in 1..1100 {
        let heap = Heap::empty();
        assert_eq!(add(&heap, &ram, start..start + 255), Err(GrowError::BadSize));
        add(&heap, &ram, start..start + 256).unwrap();
        assert!(heap.stats().largest_free_bytes >= 64, "at {start}");
        assert_eq!(heap.allocate(layout(64, 8)).is_some(), PADDING == 0, "at {start}");
    }
}

#[test]
fn a_region_that_the_heap_has_is_refused() {
    let (ram, heap) = (Ram::new(MIB), Heap::empty());
    add(&heap, &ram, 4096..8192).unwrap();
    let before = heap.stats();
    for again in [4096..8192, 1000..4097, 8191..9000, 5000..6000, 16..MIB] {
        assert_eq!(add(&heap, &ram, again), Err(GrowError::Overlap));
    }
    assert_eq!(heap.stats(), before);
}

#[test]
fn thousands_of_separate_regions_are_all_used() {
    let (ram, heap) = (Ram::new(8 * MIB), Heap::empty());
    (0..4096)
        .for_each(|n| add(&heap, &ram, n * 37 % 4096 * 2048..n * 37 % 4096 * 2048 + 1000).unwrap());
    let mut blocks = Blocks::new(&heap);
    while blocks.allocate(layout(600, 8)).is_some() {}
    assert_eq!((blocks.count(), heap.stats().arenas), (4096, 4096));
    heap.check().unwrap();
}

#[test]
fn regions_that_touch_are_one_in_any_order() {
    for (seed, bytes) in [(1, 256), (2, 1000), (3, 4096), (4, 300 * KIB)] {
        let (ram, heap, mut random) = (Ram::new(100 * bytes), Heap::empty(), Random(seed));
        let mut left = Vec::from_iter(0..100);
        while !left.is_empty() {
            let start = left.swap_remove(random.below(left.len())) * bytes;
            add(&heap, &ram, start..start + bytes).unwrap();
        }
        assert!(heap.allocate(layout(97 * bytes - PADDING, 8)).is_some(), "{:?}", heap.stats());
        heap.check().unwrap();
    }
}

#[test]
fn a_region_below_a_full_one_serves_at_once_and_joins_when_there_is_room() {
    let (ram, heap) = (Ram::new(MIB), Heap::empty());
    add(&heap, &ram, 64 * KIB..128 * KIB).unwrap();
    let mut blocks = Blocks::new(&heap);
    while blocks.allocate(layout(16, 8)).is_some() {}
    add(&heap, &ram, 0..64 * KIB).unwrap();
    blocks.allocate(layout(60 * KIB, 8)).unwrap();
    assert_eq!(heap.stats().arenas, 2);
    drop(blocks);
    assert!(heap.allocate(layout(124 * KIB, 8)).is_some());
}

thread_local! {
    /// The start of the RAM, how much of it the heap has, and the most that it may have.
    static MAPPED: Cell<(usize, usize, usize)> = const { Cell::new((0, 0, 0)) };
    static ASKED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// Adds a page, whatever it is asked for.
fn map_a_page(heap: &Heap<Sim>, bytes: usize) {
    assert!(!MASKED.get(), "a lock is held");
    ASKED.with_borrow_mut(|asked| asked.push(bytes));
    let (start, mapped, limit) = MAPPED.get();
    if mapped < limit {
        MAPPED.set((start, mapped + 4096, limit));
        let page = std::ptr::with_exposed_provenance_mut(start + mapped);
        // SAFETY: the page is the test's, and is given once.
        unsafe { heap.add_region(std::ptr::slice_from_raw_parts_mut(page, 4096)) }.unwrap();
    }
}

#[test]
fn the_hook_grows_a_heap_from_nothing_until_it_has_no_more() {
    let (ram, heap) = (Ram::new(2 * MIB), Heap::empty());
    MAPPED.set((ram.start, 0, 2 * MIB));
    heap.set_grow_hook(map_a_page);
    heap.set_trace(cleave_mm::trace::Level::Events);
    let mut blocks = Blocks::new(&heap);
    let vector = blocks.allocate(layout(100, 8)).unwrap();
    blocks.resize(0, MIB).unwrap();
    assert_eq!(blocks.extents().next().unwrap().start, vector, "it grew in place");
    assert!(MAPPED.get().1 < MIB + 32 * KIB);
    assert!(ASKED.take()[1..].iter().all(|&bytes| bytes > MIB && bytes % 4096 == 0));

    heap.set_trace(cleave_mm::trace::Level::Off);
    while blocks.allocate(layout(1024 - PADDING, 8)).is_some() {}
    assert!(blocks.count() > 980 && heap.stats().arenas == 1, "{} blocks", blocks.count());
    ASKED.take();
    assert_eq!(heap.allocate(layout(5000, 8)), None);
    assert_eq!(ASKED.take().len(), 1);
    heap.check().unwrap();
}

#[test]
fn what_the_hook_is_asked_for_is_enough_as_a_region_of_its_own() {
    let ram = Ram::new(16 * MIB);
    for wanted in [layout(1, 1), layout(3900, 8), layout(4096, 4096), layout(5 * MIB, MIB)] {
        let heap = Heap::empty();
        MAPPED.set((0, 0, 0));
        heap.set_grow_hook(map_a_page);
        assert_eq!(heap.allocate(wanted), None);
        add(&heap, &ram, 1..1 + ASKED.take()[0]).unwrap();
        assert!(heap.allocate(wanted).is_some(), "{wanted:?}");
    }
}

#[test]
fn a_handler_can_use_the_heap_at_every_step_of_a_join() {
    let ram = Ram::new(8 * MIB);
    let heap: &'static Heap<Sim> = Box::leak(Box::new(Heap::empty()));
    add(heap, &ram, MIB..4 * MIB).unwrap();
    let (mut blocks, mut random) = (Blocks::new(heap), Random(1));
    while blocks.bytes() < 2 * MIB {
        blocks.allocate(layout(1 + random.below(9000), 8)).unwrap();
    }
    let mut calls = 0;
    HANDLER.set(Some(Box::new(move || {
        blocks.free(random.below(usize::MAX), true);
        blocks.allocate(layout(1 + random.below(9000), 8)).unwrap();
        _ = blocks.resize(random.below(usize::MAX), 1 + random.below(9000));
        calls += 1;
        MAPPED.set((calls, 0, 0));
    })));
    for region in [4 * MIB..4 * MIB + 4096, 5 * MIB..8 * MIB, 4 * MIB + 4096..5 * MIB, 0..MIB] {
        add(heap, &ram, region).unwrap();
    }
    assert!(MAPPED.get().0 > 50, "only {} steps", MAPPED.get().0);
    drop(HANDLER.take());
    heap.check().unwrap();
    assert_eq!((heap.stats().live_bytes, heap.stats().arenas), (0, 1));
}

#[test]
fn other_cpus_go_on_while_the_table_slides() {
    let (ram, heap, is_done) = (Ram::new(16 * MIB), Heap::empty(), AtomicBool::new(false));
    add(&heap, &ram, 0..2 * MIB).unwrap();
    std::thread::scope(|scope| {
        for cpu in 1..3 {
            let (heap, is_done) = (&heap, &is_done);
            scope.spawn(move || {
                become_cpu(cpu);
                let (mut blocks, mut random) = (Blocks::new(heap), Random(cpu as u64));
                while !is_done.load(Relaxed) {
                    blocks.allocate(layout(1 + random.below(3000), 8)).unwrap();
                    if blocks.count() > 200 {
                        blocks.free(random.below(usize::MAX), false);
                    }
                }
            });
        }
        for start in (2 * MIB..16 * MIB).step_by(4096) {
            add(&heap, &ram, start..start + 4096).unwrap();
        }
        is_done.store(true, Relaxed);
    });
    heap.check().unwrap();
    assert!(heap.allocate(layout(15 * MIB, 8)).is_some());
}

#[test]
fn a_region_may_lie_in_what_an_arena_has_given_back() {
    let machine = Machine::new(64 * MIB, 0);
    let mut blocks = Blocks::new(machine.heap);
    machine.heap.grow(32 * MIB).unwrap();
    blocks.allocate(layout(MIB, 8)).unwrap();
    machine.heap.trim();
    let frames = machine.pages.allocate(Request::bytes(16 * MIB)).unwrap().leak();
    let start = frames.start().address().0 as usize;
    assert_eq!(start, 48 * MIB);
    // SAFETY: the frames are ours for good.
    unsafe { machine.heap.add_region(machine.ram.region(start..start + 16 * MIB)) }.unwrap();
    while blocks.allocate(layout(30_000, 8)).is_some() {}
    assert!(blocks.bytes() > 60 * MIB, "{}", blocks.bytes());
    machine.heap.check().unwrap();
    drop(blocks);
    machine.settled();
    assert_eq!(machine.heap.stats().arenas, 2);
}

#[test]
fn a_request_is_served_at_every_step_of_a_join_from_below() {
    let ram = Ram::new(8 * MIB);
    let heap: &'static Heap<Sim> = Box::leak(Box::new(Heap::empty()));
    add(heap, &ram, 2 * MIB..8 * MIB).unwrap();
    HANDLER
        .set(Some(Box::new(move || _ = Blocks::new(heap).allocate(layout(5 * MIB, 8)).unwrap())));
    add(heap, &ram, 0..2 * MIB).unwrap();
    drop(HANDLER.take());
    assert_eq!(heap.stats().arenas, 1);
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn a_join_from_below_keeps_slots_for_high_cpus() {
    let (ram, heap) = (Ram::new(48 * MIB), Heap::empty());
    add(&heap, &ram, 16 * MIB..48 * MIB).unwrap();
    add(&heap, &ram, 0..16 * MIB).unwrap();
    become_cpu(200);
    heap.prepare_cpu();
    Blocks::new(&heap).allocate(layout(64, 8)).unwrap();
    assert!(heap.classes().any(|class| class.cached_blocks != 0) && heap.stats().arenas == 1);
}

#[test]
fn arenas_that_come_and_go_in_any_order_are_found_and_listed_by_address() {
    let (machine, mut random) = (Machine::new(256 * MIB, 0), Random(1));
    let (heap, mut blocks) = (machine.heap, Blocks::new(machine.heap));
    for round in 0..600 {
        let bytes = (8 * KIB) << random.below(6);
        heap.grow(bytes).unwrap();
        blocks.allocate(layout(bytes - PADDING, 8)).unwrap();
        if random.below(3) == 0 {
            blocks.free(random.below(1 << 30), round % 2 == 0);
            heap.trim();
        }
    }
    let starts = Vec::from_iter(heap.arenas().skip(1).map(|arena| arena.address));
    assert!(starts.len() > 100 && starts.is_sorted() && starts.len() + 1 == heap.stats().arenas);
    assert!(blocks.extents().all(|block| heap.node_of(block.start as *const u8).is_some()));
    drop(blocks);
    machine.settled();
    assert_eq!(heap.stats().arenas, 1);
}

#[test]
#[cfg_attr(feature = "checked", ignore = "the trailer takes its part")]
fn a_join_during_the_search_of_all_gaps_hides_none() {
    for delay in 0..120 {
        let ram = &*Box::leak(Box::new(Ram::new(MIB)));
        let heap = &*Box::leak(Box::new(Heap::empty()));
        add(heap, ram, 0..256).unwrap();
        add(heap, ram, 512..64 * KIB).unwrap();
        let mut blocks = Blocks::new(heap);
        let mut made = Vec::from_iter(std::iter::from_fn(|| blocks.allocate(layout(16, 8))));
        made.sort_unstable();
        // Only one gap holds the request. The others have the same free blocks, and hide it from a quick look.
        let start = ram.start + 60 * KIB + 16;
        let is_freed = |address: usize| match address - ram.start {
            offset @ 1024..0xc000 => (16..272).contains(&(offset % 512)),
            _ => (start..start + 272).contains(&address) || address >= made[made.len() - 4],
        };
        made.iter().rev().filter(|&&at| is_freed(at)).for_each(|&at| blocks.free_at(at, true));
        heap.flush();
        let turns = AtomicUsize::new(0);
        let join = || {
            if turns.fetch_add(1, Relaxed) == delay {
                add(heap, ram, 256..512).unwrap();
            }
        };
        assert!(
            Rival::Handler.during(&join, || heap.allocate(layout(272, 8))).is_some(),
            "{delay}"
        );
    }
}
