//! What Linux asks of its heap, on each kind of ours.

use std::alloc::GlobalAlloc;
use std::time::Instant;

use anyhow::Result;
use cleave_mm::FRAME_BYTES;
use cleave_mm::policy::{BestFit, Buddy, Policy};
use cleave_replay::{MIB, Player, Region, Trace, recordings};

use crate::heaps::{IN_REGION, PEERS, ROOMY_BYTES, Setting, Workload};
use crate::measure::{Benchmark, cells, interleave, median, timed};
use crate::options::Options;
use crate::row::{BEST_FIT, CLEAVE, OUT_OF_MEMORY, Outcome, Row};
use crate::speed::{Play, roomy};
use crate::{instructions, scripts};

pub const BENCHMARKS: &[Benchmark] = &[
    ("linux/frames", |options| rows(options, on_frames)),
    ("linux/region", |options| {
        rows(options, |options, trace| {
            let workload = Play(vec![scripts::repeated(trace, options.ops)]);
            roomy(options, "in a region", &workload).beside(&["mimalloc"], 1.0)
        })
    }),
    ("linux/full", |options| rows(options, in_full_region)),
    ("linux/instructions", |options| {
        rows(options, |options, trace| {
            let cells = instructions::count(options, &trace.name);
            Row::new("80% full", "instructions", cells).beside(&["talc"], 1.5)
        })
    }),
    ("linux/held", |options| rows(options, most_held)),
    ("linux/worst", |options| rows(options, slowest_call)),
];

fn rows(options: &Options, measure: fn(&Options, &Trace) -> Row) -> Result<Vec<Row>> {
    let row = |trace: Trace| {
        let row = measure(options, &trace);
        Row { title: format!("{}, {}", trace.name, row.title), ..row }
    };
    Ok(recordings::linux(&options.linux_traces, "heap")?.into_iter().map(row).collect())
}

fn on_frames(options: &Options, trace: &Trace) -> Row {
    let workload = Play(vec![scripts::repeated(trace, options.ops)]);
    let mut ram = Region::touched(ROOMY_BYTES);
    let sample = |name| Setting::Frames.run(name, &mut ram, &workload);
    timed(options, "on frames", &[CLEAVE, BEST_FIT, "mimalloc"], sample).beside(&["mimalloc"], 1.0)
}

fn in_full_region(options: &Options, trace: &Trace) -> Row {
    let workload = Play(vec![scripts::repeated(trace, options.ops)]);
    let mut region = Region::touched(instructions::full_region_bytes(trace));
    let sample = |name| Setting::Region.run(name, &mut region, &workload);
    timed(options, "80% full", IN_REGION, sample).beside(PEERS, None)
}

/// The most frames that a heap has while RAM is plentiful, beside what SLUB had.
fn most_held(options: &Options, trace: &Trace) -> Row {
    let mut cells = Vec::new();
    for name in options.among(&[CLEAVE, BEST_FIT]) {
        cells.push((name, if name == CLEAVE { held(Buddy, trace) } else { held(BestFit, trace) }));
    }
    cells.extend(trace.slub_bytes.map(|bytes| ("SLUB", Ok(bytes as f64 / MIB as f64))));
    Row::new("held on frames", "MiB", cells).beside(&["SLUB"], None)
}

fn held(policy: impl Policy, trace: &Trace) -> Outcome {
    let ram = Region::sparse(ROOMY_BYTES);
    // SAFETY: the region is new, and the heap is not used once it has gone.
    let heap = unsafe { ram.heap_on_frames(policy) };
    let (mut player, mut frames) = (Player::new(heap, trace.slots), 0);
    for call in trace.recorded() {
        player.play(call).ok_or(OUT_OF_MEMORY)?;
        frames = frames.max(heap.pages().stats().in_use_frames);
    }
    Ok((frames * FRAME_BYTES) as f64 / MIB as f64)
}

/// The slowest call of any one round is the one that an interrupt hit. But each round makes the same calls
/// on the same heap, so a call's median over the rounds is its own cost.
fn slowest_call(options: &Options, trace: &Trace) -> Row {
    let mut region = Region::touched(ROOMY_BYTES);
    let all = interleave(options, IN_REGION, |name| Setting::Region.run(name, &mut region, trace));
    let cells = cells(&all, |rounds| {
        let medians = (0..rounds[0].len()).map(|call| median(rounds.iter().map(|all| all[call])));
        medians.fold(0.0, f64::max)
    });
    Row::new("slowest call", "µs", cells).beside(PEERS, None)
}

impl Workload for Trace {
    /// The microseconds of each call.
    type Sample = Vec<f64>;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<Vec<f64>> {
        let (mut player, mut times) = (Player::new(heap, self.slots), Vec::new());
        for call in self.recorded() {
            let start = Instant::now();
            player.play(call).ok_or(OUT_OF_MEMORY)?;
            times.push(start.elapsed().as_secs_f64() * 1e6);
        }
        Ok(times)
    }
}
