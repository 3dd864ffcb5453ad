//! The method that all benchmarks share: interleaved rounds, medians and timed loops.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::options::Options;
use crate::report::{Cell, Column};

/// A result, or why a contender cannot give one.
pub type Outcome<T = f64> = Result<T, &'static str>;

pub const OUT_OF_MEMORY: &str = "out of memory";

/// A contender that needs longer than this for an operation is stopped early.
const PATIENCE: Duration = Duration::from_nanos(400);
/// The operations between two readings of the clock.
const CHUNK_OPS: usize = 4096;

/// The contenders that the command line leaves in.
pub fn chosen<K: Copy>(options: &Options, contenders: &[(Column, K)]) -> Vec<(Column, K)> {
    contenders.iter().copied().filter(|(column, _)| options.includes(column.name)).collect()
}

/// Gives each contender one turn a round, and a different one the first turn each time.
pub fn interleave<K: Copy, T>(
    options: &Options,
    contenders: &[(Column, K)],
    mut sample: impl FnMut(K, usize) -> Outcome<T>,
) -> Vec<(Column, Outcome<Vec<T>>)> {
    let mut all: Vec<_> = contenders.iter().map(|&(column, _)| (column, Ok(Vec::new()))).collect();
    for round in 0..options.rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            if let Ok(samples) = &mut all[index].1 {
                match sample(contenders[index].1, round) {
                    Ok(value) => samples.push(value),
                    Err(reason) => all[index].1 = Err(reason),
                }
            }
        }
    }
    all
}

/// One cell for each contender: what `figure` makes of its samples.
pub fn cells<T>(all: &[(Column, Outcome<T>)], figure: impl Fn(&T) -> f64) -> Vec<Cell> {
    let cell = |(column, samples): &(Column, Outcome<T>)| Cell {
        column: *column,
        figure: samples.as_ref().map(&figure).map_err(|reason| *reason),
    };
    all.iter().map(cell).collect()
}

/// For samples that hold several figures: each contender's median of the one at `index`.
pub fn medians_at<const N: usize>(
    all: &[(Column, Outcome<Vec<[f64; N]>>)],
    index: usize,
) -> Vec<Cell> {
    cells(all, |samples| median(samples.iter().map(|sample| sample[index])))
}

/// Each contender's median over interleaved rounds.
pub fn medians<K: Copy>(
    options: &Options,
    contenders: &[(Column, K)],
    sample: impl FnMut(K, usize) -> Outcome,
) -> Vec<Cell> {
    cells(&interleave(options, contenders, sample), |samples| median(samples.iter().copied()))
}

pub fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = samples.collect();
    sorted.sort_unstable_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

/// When a timed loop ran, and how far it got.
#[derive(Clone, Copy)]
pub struct Lap {
    pub start: Instant,
    pub end: Instant,
    pub on_cpu: Duration,
    pub ops: usize,
}

impl Lap {
    /// For a thread that works alone: time lost to other processes does not count.
    pub fn nanoseconds_each(self) -> f64 {
        self.on_cpu.as_nanos() as f64 / self.ops as f64
    }

    /// For threads that work together, and may wait for each other.
    pub fn wall_nanoseconds_each(self) -> f64 {
        (self.end - self.start).as_nanos() as f64 / self.ops as f64
    }
}

/// Times all of `ops`.
#[inline(never)]
pub fn time<T>(ops: &[T], mut step: impl FnMut(&T) -> Option<()>) -> Outcome<Lap> {
    timed_loop(ops, &mut step)
}

/// Runs the first fifth of `ops` to reach a steady state, then `ready`, and times the rest.
#[inline(never)]
pub fn time_after_warm_up<T>(
    ops: &[T],
    mut step: impl FnMut(&T) -> Option<()>,
    ready: impl Fn(),
) -> Outcome<Lap> {
    let (mut part, timed) = split_warm_up(ops);
    // A loop, so that both parts run the same machine code.
    let mut is_warm = false;
    loop {
        let lap = timed_loop(part, &mut step)?;
        if black_box(is_warm) {
            return Ok(lap);
        }
        ready();
        (part, is_warm) = (timed, true);
    }
}

/// The warm-up is a whole number of chunks, as is whatever part of a loop runs before it is stopped.
pub fn split_warm_up<T>(ops: &[T]) -> (&[T], &[T]) {
    ops.split_at((ops.len() / 5).next_multiple_of(CHUNK_OPS).min(ops.len()))
}

#[inline(always)]
fn timed_loop<T>(ops: &[T], step: &mut impl FnMut(&T) -> Option<()>) -> Outcome<Lap> {
    let allowed = PATIENCE * ops.len() as u32;
    let (start, on_cpu_before, mut done) = (Instant::now(), time_on_cpu(), 0);
    for chunk in ops.chunks(CHUNK_OPS) {
        for op in chunk {
            step(op).ok_or(OUT_OF_MEMORY)?;
        }
        done += chunk.len();
        // The first clock is the cheap one.
        if start.elapsed() > allowed && time_on_cpu() - on_cpu_before > allowed {
            break;
        }
    }
    Ok(Lap { start, end: Instant::now(), on_cpu: time_on_cpu() - on_cpu_before, ops: done })
}

fn time_on_cpu() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is ours to write.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn the_median_ignores_outliers() {
        assert_eq!(median([900.0, 1.0, 2.0].into_iter()), 2.0);
        assert_eq!(median([4.0, 1.0, 900.0, 2.0].into_iter()), 3.0);
    }

    #[test]
    fn turns_rotate_and_a_contender_that_fails_drops_out() {
        let options = Options::parse_from(["bench", "--rounds", "3"]);
        let contenders = ['a', 'b', 'c'].map(|key| (Column::peer("peer"), key));
        let mut turns = String::new();
        let cells = medians(&options, &contenders, |key, round| {
            turns.push(key);
            if (key, round) == ('c', 1) { Err(OUT_OF_MEMORY) } else { Ok(round as f64) }
        });
        assert_eq!(turns, "abcbcaab");
        assert_eq!((cells[0].figure, cells[2].figure), (Ok(1.0), Err(OUT_OF_MEMORY)));
    }
}
