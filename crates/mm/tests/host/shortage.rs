//! The slow path: who is asked, in what order, and who gets what that frees.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};

use cleave_mm::trace::Level;
use cleave_mm::{Frames, Heap, Lock, NodeId, PageSource, Portable, Reclaim, Request, Zone};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, all_frames, leaked_pages, with_region};
use crate::support::page_cache::PageCache;
use crate::support::rival::Rival;
use crate::support::sim::{BARRIERS, Sim, become_cpu};
use crate::support::{KIB, MIB, flat_map, layout};

/// Makes a request on a machine, once `exhaust` has been called, and says whether it was served.
type Call = fn(&Machine, exhaust: &dyn Fn(&dyn Fn() -> bool) -> bool) -> bool;

const CALLS: &[(&str, Call)] = &[
    ("frame", |m, short| short(&|| m.pages.allocate(Request::FRAME).is_ok())),
    ("block of frames", |m, short| short(&|| m.pages.allocate(Request::bytes(MIB)).is_ok())),
    ("heap block", |m, short| short(&|| m.heap.allocate(layout(4000 + KIB, 8)).is_some())),
    ("run of frames", |m, short| short(&|| m.heap.allocate(layout(9 * MIB, 8)).is_some())),
    ("arena", |m, short| short(&|| m.heap.grow(MIB).is_ok())),
    ("resize", |m, short| {
        let block = m.heap.allocate(layout(8 * KIB, 8)).unwrap();
        // SAFETY: it is live, with that layout.
        short(&|| unsafe { m.heap.reallocate(block, layout(8 * KIB, 8), MIB) }.is_some())
    }),
    #[cfg(target_pointer_width = "64")]
    ("mapping", |m, short| short(&|| m.mappings.map(layout(MIB, 8)).is_some())),
    #[cfg(target_pointer_width = "64")]
    ("remapping", |m, short| {
        let mapping = m.mappings.map(layout(MIB, 8)).unwrap();
        // SAFETY: it is what the mappings returned.
        short(&|| unsafe { m.mappings.remap(mapping, layout(5 * MIB, 8)) }.is_some())
    }),
];

#[test]
fn every_call_asks_every_reclaimer_the_same_questions_and_gets_what_they_free() {
    for (name, call) in CALLS {
        for rival in Rival::ALL {
            let machine = Machine::new(20 * MIB, 4);
            let (pages, loot) = (machine.pages, Mutex::new(Vec::new()));
            let [empty, full] = [(); 2].map(|()| PageCache::of(pages));
            let has_been_asked = || full.questions.lock().unwrap().contains(&"all");
            // It keeps all that it gets, from the moment at which the cache lets go.
            let grab = || {
                if has_been_asked() {
                    let all = all_frames(pages);
                    loot.lock().unwrap().extend(all);
                }
            };
            let is_served = call(&machine, &|request| {
                full.fill(pages);
                empty.questions.lock().unwrap().clear();
                rival.during(&grab, request)
            });
            assert!(is_served, "{name} beside {rival:?}");
            for cache in [empty, full] {
                let questions = cache.questions.lock().unwrap();
                assert_eq!(questions[..4], ["cheap", "caches", "cheap", "all"], "{name}");
            }
        }
    }
}

/// Leaves the heap with all free memory, idle.
fn hoard(heap: &Heap<Sim, PageSource<Sim>>) {
    let wanted = layout(3000, 8);
    for block in Vec::from_iter(std::iter::from_fn(|| heap.allocate(wanted))) {
        // SAFETY: it is live.
        unsafe { heap.deallocate(block, wanted) };
    }
}

#[test]
fn a_handler_or_task_that_keeps_what_it_gets_does_not_land_in_what_a_trim_frees() {
    for (rival, takes_frames) in
        [Rival::Handler, Rival::Task].map(|r| [(r, true), (r, false)]).concat()
    {
        let machine = Machine::new(64 * MIB, 1);
        let (pages, heap, turns) = (machine.pages, machine.heap, AtomicUsize::new(0));
        hoard(heap);
        // The upper half is the only such block, and the heap's first trim is sure to start the handler.
        let owned_frames = pages.stats().in_use_frames;
        let act = || {
            if pages.stats().in_use_frames < owned_frames && turns.fetch_add(1, SeqCst) < 200 {
                match takes_frames {
                    true => _ = pages.allocate(Request::FRAME).unwrap().leak(),
                    false => _ = heap.allocate(layout(20 * KIB, 8)).unwrap(),
                }
            }
        };
        let outcome = rival.during(&act, || pages.allocate(Request::bytes(32 * MIB)));
        assert!(outcome.is_ok() && turns.into_inner() != 0, "{rival:?}");
    }
}

#[test]
fn an_idle_heap_serves_another_and_is_trimmed_with_interrupts_enabled() {
    let machine = Machine::new(64 * MIB, 1);
    let (heaps, interrupts) = ([(); 20].map(|()| machine.another_heap()), AtomicUsize::new(0));
    hoard(heaps[19]);
    let count = || _ = interrupts.fetch_add(1, SeqCst);
    assert!(Rival::Handler.during(&count, || heaps[0].allocate(layout(30 * MIB, 8)).is_some()));
    assert!(interrupts.into_inner() >= 30, "a step gives back at most 2 MiB");
}

#[test]
fn a_trim_ends_though_a_handler_keeps_growing_the_heap() {
    let machine = Machine::new(16 * MIB, 1);
    let (heap, calls) = (machine.heap, AtomicUsize::new(0));
    let act = || {
        assert!(calls.fetch_add(1, SeqCst) < 10_000, "it goes on for ever");
        // SAFETY: it is live.
        unsafe { heap.free(heap.allocate(layout(100 * KIB, 8)).unwrap()) }.unwrap();
    };
    Rival::Handler.during(&act, || heap.trim());
}

#[test]
fn a_request_is_served_though_a_handler_keeps_trimming_the_heap() {
    let machine = Machine::new(32 * MIB, 1);
    let (pages, calls) = (machine.pages, AtomicUsize::new(0));
    let act = || {
        assert!(calls.fetch_add(1, SeqCst) < 10_000, "it goes on for ever");
        drop(pages.allocate(Request::exact(pages.stats().free_frames)));
    };
    assert!(Rival::Handler.during(&act, || machine.heap.allocate(layout(4 * MIB, 8)).is_some()));
}

struct Counted(&'static PageCache);

impl Reclaim for Counted {
    fn release(&self, node: Option<NodeId>) {
        self.0.release(node);
    }

    fn reclaimable_frames(&self) -> usize {
        self.0.frames.lock().unwrap().len()
    }
}

#[test]
fn a_request_that_cannot_fit_disturbs_nobody() {
    let machine = Machine::new(128 * MIB, 2);
    let (pages, heap, cache) =
        (machine.pages, machine.heap, &*Box::leak(Box::<PageCache>::default()));
    pages.set_reclaimer(Box::leak(Box::new(Counted(cache))));
    let block = heap.allocate(layout(MIB, 8)).unwrap();
    let _used = pages.allocate(Request::bytes(64 * MIB)).unwrap();
    cache.frames.lock().unwrap().push(pages.allocate(Request::bytes(MIB)).unwrap());
    become_cpu(1);
    drop(pages.allocate(Request::FRAME));
    become_cpu(0);
    let (before, barriers) = (pages.stats(), BARRIERS.get());
    assert!(heap.allocate(layout(100 * MIB, 8)).is_none());
    // SAFETY: it is live, with that layout.
    assert!(unsafe { heap.reallocate(block, layout(MIB, 8), 100 * MIB) }.is_none());
    assert!(heap.grow(128 * MIB).is_err());
    assert!(pages.allocate(Request::exact(100 * 256)).is_err());
    assert!(pages.allocate(Request::bytes(16 * MIB).within(Zone::Dma)).is_err());
    #[cfg(target_pointer_width = "64")]
    assert!(machine.mappings.map(layout(100 * MIB, 8)).is_none());
    assert_eq!((pages.stats().cached_frames, BARRIERS.get()), (before.cached_frames, barriers));
    assert_eq!((cache.questions.lock().unwrap().len(), cache.take().len()), (0, 1));

    with_region(4 * MIB, |heap| {
        become_cpu(1);
        heap.prepare_cpu();
        become_cpu(0);
        heap.allocate(layout(2 * MIB + 16, 8)).unwrap();
        assert_eq!((heap.allocate(layout(3 * MIB, 8)), BARRIERS.get()), (None, barriers));
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_mapping_that_fails_for_its_page_tables_starves_nobody() {
    for rival in [Rival::Handler, Rival::Task, Rival::Thread] {
        let machine = Machine::new(8 * MIB, 4);
        machine.settled();
        let (pages, all) =
            (machine.pages, layout(machine.pages.stats().free_frames * 4096 - 4096, 8));
        let act = || drop(pages.allocate(Request::FRAME).unwrap());
        rival.during(&act, || (0..20).for_each(|_| assert_eq!(machine.mappings.map(all), None)));
    }
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn what_a_flush_frees_goes_to_the_request_that_made_it() {
    let mut largest = 0;
    // The first round finds the largest block, which needs the memory of CPU 1's cache.
    for is_contested in [false, true] {
        with_region(MIB, |heap| {
            // SAFETY: it is live. This has the whole table set up.
            unsafe { heap.free(heap.allocate(layout(MIB - 20 * KIB, 8)).unwrap()) }.unwrap();
            become_cpu(1);
            heap.prepare_cpu();
            become_cpu(0);
            if !is_contested {
                return largest = heap.stats().largest_free_bytes;
            }
            let barriers = BARRIERS.get();
            let grab = || {
                if BARRIERS.get() != barriers {
                    heap.allocate(layout(16, 8));
                }
            };
            assert!(Rival::Handler.during(&grab, || heap.allocate(layout(largest, 8)).is_some()));
        });
    }
}

#[test]
fn cpus_that_together_stay_within_a_region_are_never_refused() {
    with_region(256 * KIB, |heap| {
        let wanted = layout(KIB - PADDING, 8);
        // A CPU that is stopped in its cache keeps that and one block.
        let share = (heap.stats().free_bytes / KIB - 16) / 3;
        let work = |cpu| {
            become_cpu(cpu);
            for _ in 0..150 {
                for block in Vec::from_iter((0..share).map(|_| heap.allocate(wanted).unwrap())) {
                    // SAFETY: it is live.
                    unsafe { heap.deallocate(block, wanted) };
                }
            }
        };
        std::thread::scope(|scope| (0..3).for_each(|cpu| _ = scope.spawn(move || work(cpu))));
    });
}

/// Runs a closure when it is asked for everything.
struct Callback<F>(F);

impl<F: Fn() + Sync> Reclaim for Callback<F> {
    fn release(&self, node: Option<NodeId>) {
        if node.is_none() {
            self.0();
        }
    }
}

#[test]
fn a_reclaimer_may_free_blocks_and_allocate_while_it_holds_its_own_lock() {
    for level in [Level::Off, Level::Events] {
        let machine = Machine::new(4 * MIB, 1);
        let (pages, heap, wanted) = (machine.pages, machine.heap, layout(3000, 8));
        let made = std::iter::from_fn(|| Some(heap.allocate(wanted)?.expose_provenance()));
        let blocks = Mutex::new(Vec::from_iter(made));
        pages.set_reclaimer(Box::leak(Box::new(Callback(move || {
            let mut blocks = blocks.try_lock().expect("it is not asked again from within");
            assert!(heap.allocate(layout(MIB, 8)).is_none());
            for address in blocks.drain(..) {
                // SAFETY: it is live.
                unsafe { heap.deallocate(NonNull::with_exposed_provenance(address), wanted) };
            }
            assert!(pages.allocate(Request::bytes(64 * KIB)).is_ok());
        }))));
        heap.set_trace(level);
        assert!(machine.another_heap().allocate(layout(MIB, 8)).is_some());
    }
}

#[test]
fn a_reclaimer_may_wait_for_a_cpu_that_is_allocating() {
    static HAS_BEGUN: Barrier = Barrier::new(2);
    static IS_SERVED: AtomicBool = AtomicBool::new(false);
    let machine = Machine::new(32 * MIB, 2);
    let pages = machine.pages;
    pages.set_reclaimer(&Callback(|| {
        if !IS_SERVED.load(SeqCst) {
            HAS_BEGUN.wait();
        }
        while !IS_SERVED.load(SeqCst) {
            std::thread::yield_now();
        }
    }));
    let _pin = pages.allocate(Request::bytes(8 * MIB).within(Zone::Dma)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            become_cpu(1);
            HAS_BEGUN.wait();
            let outcome = pages.allocate(Request::exact(3));
            IS_SERVED.store(true, SeqCst);
            assert!(outcome.is_ok());
        });
        assert!(pages.allocate(Request::bytes(8 * MIB).within(Zone::Dma)).is_err());
    });
}

#[test]
fn without_cpu_numbers_a_reclaimer_may_allocate_and_serves_every_thread() {
    static CACHE: Mutex<Vec<Frames<'static>>> = Mutex::new(Vec::new());
    static IS_FIRST_CALL: AtomicBool = AtomicBool::new(true);
    let pages = leaked_pages::<Portable>(&flat_map(MIB));
    CACHE.lock().unwrap().extend(std::iter::from_fn(|| pages.allocate(Request::FRAME).ok()));
    pages.set_reclaimer(Box::leak(Box::new(Callback(move || {
        let mut cache = CACHE.lock().unwrap();
        // With nothing free this fails, and does not hang. A thread that waited meanwhile could not
        // tell itself from the reclaimer and might fail too, so this comes before the threads.
        if IS_FIRST_CALL.swap(false, SeqCst) {
            assert!(pages.allocate(Request::FRAME).is_err());
        }
        cache.clear();
    }))));
    drop(pages.allocate(Request::FRAME).unwrap());
    let work = || {
        for _ in 0..3000 {
            let frames = pages.allocate(Request::FRAME).unwrap();
            CACHE.lock().unwrap().insert(0, frames);
            CACHE.lock().unwrap().truncate(254);
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(work)));
}

#[test]
fn a_handler_may_wait_for_a_cpu_that_is_allocating() {
    let machine = Machine::new(32 * MIB, 4);
    let (pages, queue) = (machine.pages, Lock::<(), Sim>::new("queue", ()));
    // Then every frame is low memory, and takes the slow path.
    let mut all = all_frames(pages);
    all.retain(|frames| Zone::of(frames.range().start()) != Zone::Dma);
    let allocate = || drop(pages.allocate(Request::FRAME).unwrap());
    let allocate_under_lock = || {
        let _queue = queue.lock();
        allocate();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            become_cpu(1);
            (0..3000).for_each(|_| allocate_under_lock());
        });
        Rival::Handler.during(&|| drop(queue.lock()), || (0..3000).for_each(|_| allocate()));
    });
}

#[test]
fn a_slow_reclaimer_that_keeps_freeing_is_not_robbed() {
    let machine = Machine::new(32 * MIB, 4);
    let (pages, cache) = (machine.pages, &*Box::leak(Box::<PageCache>::default()));
    cache.fill(pages);
    static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
    pages.set_reclaimer(Box::leak(Box::new(Callback(move || {
        HAS_BEGUN.store(true, SeqCst);
        for (count, frames) in cache.take().into_iter().enumerate() {
            drop(frames);
            if count % 256 == 0 {
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        }
    }))));
    let grab = || {
        if HAS_BEGUN.load(SeqCst) {
            _ = pages.allocate(Request::FRAME).map(Frames::leak);
        }
    };
    assert!(Rival::Thread.during(&grab, || pages.allocate(Request::bytes(8 * MIB)).is_ok()));
}

#[test]
fn a_failed_request_does_not_trim_away_the_gap_that_holds_it() {
    let machine = Machine::new(4 * MIB, 0);
    let mut blocks = Blocks::new(machine.heap);
    machine.heap.grow(64 * KIB).unwrap();
    let gap = layout(10 * KIB - PADDING, 8 * KIB);
    let address = blocks.allocate(gap).unwrap();
    while blocks.allocate(layout(16, 8)).is_some() && blocks.bytes() < MIB / 8 {}
    let _frames = all_frames(machine.pages);
    while blocks.allocate(layout(16, 8)).is_some() {}
    blocks.free_at(address, true);
    machine.heap.flush();
    assert_eq!(blocks.allocate(gap), Some(address));
}
