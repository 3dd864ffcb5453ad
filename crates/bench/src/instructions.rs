//! Instructions for a call. A child process runs under callgrind, which counts only in [`cleave_bench_counted`].

use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Error, Result};
use cleave_replay::{Player, Region, Trace, recordings};

use crate::heaps::{ROOMY_BYTES, Setting, Workload};
use crate::options::Options;
use crate::row::{BEST_FIT, CLEAVE, Cell, OUT_OF_MEMORY, Outcome};
use crate::scripts::{self, SMALL};

/// In place of the name of one of Linux's traces. It runs with no cache, and is counted for two calls.
pub const CHURN: &str = "(churn)";
const CHURN_CALLS: usize = 80_000;

/// The trace's peak fills 80% of this.
pub fn full_region_bytes(trace: &Trace) -> usize {
    trace.peak_bytes / 4 * 5
}

pub fn count(options: &Options, trace: &str) -> Vec<Cell> {
    let contenders = options.among(&[CLEAVE, BEST_FIT, "talc", "rlsf"]);
    contenders.map(|name| (name, count_one(options, name, trace))).collect()
}

fn count_one(options: &Options, name: &str, trace: &str) -> Outcome {
    let profile = tempfile::NamedTempFile::new().map_err(|_| "no temporary file")?;
    let child = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--toggle-collect=cleave_bench_counted"])
        .arg(format!("--callgrind-out-file={}", profile.path().display()))
        .arg(env::current_exe().expect("the benchmark knows its own path"))
        .args([format!("--seed={}", options.seed), format!("--live={}", options.live)])
        .args(["--child-count", name, trace, "--linux-traces"])
        .arg(&options.linux_traces)
        .output()
        .map_err(|_| "needs valgrind")?;
    eprint!("{}", String::from_utf8_lossy(&child.stderr));
    let number = |text: &str| text.trim().parse::<f64>().ok().filter(|&count| count > 0.0);
    let profile = fs::read_to_string(profile.path()).unwrap_or_default();
    let total = profile.lines().find_map(|line| number(line.strip_prefix("summary:")?));
    let steps = number(&String::from_utf8_lossy(&child.stdout));
    total.zip(steps).map(|(total, steps)| total / steps).ok_or("failed")
}

/// It prints the number by which the count is to be divided.
pub fn count_in_child(options: &Options, name: &str, trace: &str) -> Result<()> {
    let steps = if trace == CHURN {
        let (mut random, calls) = (options.random(), CHURN_CALLS * 5 / 4);
        let script = scripts::churn(&mut random, options.live, calls, |random| random.u32(SMALL));
        let workload = Counted(&script, CHURN_CALLS);
        Setting::NoCache
            .run(name, &mut Region::sparse(ROOMY_BYTES), &workload)
            .map(|calls| calls / 2)
    } else {
        let traces = recordings::linux(&options.linux_traces, "heap")?;
        let trace = traces.iter().find(|known| known.name == trace).context("no such trace")?;
        let mut region = Region::sparse(full_region_bytes(trace));
        Setting::Region.run(name, &mut region, &Counted(trace, trace.recorded_calls))
    };
    println!("{}", steps.map_err(Error::msg)?);
    Ok(())
}

/// A trace, of which that many calls at the end count.
struct Counted<'t>(&'t Trace, usize);

impl Workload for Counted<'_> {
    type Sample = usize;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<usize> {
        let (warm_up, counted) = self.0.recorded().split_at(self.0.recorded_calls - self.1);
        let mut player = Player::new(heap, self.0.slots);
        player.play_all(warm_up).ok_or(OUT_OF_MEMORY)?;
        cleave_bench_counted(&mut || player.play_all(counted)).ok_or(OUT_OF_MEMORY)?;
        Ok(counted.len())
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
fn cleave_bench_counted(work: &mut dyn FnMut() -> Option<()>) -> Option<()> {
    black_box(black_box(work)())
}
