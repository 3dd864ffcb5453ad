//! The timed workloads in which a thread frees its own blocks.

use std::alloc::GlobalAlloc;

use super::Workload;
use super::blocks::Block;
use super::script::{Script, Sizes, Step};
use crate::measure::Outcome;
use crate::options::Options;
use crate::threads::{self, per_thread};

/// Allocates a block and frees it at once.
pub struct Pair {
    bytes: u32,
    ops: usize,
}

impl Pair {
    pub fn new(options: &Options) -> Self {
        Self { bytes: options.block_bytes as u32, ops: options.ops }
    }
}

impl Workload for Pair {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        let bytes = self.bytes;
        per_thread(1, |line| {
            line.race(&vec![(); self.ops], move |()| {
                let block = Block::new(heap, bytes, bytes)?.escape();
                // SAFETY: it has just come from this heap.
                unsafe { block.free(heap) };
                Some(())
            })
        })
    }
}

/// Plays one script on each thread.
pub struct Replay(pub Vec<Script>);

impl Replay {
    pub fn churn(options: &Options, threads: usize) -> Self {
        let mut random = options.random();
        let script = |_| Script::churn(&mut random, options.live, Sizes::SMALL, options.ops);
        Self((0..threads).map(script).collect())
    }
}

impl Workload for Replay {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        per_thread(self.0.len(), |line| {
            let script = &self.0[threads::index()];
            let mut slots = script.open(heap)?;
            let lap = match script.step {
                Step::Replace => line.race(
                    &script.ops,
                    #[inline(always)]
                    |op| slots.replace(op),
                ),
                Step::Toggle => line.race(
                    &script.ops,
                    #[inline(always)]
                    |op| slots.toggle(op),
                ),
            };
            slots.finish();
            lap
        })
    }
}
