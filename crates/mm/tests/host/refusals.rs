//! What a "no" costs, and when it must not be given. Work shows as the times that locks are taken.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use cleave_mm::{CacheGuard, CpuId, Frames, NodeId, Platform, Reclaim, Request, SharedFrames};

use crate::support::machine::{Machine, Pages, all_frames, leaked_pages};
use crate::support::page_cache::PageCache;
use crate::support::sim::{BARRIERS, Sim, become_cpu};
use crate::support::{GIB, KIB, MIB, flat_map, layout};

/// How often `work` takes the lock of a shard or an extent.
fn pool_locks(pages: &Pages, work: impl FnOnce()) -> u64 {
    let pools = || pages.locks().filter(|lock| lock.name == "page pool");
    let before: u64 = pools().map(|lock| lock.acquisitions).sum();
    work();
    pools().map(|lock| lock.acquisitions).sum::<u64>() - before
}

/// Takes all frames, and frees every second one again.
fn chequer(pages: &'static Pages) -> Vec<Frames<'static, Sim>> {
    let mut frames = all_frames(pages);
    frames.retain(|frame| frame.range().start().number() % 2 == 0);
    frames
}

#[test]
fn failing_again_searches_nothing_until_a_frame_is_freed() {
    let machine = Machine::new(512 * MIB, 2);
    let (pages, mut held) = (machine.pages, chequer(machine.pages));
    let runs = [Request::exact(3), Request::bytes(8 * KIB), Request::exact(2).aligned(MIB)];
    let refuse_all = || runs.iter().for_each(|&run| assert!(pages.allocate(run).is_err()));
    assert!(pool_locks(pages, refuse_all) > 3000);
    let (barriers, locks) = (BARRIERS.get(), pool_locks(pages, refuse_all));
    assert!(locks < 100 && BARRIERS.get() == barriers, "{locks} locks");

    // It goes into another CPU's cache, where no pool sees it.
    become_cpu(1);
    let index = held.iter().position(|frame| frame.range().start().number() == 40 * 256).unwrap();
    drop(held.swap_remove(index));
    become_cpu(0);
    for run in runs {
        drop(pages.allocate(run).unwrap());
    }
}

#[test]
fn a_reclaimer_with_something_new_is_heard_after_any_number_of_refusals() {
    type Call = fn(&Machine) -> bool;
    let calls: [Call; 3] = [
        |machine| machine.pages.allocate(Request::FRAME).is_ok(),
        |machine| machine.pages.allocate(Request::exact(3)).is_ok(),
        |machine| machine.heap.allocate(layout(20 * KIB, 8)).is_some(),
    ];
    for call in calls {
        let machine = Machine::new(8 * MIB, 1);
        let (cache, held) = (PageCache::of(machine.pages), all_frames(machine.pages));
        assert!((0..20).all(|_| !call(&machine)));
        // No frame is allocated or freed by this.
        *cache.frames.lock().unwrap() = held;
        assert!(call(&machine));
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_refusal_changes_nothing_for_another_kind_of_request() {
    let machine = Machine::new(64 * MIB, 1);
    let (pages, cache) = (machine.pages, PageCache::of(machine.pages));
    let (held, is_low) =
        (all_frames(pages), |frame: &Frames<Sim>| frame.range().start().number() < 4096);
    let (mut low, high): (Vec<_>, Vec<_>) = held.into_iter().partition(is_low);
    low.retain(|frame| frame.range().start().number() % 2 == 0);
    assert!(pages.allocate(Request::exact(2)).is_err());
    *cache.frames.lock().unwrap() = high;
    assert!(machine.mappings.map(layout(GIB, 8)).is_none());
    assert!(cache.take().len() > 10_000, "it was emptied for a request that cannot fit");
}

#[test]
fn a_block_that_is_freed_after_a_refusal_serves_a_request_for_frames() {
    let machine = Machine::new(8 * MIB, 1);
    let block = machine.heap.allocate(layout(32 * KIB, 8)).unwrap();
    let _held = all_frames(machine.pages);
    assert!(machine.pages.allocate(Request::FRAME).is_err());
    // SAFETY: it is live, with that layout.
    unsafe { machine.heap.deallocate(block, layout(32 * KIB, 8)) };
    assert!(machine.pages.allocate(Request::FRAME).is_ok());
}

#[test]
#[cfg(not(feature = "checked"))]
fn a_heap_visits_its_gaps_once_for_a_request_that_none_holds() {
    crate::support::machine::with_region(MIB, |heap| {
        let small = layout(1040, 8);
        let mut blocks = Vec::from_iter(std::iter::from_fn(|| heap.allocate(small)));
        blocks.sort();
        // SAFETY: each block is live, and is freed once.
        let free = |index: usize| unsafe { heap.deallocate(blocks[index], small) };
        (0..blocks.len() - 20).step_by(2).skip(20).for_each(free);
        let locks = || heap.locks().map(|lock| lock.acquisitions).sum::<u64>();
        let cost_of_refusal = |size| {
            let before = locks();
            assert!(heap.allocate(layout(size, 1024)).is_none());
            locks() - before
        };
        assert!(cost_of_refusal(1500) > 400);
        assert!([1500, 1600, 1500].into_iter().all(|size| cost_of_refusal(size) < 20));
        free(501);
        assert!(heap.allocate(layout(1500, 1024)).is_some());
    });
}

#[test]
fn a_reclaimer_is_asked_before_all_of_ram_is_searched() {
    let pages = leaked_pages(&flat_map(GIB));
    let below = Request::exact(3).below(cleave_mm::PhysAddr(1000 << 20));
    let cache = PageCache::of(pages);
    let requests = [Request::exact(3), Request::exact(3).aligned(MIB), below, Request::exact(700)];
    let mut places = Vec::from_iter(requests.map(|request| pages.allocate(request).unwrap()));
    let _held = chequer(pages);
    pages.flush();
    for request in requests {
        cache.frames.lock().unwrap().push(places.remove(0));
        let locks = pool_locks(pages, || places.push(pages.allocate(request).unwrap()));
        // A search of all its runs takes 4,000.
        assert!(locks < 400, "{request:?} took {locks} locks");
    }
}

#[test]
fn without_cpu_numbers_nobody_is_refused_while_a_reclaimer_is_slow() {
    static SPINS: AtomicUsize = AtomicUsize::new(0);
    static IS_WRITING: AtomicBool = AtomicBool::new(false);
    static HAS_ANSWER: AtomicBool = AtomicBool::new(false);

    /// `Portable`, but for counting a waiter's spins.
    struct Counting;
    // SAFETY: it claims nothing that `Portable` does not.
    unsafe impl Platform for Counting {
        const CACHE_GUARD: CacheGuard = CacheGuard::Shared;

        fn cpu() -> Option<CpuId> {
            None
        }

        fn relax() {
            SPINS.fetch_add(1, SeqCst);
        }
    }

    /// It frees nothing until the other thread has spun for twice as long as a nested request would.
    struct WriteBack(Mutex<Vec<Frames<'static, Counting>>>);
    impl Reclaim for WriteBack {
        fn release(&self, node: Option<NodeId>) {
            if node.is_none() && !IS_WRITING.swap(true, SeqCst) {
                while SPINS.load(SeqCst) < 8 << 20 && !HAS_ANSWER.load(SeqCst) {
                    std::thread::yield_now();
                }
                self.0.lock().unwrap().clear();
            }
        }
    }

    let pages = leaked_pages::<Counting>(&flat_map(4 * MIB));
    pages.set_reclaimer(Box::leak(Box::new(WriteBack(all_frames(pages).into()))));
    let first = std::thread::spawn(|| pages.allocate(Request::FRAME).is_ok());
    while !IS_WRITING.load(SeqCst) {
        std::thread::yield_now();
    }
    let is_served = pages.allocate(Request::FRAME).is_ok();
    HAS_ANSWER.store(true, SeqCst);
    assert!(is_served && first.join().unwrap());
}

#[test]
fn tables_are_made_of_single_frames_where_no_two_are_free_in_a_row() {
    let machine = Machine::new(64 * MIB, 1);
    let _held = chequer(machine.pages);
    assert!(SharedFrames::new(machine.pages).unwrap().table_frames() > 16);
    #[cfg(target_pointer_width = "64")]
    {
        use crate::support::soft_mmu::{SoftMmu, WINDOW};

        // It lies under two entries of the root.
        let window = WINDOW.end + 511 * GIB..WINDOW.end + 513 * GIB;
        // SAFETY: all frames are at that offset, and nothing else uses the window.
        let other = unsafe {
            cleave_mm::DirectMappings::<_, SoftMmu>::new(machine.pages, machine.ram.start, window)
        };
        assert!(other.unwrap().map(layout(3 * MIB, 8)).is_some());
    }
}
