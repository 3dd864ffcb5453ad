//! Heap benchmarks, all through `GlobalAlloc`.

pub mod arenas;
pub mod blocks;
mod contenders;
mod cross;
mod fill;
mod locked;
pub mod replay;
pub mod script;
pub mod space;
pub mod speed;
pub mod worst;

use std::alloc::GlobalAlloc;

pub use contenders::{CONTENDERS, seeded};

use crate::Benchmark;
use crate::measure::{Outcome, chosen, medians};
use crate::options::Options;
use crate::region::{MIB, Region};
use crate::report::{Row, Unit};
use cross::Cross;
use script::{Script, Sizes};
use speed::{Pair, Replay};

/// The heap of every timed workload.
pub const HEAP_BYTES: usize = 256 * MIB;

/// Something to do to a heap. It is compiled for each contender from the same source.
pub trait Workload {
    type Sample;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<Self::Sample>;
}

pub const BENCHMARKS: &[Benchmark] = &[
    ("pair", |options| {
        let row = timed(options, "pair", &Pair::new(options));
        vec![row.beside_peers().within(1.0, "mimalloc")]
    }),
    ("churn", |options| {
        let row = timed(options, "churn", &Replay::churn(options, 1));
        vec![row.beside_peers().within(1.0, "mimalloc")]
    }),
    ("churn-2", |options| {
        let row = timed(options, "churn, 2 threads", &Replay::churn(options, 2));
        vec![row.beside_peers().within(1.0, "mimalloc")]
    }),
    ("cross", |options| vec![timed(options, "cross", &Cross::new(options)).beats_peers(1.0)]),
    ("wide", |options| {
        let script = Script::wide(&mut options.random(), options.slots, options.ops);
        vec![timed(options, "wide", &Replay(vec![script])).beats_peers(1.0)]
    }),
    ("realloc", |options| {
        let script = Script::wide_with_realloc(&mut options.random(), options.slots, options.ops);
        vec![timed(options, "wide with realloc", &Replay(vec![script])).beats_peers(1.0)]
    }),
    ("fill", |options| {
        vec![
            fill::row(options, "fill, uniform", Sizes::Uniform(16, 10_000)),
            fill::row(options, "fill, log-uniform", Sizes::LogUniform(16, 10_000)),
        ]
    }),
];

pub const LARGE_BENCHMARKS: &[Benchmark] = &[
    ("large", |options| vec![large(options, "large", 1)]),
    ("large-2", |options| vec![large(options, "large, 2 threads", 2)]),
    ("bulk", |options| {
        let script = Script::bulk(&mut options.random(), 65_536, options.ops);
        vec![timed(options, "bulk", &Replay(vec![script])).within(1.0, "mimalloc")]
    }),
];

fn large(options: &Options, title: &str, threads: usize) -> Row {
    let mut random = options.random();
    let script =
        |_| Script::churn(&mut random, 200, Sizes::Uniform(65 << 10, 512 << 10), options.ops);
    let row = timed(options, title, &Replay((0..threads).map(script).collect()));
    row.within(1.5, "talc").within(1.5, "rlsf").beside("mimalloc")
}

fn timed(options: &Options, title: &str, workload: &impl Workload<Sample = f64>) -> Row {
    let mut region = Region::touched(HEAP_BYTES);
    let cells =
        medians(options, &chosen(options, CONTENDERS), |heap, _| heap.run(&mut region, workload));
    Row::new(title, Unit::Nanoseconds, cells)
}
