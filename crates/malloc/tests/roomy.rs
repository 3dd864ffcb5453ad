//! What a heap on `Mmap` does for speed: magazines that deepen with use, and a depot.

use std::alloc::Layout;
use std::num::NonZero;
use std::ptr::NonNull;
use std::sync::mpsc;
use std::thread;

use cleave_malloc::linux::{Mmap, Threads};

type Heap = cleave_mm::Heap<Threads, Mmap>;

fn make(heap: &Heap, count: usize, size: usize) -> Vec<NonNull<u8>> {
    let layout = Layout::from_size_align(size, 16).unwrap();
    (0..count).map(|_| heap.allocate(layout).unwrap()).collect()
}

fn free_all(heap: &Heap, blocks: Vec<NonNull<u8>>) {
    for block in blocks {
        // SAFETY: it is live.
        unsafe { heap.free(block) }.unwrap();
    }
}

fn locks(heap: &Heap) -> u64 {
    heap.locks().map(|lock| lock.acquisitions).sum()
}

/// How often the last of `waves` takes a lock.
fn locks_once_warm(heap: &Heap, waves: usize, count: usize, size: usize) -> u64 {
    let mut before = 0;
    for _ in 0..waves {
        before = locks(heap);
        free_all(heap, make(heap, count, size));
    }
    locks(heap) - before
}

fn cached_bytes(heap: &Heap) -> usize {
    heap.classes().map(|class| class.cached_blocks * class.block_bytes).sum()
}

#[test]
fn waves_of_equal_blocks_come_to_need_no_lock() {
    for (count, size) in [(200, 16), (200, 200), (50, 1000), (10, 9000)] {
        let heap = Heap::new(Mmap::new());
        assert_eq!(locks_once_warm(&heap, 5000, count, size), 0, "{count} of {size}");
        assert_eq!((heap.stats().live_bytes, heap.check()), (0, Ok(())));
    }
}

#[test]
fn a_producer_and_a_consumer_come_to_lock_once_for_an_ample_batch() {
    const BLOCKS: usize = 4096;
    for (size, batch_blocks) in [(16, 64), (64, 64), (256, 64)] {
        let heap = &Heap::new(Mmap::new());
        let (to_consumer, crates) = mpsc::channel::<Vec<NonZero<usize>>>();
        let (to_producer, receipts) = mpsc::channel();
        let mut before = 0;
        thread::scope(|scope| {
            scope.spawn(move || {
                for addresses in crates {
                    let blocks = addresses.into_iter().map(NonNull::with_exposed_provenance);
                    free_all(heap, blocks.collect());
                    to_producer.send(()).unwrap();
                }
            });
            for _ in 0..80 {
                before = locks(heap);
                let blocks = make(heap, BLOCKS, size).into_iter();
                to_consumer.send(blocks.map(NonNull::expose_provenance).collect()).unwrap();
                receipts.recv().unwrap();
            }
            drop(to_consumer);
        });
        let (taken, batches) = (locks(heap) - before, BLOCKS.div_ceil(batch_blocks) as u64);
        // Now and then, a miss also reviews the cache.
        assert!(taken <= 2 * (batches + 4), "{taken} locks for blocks of {size}");
        assert_eq!((heap.stats().live_bytes, heap.check()), (0, Ok(())));
    }
}

#[test]
fn longer_waves_wait_in_the_depot_but_a_fall_in_use_empties_it() {
    let heap = Heap::new(Mmap::new());
    locks_once_warm(&heap, 5, 30_000, 64);
    // A cache that makes way for a deeper one frees what it holds.
    assert!(cached_bytes(&heap) >= (30_000 - 256) * 64, "{}", cached_bytes(&heap));
    free_all(&heap, make(&heap, 200_000, 256));
    assert!(cached_bytes(&heap) < 1 << 20, "{}", cached_bytes(&heap));
}

#[test]
fn free_finds_every_size_and_refuses_all_other_addresses() {
    let heap = Heap::new(Mmap::new());
    // The second round has new arenas.
    for _ in 0..2 {
        let mut blocks = Vec::new();
        for units in 1..=1400 {
            blocks.push((make(&heap, 1, 1 << 17)[0], 1 << 17));
            let size = if units % 2 == 0 { units % 70 + 1 } else { units } * 16;
            blocks.extend(make(&heap, 3, size).into_iter().map(|block| (block, size)));
        }
        for &(block, size) in &blocks {
            // SAFETY: no block starts within a live one, and the last free is the block's only one.
            unsafe {
                let usable = heap.usable_size(block).unwrap();
                assert!((size..=size + size / 4).contains(&usable));
                for offset in [1, 8, 16, usable - 16, usable / 32 * 16] {
                    let is_inside = (1..usable).contains(&offset);
                    assert!(!is_inside || heap.free(block.add(offset)).is_err());
                }
                heap.free(block).unwrap();
            }
        }
        assert_eq!((heap.stats().live_bytes, heap.check()), (0, Ok(())));
        heap.trim();
        for (block, _) in blocks {
            // SAFETY: its arena has gone.
            assert!(unsafe { heap.free(block) }.is_err());
        }
    }
}

#[test]
fn a_hopeless_request_commits_nothing() {
    let heap = Heap::new(Mmap::new());
    make(&heap, 100, 100_000);
    let before = heap.stats().arena_bytes;
    for (size, align) in [(isize::MAX as usize - 15, 16), (16, 1 << 62)] {
        assert_eq!(heap.allocate(Layout::from_size_align(size, align).unwrap()), None);
        assert!(heap.stats().arena_bytes <= before);
    }
}
