//! The method that all benchmarks share: interleaved rounds, medians and timed loops.

use std::hint::black_box;
use std::time::{Duration, Instant};

use cleave_replay::time_on_cpu;

use crate::options::Options;
use crate::row::{Cell, OUT_OF_MEMORY, Outcome, Row};

/// `GROUP/NAME` for the command line, and what measures its rows.
pub type Benchmark = (&'static str, fn(&Options) -> anyhow::Result<Vec<Row>>);

/// A contender that needs longer than this for a call is stopped early.
const PATIENCE: Duration = Duration::from_nanos(400);
/// The calls between two readings of the clock.
const CHUNK_CALLS: usize = 4096;

/// Gives each contender one turn a round, and a different one the first turn each time.
pub fn interleave<T>(
    options: &Options,
    contenders: &[&'static str],
    mut sample: impl FnMut(&'static str) -> Outcome<T>,
) -> Vec<(&'static str, Outcome<Vec<T>>)> {
    let mut all = Vec::from_iter(options.among(contenders).map(|name| (name, Ok(Vec::new()))));
    for round in 0..options.rounds {
        for turn in 0..all.len() {
            let index = (round + turn) % all.len();
            if let (name, Ok(samples)) = &mut all[index] {
                match sample(name) {
                    Ok(value) => samples.push(value),
                    Err(reason) => all[index].1 = Err(reason),
                }
            }
        }
    }
    all
}

/// One cell for each contender: what `figure` makes of its samples.
pub fn cells<T>(all: &[(&'static str, Outcome<T>)], figure: impl Fn(&T) -> f64) -> Vec<Cell> {
    all.iter()
        .map(|(name, samples)| (*name, samples.as_ref().map(&figure).map_err(|e| *e)))
        .collect()
}

/// A row of each contender's median time.
pub fn timed(
    options: &Options,
    title: &str,
    contenders: &[&'static str],
    sample: impl FnMut(&'static str) -> Outcome,
) -> Row {
    let all = interleave(options, contenders, sample);
    Row::new(title, "ns", cells(&all, |samples| median(samples.iter().copied())))
}

pub fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut sorted = Vec::from_iter(samples);
    sorted.sort_unstable_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

/// When a timed loop ran, and how far it got.
#[derive(Clone, Copy)]
pub struct Lap {
    pub start: Instant,
    pub end: Instant,
    pub on_cpu: Duration,
    pub calls: usize,
}

/// Runs the first fifth of `calls` to reach a steady state, then `ready`, and times the rest. If the warm-up
/// is stopped early, that counts.
#[inline(never)]
pub fn time_after_warm_up<T>(
    calls: &[T],
    mut step: impl FnMut(&T) -> Option<()>,
    ready: &dyn Fn(),
) -> Outcome<Lap> {
    let (mut part, timed) = calls.split_at(calls.len() / 5);
    // A loop, so that both parts run the same machine code.
    let mut is_warm = false;
    loop {
        let lap = timed_loop(part, PATIENCE * calls.len() as u32, &mut step)?;
        if black_box(is_warm) || lap.calls < part.len() {
            return Ok(lap);
        }
        ready();
        (part, is_warm) = (timed, true);
    }
}

#[inline(always)]
fn timed_loop<T>(
    calls: &[T],
    allowed: Duration,
    step: &mut impl FnMut(&T) -> Option<()>,
) -> Outcome<Lap> {
    let (start, on_cpu_before, mut done) = (Instant::now(), time_on_cpu(), 0);
    for chunk in calls.chunks(CHUNK_CALLS) {
        for call in chunk {
            step(call).ok_or(OUT_OF_MEMORY)?;
        }
        done += chunk.len();
        // The first clock is the cheap one.
        if start.elapsed() > allowed && time_on_cpu() - on_cpu_before > allowed {
            break;
        }
    }
    Ok(Lap { start, end: Instant::now(), on_cpu: time_on_cpu() - on_cpu_before, calls: done })
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn turns_rotate_outliers_are_ignored_and_a_contender_that_fails_drops_out() {
        let (options, mut turns) = (Options::parse_from(["", "--rounds", "3"]), String::new());
        let row = timed(&options, "", &["a", "b", "c"], |name| {
            turns += name;
            if turns == "abcbc" { Err(OUT_OF_MEMORY) } else { Ok((turns.len() as f64).exp2()) }
        });
        assert_eq!(turns, "abcbcaab");
        assert_eq!(row.cells, [("a", Ok(64.0)), ("b", Ok(16.0)), ("c", Err(OUT_OF_MEMORY))]);
    }
}
