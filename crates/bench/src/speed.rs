//! The time that a heap takes for a call.

use std::alloc::GlobalAlloc;

use cleave_replay::{Player, Region, Trace, recordings};
use fastrand::Rng;

use crate::cross::Cross;
use crate::heaps::{NAMES, PEERS, ROOMY_BYTES, Setting, Workload};
use crate::measure::{Benchmark, timed};
use crate::options::Options;
use crate::row::{BEST_FIT, CLEAVE, Outcome, Row};
use crate::scripts::{self, SMALL};
use crate::{instructions, threads};

const TALC_AND_RLSF: &[&str] = &["talc", "rlsf"];

pub const BENCHMARKS: &[Benchmark] = &[
    ("heap/pair", |options| {
        let pairs = scripts::bulk(&[0], options.ops, || options.block_bytes as u32);
        Ok(vec![roomy(options, "pair", &Play(vec![pairs])).beside(&["mimalloc"], 1.0)])
    }),
    ("heap/churn", |options| Ok(vec![churn(options, "churn", 1)])),
    ("heap/churn-2", |options| Ok(vec![churn(options, "churn, 2 threads", 2)])),
    ("large/bulk", |options| {
        let (order, mut random) = (Vec::from_iter(0..65_536), options.random());
        let script = scripts::bulk(&order, options.ops, || random.u32(SMALL));
        Ok(vec![roomy(options, "bulk", &Play(vec![script])).beside(&["mimalloc"], 1.0)])
    }),
    ("heap/cross", |options| {
        Ok(vec![roomy(options, "cross", &Cross::new(options)).beside(TALC_AND_RLSF, 1.0)])
    }),
    ("heap/wide", |options| Ok(vec![wide(options, "wide", false)])),
    ("heap/realloc", |options| Ok(vec![wide(options, "wide with realloc", true)])),
    ("large/large", |options| Ok(vec![large(options, "large", 1)])),
    ("large/large-2", |options| Ok(vec![large(options, "large, 2 threads", 2)])),
    ("heap/uncached", |options| {
        let cells = instructions::count(options, instructions::CHURN);
        let row = Row::new("churn with no cache, for two calls", "instructions", cells);
        Ok(vec![row.at_most(CLEAVE, 1800.0).at_most(BEST_FIT, 500.0)])
    }),
    ("replay/time", |options| {
        let row = |trace: Trace| {
            let workload = Play(vec![scripts::repeated(&trace, options.ops)]);
            roomy(options, &trace.name, &workload).beside(&["mimalloc"], 1.0).beside(PEERS, None)
        };
        Ok(recordings::libraries(options.seed)?.into_iter().map(row).collect())
    }),
];

fn churn(options: &Options, title: &str, threads: usize) -> Row {
    let workload = Play::churn(options, threads, options.live, |random| random.u32(SMALL));
    roomy(options, title, &workload).beside(&["mimalloc"], 1.0)
}

fn large(options: &Options, title: &str, threads: usize) -> Row {
    let workload = Play::churn(options, threads, 200, |random| random.u32(65 << 10..=512 << 10));
    roomy(options, title, &workload).beside(TALC_AND_RLSF, 1.5)
}

fn wide(options: &Options, title: &str, resizes: bool) -> Row {
    let script = scripts::wide(&mut options.random(), options.slots, options.ops, resizes);
    roomy(options, title, &Play(vec![script])).beside(TALC_AND_RLSF, 1.0)
}

pub fn roomy(options: &Options, title: &str, workload: &impl Workload<Sample = f64>) -> Row {
    let mut region = Region::touched(ROOMY_BYTES);
    timed(options, title, NAMES, |name| Setting::Region.run(name, &mut region, workload))
}

/// Plays one trace on each thread.
pub struct Play(pub Vec<Trace>);

impl Play {
    fn churn(options: &Options, threads: usize, live: usize, size: fn(&mut Rng) -> u32) -> Self {
        let mut random = options.random();
        Self((0..threads).map(|_| scripts::churn(&mut random, live, options.ops, size)).collect())
    }
}

impl Workload for Play {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        threads::per_thread(&self.0, |trace, line| {
            let mut player = Player::new(heap, trace.slots);
            let lap = line.race(
                trace.recorded(),
                #[inline(always)]
                |call| player.play(call),
            );
            player.finish();
            // A trace may end with nothing live, so the blocks are checked at its peak as well.
            let mut player = Player::new(heap, trace.slots);
            player.play_all(&trace.calls[..trace.calls_to_peak]);
            player.finish();
            lap
        })
    }
}
