//! The slowest single operations.
//!
//! The longest time in any one round is an interrupt's, whatever the allocator. But every round
//! makes the same calls on the same heap, so each call's median over the rounds is its own cost.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;
use std::hint::black_box;
use std::time::Instant;

use super::contenders::Contender;
use super::script::{Script, Sizes};
use super::{CONTENDERS, HEAP_BYTES, Workload};
use crate::Benchmark;
use crate::measure::{Outcome, cells, chosen, interleave, median};
use crate::options::Options;
use crate::region::Region;
use crate::report::{Row, Unit};

pub const BENCHMARKS: &[Benchmark] = &[
    ("churn", |options| {
        let script = Script::churn(&mut options.random(), options.live, Sizes::SMALL, options.ops);
        rows(options, "churn", script)
    }),
    ("wide", |options| {
        rows(options, "wide", Script::wide(&mut options.random(), options.slots, options.ops))
    }),
];

const CALLS: [&str; 2] = ["allocate", "free"];
const QUANTILES: [(&str, f64); 2] = [("99.99th percentile", 0.9999), ("maximum", 1.0)];

/// The nanoseconds of each call in order, for each of [`CALLS`].
type Times = [Vec<f32>; 2];

fn rows(options: &Options, name: &str, script: Script) -> Vec<Row> {
    use Contender::{Cleave, CleavePortable, Rlsf, Talc};
    let mut contenders = chosen(options, CONTENDERS);
    contenders.retain(|(_, heap)| matches!(heap, Cleave | CleavePortable | Talc | Rlsf));
    let (mut region, workload) = (Region::touched(HEAP_BYTES), EachCall(script));
    let all: Vec<_> = interleave(options, &contenders, |heap, _| heap.run(&mut region, &workload))
        .into_iter()
        .map(|(column, rounds)| (column, rounds.map(|rounds| sorted_medians(&rounds))))
        .collect();
    let mut rows = Vec::new();
    for (index, call) in CALLS.into_iter().enumerate() {
        for (label, share) in QUANTILES {
            let cells = cells(&all, |sorted| quantile(&sorted[index], share));
            let row = Row::new(format!("{name}: {call}, {label}"), Unit::Nanoseconds, cells);
            rows.push(row.beside_peers());
        }
    }
    rows
}

fn sorted_medians(rounds: &[Times]) -> [Vec<f64>; 2] {
    std::array::from_fn(|kind| {
        let of_call = |call: usize| median(rounds.iter().map(|times| times[kind][call].into()));
        let mut medians: Vec<_> = (0..rounds[0][kind].len()).map(of_call).collect();
        medians.sort_unstable_by(f64::total_cmp);
        medians
    })
}

fn quantile(sorted: &[f64], share: f64) -> f64 {
    sorted[(sorted.len() as f64 * share).ceil() as usize - 1]
}

/// Times every call from the new heap's first allocation to its last free.
struct EachCall(Script);

impl Workload for EachCall {
    type Sample = Times;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<Times> {
        let stopwatch = Stopwatch { heap, times: RefCell::default() };
        let mut slots = self.0.open(&stopwatch)?;
        self.0.play(&mut slots, &self.0.ops)?;
        slots.finish();
        Ok(stopwatch.times.into_inner())
    }
}

struct Stopwatch<'h, H> {
    heap: &'h H,
    times: RefCell<Times>,
}

impl<H> Stopwatch<'_, H> {
    #[inline(always)]
    fn record<R>(&self, kind: usize, call: impl FnOnce() -> R) -> R {
        let start = Instant::now();
        let result = black_box(call());
        let nanoseconds = start.elapsed().as_nanos() as f32;
        self.times.borrow_mut()[kind].push(nanoseconds);
        result
    }
}

// SAFETY: every call goes to the inner heap unchanged.
unsafe impl<H: GlobalAlloc> GlobalAlloc for Stopwatch<'_, H> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: passed on from the caller.
        self.record(0, || unsafe { self.heap.alloc(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: passed on from the caller.
        self.record(1, || unsafe { self.heap.dealloc(block, layout) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_call_stays_and_an_interrupt_goes() {
        let rounds = [[500.0, 9000.0, 10.0], [500.0, 10.0, 10.0], [500.0, 10.0, 9000.0]];
        let [allocate, _] = sorted_medians(&rounds.map(|times| [times.to_vec(), Vec::new()]));
        assert_eq!((quantile(&allocate, 0.5), quantile(&allocate, 1.0)), (10.0, 500.0));
    }
}
