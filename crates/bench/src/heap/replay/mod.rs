//! What real libraries allocate, played again on each heap.

mod least;
mod linux;
mod player;
mod trace;

use std::alloc::GlobalAlloc;

use super::contenders::Contender;
use super::{Workload, timed};
use crate::measure::Outcome;
use crate::options::Options;
use crate::report::{Cell, Column, Row, Unit};
use crate::threads::per_thread;
use crate::{Benchmark, cargo};
use player::Player;
use trace::{Call, Trace};

pub const BENCHMARKS: &[Benchmark] = &[("time", time_rows)];

/// A short trace spends its time on copying large blocks, and a full round of it would take seconds.
const MOST_REPEATS: usize = 200;

fn record(options: &Options) -> Vec<Trace> {
    let seed = options.seed.to_string();
    let arguments = ["run", "--profile=tool", "--package=cleave-recorder", "--", &seed];
    trace::parse(&cargo::run(cargo::workspace(), &arguments).expect("the recorder runs"))
}

pub fn space_rows(options: &Options, contenders: &[(Column, Contender)]) -> Vec<Row> {
    let (mut rows, mean) = least_heaps(record(options), "replay, mean", contenders);
    rows.push(mean.trails_by_at_most(0.0, "talc").best_fit_leads_by(0.0, "talc"));
    rows
}

pub fn linux_space_rows(options: &Options, contenders: &[(Column, Contender)]) -> Vec<Row> {
    let (mut rows, mean) = least_heaps(linux::read(options), "replay, mean of Linux's", contenders);
    if !rows.is_empty() {
        rows.push(mean.trails_by_at_most(1.0, "talc").best_fit_leads_by(3.0, "talc"));
    }
    rows
}

/// A row for each trace, and one for their mean.
fn least_heaps(
    traces: Vec<Trace>,
    title: &str,
    contenders: &[(Column, Contender)],
) -> (Vec<Row>, Row) {
    let mut rows = Vec::new();
    for trace in traces {
        let cell = |&(column, heap)| Cell { column, figure: least::peak_share(heap, &trace) };
        let title = format!("replay, {}", trace.name);
        rows.push(
            Row::new(title, Unit::Percent, contenders.iter().map(cell).collect()).beside("talc"),
        );
    }
    let mut means = Vec::new();
    for (index, &(column, _)) in contenders.iter().enumerate() {
        let sum: Outcome = rows.iter().map(|row| row.cells[index].figure).sum();
        means.push(Cell { column, figure: sum.map(|sum| sum / rows.len() as f64) });
    }
    (rows, Row::new(title, Unit::Percent, means))
}

fn time_rows(options: &Options) -> Vec<Row> {
    let mut rows = Vec::new();
    for trace in record(options).into_iter().chain(linux::read(options)) {
        let calls = trace.calls.repeat(options.ops.div_ceil(trace.calls.len()).min(MOST_REPEATS));
        let row = timed(options, &trace.name, &Repeated { calls, slots: trace.slots });
        rows.push(row.beside_peers().within(1.0, "mimalloc"));
    }
    rows
}

/// A trace over and over, until it is long enough to time.
struct Repeated {
    calls: Vec<Call>,
    slots: usize,
}

impl Workload for Repeated {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        per_thread(1, |line| {
            let mut player = Player::new(heap, self.slots);
            let lap = line.race(
                &self.calls,
                #[inline(always)]
                |call| player.play(call),
            );
            player.finish();
            lap
        })
    }
}
