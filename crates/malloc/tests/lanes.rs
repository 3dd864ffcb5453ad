//! How a roomy heap keeps its threads' blocks apart. One thread plays them all, so each run is the same.

use std::alloc::Layout;
use std::cell::Cell;
use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use cleave_malloc::linux::Mmap;
use cleave_mm::{CacheGuard, CpuId, FRAME_BYTES, NodeId, Platform, Source};

type Heap = cleave_mm::Heap<Played, Rationed>;

const MIB: usize = 1 << 20;

thread_local! {
    static NUMBER: Cell<Option<CpuId>> = const { Cell::new(None) };
    static ON_WAIT: Cell<Option<mpsc::Sender<()>>> = const { Cell::new(None) };
}

struct Played;

// SAFETY: of the threads that use a heap, only one has numbers, and it changes them between calls.
unsafe impl Platform for Played {
    const CACHE_GUARD: CacheGuard = CacheGuard::InInterrupt;

    fn cpu() -> Option<CpuId> {
        NUMBER.get()
    }

    fn suggest_number(cpu: CpuId) {
        NUMBER.set(Some(cpu));
    }

    fn relax() {
        if let Some(sender) = ON_WAIT.take() {
            sender.send(()).unwrap();
        }
    }

    fn fence_cpu(_: CpuId) {}
}

/// The arenas of an `Mmap`, which a test can cut off.
#[derive(Default)]
struct Rationed {
    mmap: Mmap,
    is_dry: AtomicBool,
    refusals: AtomicUsize,
}

// SAFETY: all its memory is `mmap`'s.
unsafe impl Source for Rationed {
    const TAKES_PARTS_BACK: bool = false;
    const FIRST_GROWTH_BYTES: usize = Mmap::FIRST_GROWTH_BYTES;
    const IS_ROOMY: bool = true;

    fn take_arena(&self, bytes: RangeInclusive<usize>, node: NodeId) -> Option<NonNull<[u8]>> {
        if self.is_dry.load(Relaxed) {
            self.refusals.fetch_add(1, Relaxed);
            return None;
        }
        self.mmap.take_arena(bytes, node)
    }

    fn could_supply(&self, _: usize) -> bool {
        !self.is_dry.load(Relaxed)
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        self.mmap.take_bookkeeping(bytes)
    }

    unsafe fn give_back(&self, memory: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe { self.mmap.give_back(memory) };
    }
}

fn play(number: usize) {
    NUMBER.set(Some(CpuId::new(number as u8)));
}

/// A heap at whose lock one thread has waited for another.
fn contended_heap() -> Heap {
    let (heap, (sender, has_waited)) = (Heap::new(Rationed::default()), mpsc::channel());
    thread::scope(|scope| {
        let _frozen = heap.freeze();
        scope.spawn(|| {
            ON_WAIT.set(Some(sender));
            heap.flush();
        });
        has_waited.recv().unwrap();
    });
    heap
}

fn make(heap: &Heap, size: usize) -> NonNull<u8> {
    heap.allocate(Layout::from_size_align(size, 16).unwrap()).unwrap()
}

fn free(heap: &Heap, block: NonNull<u8>) {
    // SAFETY: it is live.
    unsafe { heap.free(block) }.unwrap();
}

fn below(state: &mut u64, bound: usize) -> usize {
    *state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
    (*state >> 33) as usize % bound
}

fn pages(blocks: &[NonNull<u8>]) -> HashSet<usize> {
    blocks.iter().map(|block| block.addr().get() / FRAME_BYTES).collect()
}

/// Has a thread fill `bytes` with blocks and free every other one, and gives the pages of the rest.
fn leave_holes(heap: &Heap, number: usize, bytes: usize) -> HashSet<usize> {
    play(number);
    let blocks: Vec<_> = (0..bytes / 512).map(|_| make(heap, 512)).collect();
    for &block in blocks.iter().step_by(2) {
        free(heap, block);
    }
    heap.flush();
    pages(&blocks)
}

/// How many bytes of a thread's new blocks lie in none of those pages.
fn fresh_bytes(heap: &Heap, number: usize, bytes: usize, old_pages: &HashSet<usize>) -> usize {
    play(number);
    let is_fresh = |_: &usize| !old_pages.contains(&(make(heap, 512).addr().get() / FRAME_BYTES));
    (0..bytes / 512).filter(is_fresh).count() * 512
}

#[test]
fn the_first_blocks_of_eight_threads_lie_in_eight_pages() {
    let (heap, mut blocks) = (Heap::new(Rationed::default()), Vec::new());
    for number in 0..8 {
        play(number);
        blocks.push(make(&heap, 8));
    }
    assert_eq!(pages(&blocks).len(), 8);
    assert!(blocks.iter().all(|block| heap.node_of(block.as_ptr()) == Some(NodeId::FIRST)));
    assert!(heap.arenas().all(|arena| arena.node == NodeId::FIRST));
    assert_eq!(heap.stats().arena_bytes, (4 + 7) * MIB);
}

#[test]
fn busy_threads_share_no_page_however_their_stacks_spill() {
    let (heap, mut random) = (contended_heap(), 1);
    let mut owned = [Vec::new(), Vec::new(), Vec::new()];
    for round in 0..600 {
        let blocks = &mut owned[round % 3];
        play(round % 3);
        for _ in 0..below(&mut random, 1 + blocks.len()) {
            free(&heap, blocks.swap_remove(below(&mut random, blocks.len())));
        }
        let size = 16 * (1 + below(&mut random, 8));
        blocks.extend((0..below(&mut random, 3000)).map(|_| make(&heap, size)));
        assert!(pages(&owned[round % 3]).is_disjoint(&pages(&owned[(round + 1) % 3])), "{round}");
    }
}

#[test]
fn threads_that_have_never_met_fill_each_others_holes() {
    let heap = Heap::new(Rationed::default());
    let old_pages = leave_holes(&heap, 0, 8 * MIB);
    assert!(fresh_bytes(&heap, 1, 3 * MIB, &old_pages) <= MIB / 2);
}

#[test]
fn threads_that_have_met_leave_each_other_only_a_few_mebibytes() {
    for (hole_bytes, least_fresh_bytes) in [(4 * MIB, 4 * MIB), (40 * MIB, 6 * MIB)] {
        let heap = contended_heap();
        let old_pages = leave_holes(&heap, 0, 2 * hole_bytes);
        let bytes = fresh_bytes(&heap, 1, hole_bytes, &old_pages);
        assert!((least_fresh_bytes..9 * MIB).contains(&bytes), "{bytes}");
    }
}

#[test]
fn a_lane_that_cannot_grow_borrows_without_asking_again() {
    for size in [100, 30_000, 100_000, 900_000] {
        let heap = contended_heap();
        play(0);
        make(&heap, 16);
        heap.source().is_dry.store(true, Relaxed);
        play(1);
        make(&heap, size);
        let refusals = heap.source().refusals.load(Relaxed);
        for _ in 0..20 {
            let blocks: Vec<_> = (0..2 * MIB / size).map(|_| make(&heap, size)).collect();
            blocks.into_iter().for_each(|block| free(&heap, block));
        }
        assert_eq!(heap.source().refusals.load(Relaxed), refusals, "{size}");
    }
}

#[test]
fn caches_and_lanes_come_back_once_a_shortage_has_passed() {
    let heap = contended_heap();
    play(0);
    make(&heap, 16);
    heap.source().is_dry.store(true, Relaxed);
    let layout = Layout::from_size_align(512, 16).unwrap();
    let mut blocks: Vec<_> = std::iter::from_fn(|| heap.allocate(layout)).collect();
    let old_pages = pages(&blocks);
    blocks.drain(..1000).for_each(|block| free(&heap, block));
    heap.source().is_dry.store(false, Relaxed);

    let locks = || heap.locks().map(|lock| lock.acquisitions).sum::<u64>();
    let before = locks();
    (0..10_000).for_each(|_| free(&heap, make(&heap, 512)));
    assert!(locks() < before + 500, "{}", locks() - before);
    assert_eq!(fresh_bytes(&heap, 1, MIB, &old_pages), MIB);
}

#[test]
fn a_small_lanes_arenas_hold_several_large_blocks() {
    let heap = Heap::new(Rationed::default());
    play(0);
    make(&heap, 16);
    play(1);
    (0..7).for_each(|_| _ = make(&heap, 530_000));
    assert_eq!(heap.stats().arenas, 2);
}

#[test]
fn an_arena_that_a_thread_asks_for_is_its_own() {
    let heap = contended_heap();
    play(3);
    heap.grow(64 * MIB).unwrap();
    fresh_bytes(&heap, 3, 32 * MIB, &HashSet::new());
    assert_eq!(heap.stats().arenas, 1);
}

#[test]
fn a_new_thread_is_offered_the_lane_of_the_first_block_that_it_frees() {
    let heap = Heap::new(Rationed::default());
    for (maker, heir) in [(0, 0), (5, 5), (11, 3)] {
        play(maker);
        let block = make(&heap, 100);
        NUMBER.set(None);
        free(&heap, block);
        assert_eq!(NUMBER.get(), Some(CpuId::new(heir)));
    }
}

#[test]
fn blocks_that_pass_between_lanes_stay_apart_and_all_come_back() {
    for seed in 0..4 {
        let heap = if seed % 2 == 0 { contended_heap() } else { Heap::new(Rationed::default()) };
        let (mut random, mut live) = (seed, Vec::new());
        for step in 0..200_000u64 {
            if step % 500 == 0 {
                play(below(&mut random, 12));
            }
            let is_rising = step / 25_000 % 2 == 0;
            if live.is_empty() || below(&mut random, 4) < if is_rising { 3 } else { 1 } {
                let most = if below(&mut random, 500) == 0 { 2 * MIB } else { 2000 };
                let block = make(&heap, 8 + below(&mut random, most));
                // SAFETY: it is new, and has room for that.
                unsafe { block.cast().write(step) };
                live.push((block, step));
                continue;
            }
            let (block, mark) = live.swap_remove(below(&mut random, live.len()));
            // SAFETY: it is live, and that was written above.
            assert_eq!(unsafe { block.cast::<u64>().read() }, mark);
            free(&heap, block);
        }
        assert_eq!(heap.check(), Ok(()));
        live.into_iter().for_each(|(block, _)| free(&heap, block));
        heap.trim();
        assert_eq!((heap.stats().arenas, heap.stats().live_bytes), (0, 0));
    }
}
