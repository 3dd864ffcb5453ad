//! One thread allocates, and the other reads and frees.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};

use crate::heaps::Workload;
use crate::measure::{Lap, time_after_warm_up};
use crate::options::Options;
use crate::row::Outcome;
use crate::threads::{on_two_cpus, wait_until};

/// Blocks change hands in batches, so that the queue costs little beside the allocator.
const BATCH_BLOCKS: usize = 256;
const BATCHES: usize = 8;

pub struct Cross {
    layout: Layout,
    ops: usize,
}

#[repr(align(128))]
struct Batch {
    blocks: [AtomicPtr<u64>; BATCH_BLOCKS],
    /// Whether it is the consumer's turn.
    is_full: AtomicBool,
}

#[repr(align(128))]
struct Queue {
    batches: [Batch; BATCHES],
    /// Set when either thread is gone, so that the other never waits for it.
    is_closed: AtomicBool,
}

struct CloseOnDrop<'a>(&'a Queue);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Release);
    }
}

impl Queue {
    /// The batch of block number `sequence`, once it is full or empty as asked.
    #[inline]
    fn wait_for(&self, sequence: usize, full: bool) -> Option<&Batch> {
        let batch = self.batch_of(sequence);
        let is_ready = || batch.is_full.load(Acquire) == full;
        wait_until(|| is_ready() || self.is_closed.load(Acquire));
        is_ready().then_some(batch)
    }

    #[inline]
    fn batch_of(&self, sequence: usize) -> &Batch {
        &self.batches[sequence / BATCH_BLOCKS % BATCHES]
    }
}

impl Cross {
    pub fn new(options: &Options) -> Self {
        let ops = options.ops.next_multiple_of(BATCH_BLOCKS);
        Self { layout: Layout::from_size_align(options.block_bytes, 8).expect("it is small"), ops }
    }

    /// The queue is short, so the producer's pace is that of both.
    fn produce(&self, heap: &impl GlobalAlloc, queue: &Queue) -> Outcome<Lap> {
        let _close = CloseOnDrop(queue);
        let (layout, mut sequence) = (self.layout, 0);
        let step = move |(): &()| {
            let (batch, place) = (queue.batch_of(sequence), sequence % BATCH_BLOCKS);
            if place == 0 {
                queue.wait_for(sequence, false)?;
            }
            // SAFETY: the layout has room for a word.
            let block = NonNull::new(unsafe { heap.alloc(layout) })?.cast::<u64>();
            // SAFETY: likewise.
            unsafe { block.write(sequence as u64) };
            batch.blocks[place].store(block.as_ptr(), Relaxed);
            if place == BATCH_BLOCKS - 1 {
                batch.is_full.store(true, Release);
            }
            sequence += 1;
            Some(())
        };
        time_after_warm_up(&vec![(); self.ops], step, &|| ())
    }

    fn consume(&self, heap: &impl GlobalAlloc, queue: &Queue) {
        let _close = CloseOnDrop(queue);
        let (layout, mut sequence) = (self.layout, 0);
        while let Some(batch) = queue.wait_for(sequence, true) {
            for start in &batch.blocks {
                let block = start.load(Relaxed);
                // SAFETY: the producer gave up a stamped block of this heap with this layout.
                unsafe {
                    assert!(block.read() == sequence as u64, "a live block was overwritten");
                    heap.dealloc(block.cast(), layout);
                }
                sequence += 1;
            }
            batch.is_full.store(false, Release);
        }
    }
}

impl Workload for Cross {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        let batch = |_| Batch {
            blocks: std::array::from_fn(|_| AtomicPtr::default()),
            is_full: AtomicBool::new(false),
        };
        let queue =
            Queue { batches: std::array::from_fn(batch), is_closed: AtomicBool::new(false) };
        let (lap, ()) = on_two_cpus(|| self.produce(heap, &queue), || self.consume(heap, &queue))?;
        lap.map(|lap| (lap.end - lap.start).as_nanos() as f64 / lap.calls as f64)
    }
}
