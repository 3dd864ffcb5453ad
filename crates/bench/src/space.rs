//! How much of a heap its user gets.

use std::alloc::GlobalAlloc;

use cleave_replay::{Bisection, KIB, MIB, Player, Region, Trace, recordings, share};

use crate::heaps::{IN_REGION, Setting, Workload};
use crate::measure::Benchmark;
use crate::options::Options;
use crate::row::{BEST_FIT, CLEAVE, OUT_OF_MEMORY, Outcome, Row};
use crate::scripts;

const MOST_SEEDS: usize = 2000;
/// A larger heap holds more blocks and varies less, so it gets only the seeds that fill this much.
const BYTES_OVER_ALL_SEEDS: usize = 512 * MIB;

pub const BENCHMARKS: &[Benchmark] = &[
    ("space/fill", |options| Ok(vec![fill(options, 100 * KIB), fill(options, MIB)])),
    ("heap/fill", |options| Ok(vec![fill(options, options.fill_mib * MIB)])),
    ("space/replay", |options| {
        Ok(least_heaps(options, &recordings::libraries(options.seed)?, [0.0, 0.0]))
    }),
    ("space/linux", |options| {
        Ok(least_heaps(options, &recordings::linux(&options.linux_traces, "heap")?, [-1.0, 3.0]))
    }),
];

/// The mean over many seeds, since one seed's figure for a small heap is points off.
fn fill(options: &Options, bytes: usize) -> Row {
    let seeds = (BYTES_OVER_ALL_SEEDS / bytes).clamp(1, MOST_SEEDS);
    let (mut region, mut random) = (Region::touched(bytes), options.random());
    let mut cells = Vec::from_iter(options.among(IN_REGION).map(|name| (name, Ok(0.0))));
    for _ in 0..seeds {
        let script = scripts::fill(&mut random, bytes);
        for (name, mean) in &mut cells {
            let outcome = Setting::Region.run(name, &mut region, &Fill(&script, bytes));
            *mean = mean.and_then(|mean| Ok(mean + outcome? / seeds as f64));
        }
    }
    let (number, unit) = if bytes < MIB { (bytes / KIB, "KiB") } else { (bytes / MIB, "MiB") };
    let row = Row::new(format!("fill {number} {unit}, live"), "%", cells);
    row.points_on_talc(CLEAVE, -3.0).points_on_talc(BEST_FIT, -1.0)
}

/// A row for each trace, and one for their mean, with the `floors` of both policies.
fn least_heaps(options: &Options, traces: &[Trace], floors: [f64; 2]) -> Vec<Row> {
    let mut rows = Vec::new();
    for trace in traces {
        let cells = options.among(IN_REGION).map(|name| (name, peak_share(name, trace)));
        rows.push(Row::new(format!("{}, live", trace.name), "%", cells.collect()));
    }
    let mut means = Vec::new();
    for (index, name) in options.among(IN_REGION).enumerate() {
        let sum: Outcome = rows.iter().map(|row| row.cells[index].1).sum();
        means.push((name, sum.map(|sum| sum / rows.len() as f64)));
    }
    let mean = Row::new("their mean", "%", means);
    rows.push(mean.points_on_talc(CLEAVE, floors[0]).points_on_talc(BEST_FIT, floors[1]));
    rows
}

fn peak_share(name: &str, trace: &Trace) -> Outcome {
    let run = |bytes| Setting::Region.run(name, &mut Region::sparse(bytes), &Whole(trace, bytes));
    let mut search = Bisection::new(trace.peak_bytes);
    while let Some(bytes) = search.guess() {
        search.learn(bytes, run(bytes).is_ok());
    }
    run(search.works.ok_or(OUT_OF_MEMORY)?)
}

/// Plays a trace in a region of that many bytes, and gives the share that is live at the first failure.
struct Fill<'t>(&'t Trace, usize);

impl Workload for Fill<'_> {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        let mut player = Player::new(heap, self.0.slots);
        assert!(player.play_all(&self.0.calls).is_none(), "more is live than the heap has");
        player.assert_disjoint();
        Ok(share(player.blocks().map(|block| block.len()).sum(), self.1, size_of_val(heap)))
    }
}

/// Likewise, but a failure is one, and the share is that of the trace's peak.
struct Whole<'t>(&'t Trace, usize);

impl Workload for Whole<'_> {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        let mut player = Player::new(heap, self.0.slots);
        let (rise, rest) = self.0.calls.split_at(self.0.calls_to_peak);
        player.play_all(rise).ok_or(OUT_OF_MEMORY)?;
        player.assert_disjoint();
        player.play_all(rest).ok_or(OUT_OF_MEMORY)?;
        Ok(share(self.0.peak_bytes, self.1, size_of_val(heap)))
    }
}
