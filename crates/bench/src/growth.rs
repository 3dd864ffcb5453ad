//! How the cost of an operation grows with use, in instructions.
//!
//! Each figure comes from a child process under callgrind, which counts only inside
//! [`cleave_bench_counted`].

use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::process::Command;
use std::{env, fs, iter, thread};

use cleave_malloc::linux::Threads;
use cleave_mm::{CpuId, Platform};
use fastrand::Rng;

use crate::Benchmark;
use crate::frames::machine::Machine;
use crate::frames::workloads::{Pair, assert_distinct, take};
use crate::frames::{Allocator, HUGE, MEMORY_BYTES};
use crate::heap::script::{Script, Sizes};
use crate::heap::{arenas, seeded};
use crate::measure::{OUT_OF_MEMORY, Outcome, split_warm_up};
use crate::options::Options;
use crate::region::{GIB, MIB, Region};
use crate::report::{Cell, Column, Row, Unit};

const OPS: usize = 50_000;
/// Too large for any class.
const LARGE: Sizes = Sizes::Uniform(65 << 10, 128 << 10);

/// Sends every call to the arenas or the buddy.
struct Uncached;

// SAFETY: it names no CPU, and keeps the default fences.
unsafe impl Platform for Uncached {
    fn cpu() -> Option<CpuId> {
        None
    }
}

/// What grows, and by which factor.
type Axis = (&'static str, usize);
const BLOCKS: Axis = ("10× the live blocks", 10);
const ARENAS: Axis = ("1 arena to 100", 100);
const MEMORY: Axis = ("4 GiB to 1 TiB", 256);

/// Runs at a scale of 1 or of its axis's factor, and gives the number of operations counted.
type Case = fn(&mut Rng, usize) -> Outcome<usize>;

const CASES: &[(Axis, &str, Case)] = &[
    (BLOCKS, "churn, cached", |random, scale| in_region::<Threads>(&small(random, scale))),
    (BLOCKS, "churn, uncached", |random, scale| in_region::<Uncached>(&small(random, scale))),
    (BLOCKS, "wide, cached", |random, scale| in_region::<Threads>(&wide(random, scale))),
    (BLOCKS, "wide, uncached", |random, scale| in_region::<Uncached>(&wide(random, scale))),
    (BLOCKS, "large blocks", |random, scale| {
        in_region::<Threads>(&Script::churn(random, 1000 * scale, LARGE, OPS))
    }),
    (BLOCKS, "evens then odds, uncached", |random, scale| {
        in_region::<Uncached>(&Script::evens_then_odds(random, 10_000 * scale))
    }),
    (ARENAS, "churn, cached", |random, scale| in_arenas::<Threads>(&small(random, scale), scale)),
    (ARENAS, "churn, uncached", |random, scale| {
        in_arenas::<Uncached>(&small(random, scale), scale)
    }),
    (ARENAS, "large blocks", |random, scale| {
        in_arenas::<Threads>(&Script::churn(random, 24 * scale, LARGE, OPS), scale)
    }),
    (MEMORY, "one frame, cached", |_, scale| frame_pairs::<Threads, 1>(scale)),
    (MEMORY, "one frame, uncached", |_, scale| frame_pairs::<Uncached, 1>(scale)),
    (MEMORY, "2 MiB, cached", |_, scale| frame_pairs::<Threads, HUGE>(scale)),
    (MEMORY, "2 MiB, uncached", |_, scale| frame_pairs::<Uncached, HUGE>(scale)),
    (MEMORY, "many frames, cached", many_frames::<Threads>),
    (MEMORY, "many frames, uncached", many_frames::<Uncached>),
];

pub const BENCHMARKS: &[Benchmark] = &[
    ("blocks", |options| rows(options, BLOCKS)),
    ("arenas", |options| rows(options, ARENAS)),
    ("memory", |options| rows(options, MEMORY)),
];

const BEFORE: Column = Column::reference("before");
const AFTER: Column = Column::subject("after");

fn rows(options: &Options, axis: Axis) -> Vec<Row> {
    let row = |(index, (_, title, _)): (usize, &(Axis, &str, Case))| {
        let cell = |column, run| Cell { column, figure: instructions_each(options, run) };
        // Counts do not depend on what else is running.
        let cells = thread::scope(|scope| {
            let after = scope.spawn(|| cell(AFTER, 2 * index + 1));
            vec![cell(BEFORE, 2 * index), after.join().expect("counting does not panic")]
        });
        Row::new(format!("{}: {title}", axis.0), Unit::Instructions, cells).within(1.5, BEFORE.name)
    };
    CASES.iter().enumerate().filter(|(_, case)| case.0 == axis).map(row).collect()
}

fn instructions_each(options: &Options, run: usize) -> Outcome {
    let profile = tempfile::NamedTempFile::new().map_err(|_| "no temporary file")?;
    let child = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--toggle-collect=cleave_bench_counted"])
        .arg(format!("--callgrind-out-file={}", profile.path().display()))
        .arg(env::current_exe().expect("the benchmark knows its own path"))
        .args([format!("--seed={}", options.seed), format!("--child-count={run}")])
        .output()
        .map_err(|_| "needs valgrind")?;
    if !child.status.success() {
        eprint!("{}", String::from_utf8_lossy(&child.stderr));
        return Err("failed");
    }
    let number = |text: &str| text.trim().parse::<f64>().ok().filter(|&count| count > 0.0);
    let profile = fs::read_to_string(profile.path()).unwrap_or_default();
    let total = profile.lines().find_map(|line| number(line.strip_prefix("summary:")?));
    let ops = number(&String::from_utf8_lossy(&child.stdout));
    total.zip(ops).map(|(total, ops)| total / ops).ok_or("nothing counted")
}

/// The child's side. Each case has two runs: an even one that is small, and an odd one.
pub fn run_case(options: &Options, run: usize) {
    let ((_, factor), title, case) = CASES[run / 2];
    let scale = if run.is_multiple_of(2) { 1 } else { factor };
    println!("{}", case(&mut options.random(), scale).expect(title));
}

#[unsafe(no_mangle)]
#[inline(never)]
fn cleave_bench_counted(work: &mut dyn FnMut() -> Outcome<()>) -> Outcome<()> {
    black_box(black_box(work)())
}

fn small(random: &mut Rng, scale: usize) -> Script {
    Script::churn(random, 10_000 * scale, Sizes::SMALL, OPS)
}

/// Long enough for the warm-up to fill the slots at either scale.
fn wide(random: &mut Rng, scale: usize) -> Script {
    Script::wide(random, 4096 * scale, 10 * OPS)
}

fn in_region<P: Platform>(script: &Script) -> Outcome<usize> {
    let region = Region::sparse(2 * GIB);
    // SAFETY: the region is new, and is dropped after the heap.
    let heap = unsafe { seeded::<P>(&region) };
    count_script(&heap, script)
}

/// The arenas have one size and the blocks grow with their number, so they are as full either way.
fn in_arenas<P: Platform>(script: &Script, count: usize) -> Outcome<usize> {
    let region = Region::sparse(GIB);
    // SAFETY: the region is new, and is dropped after the heap.
    let heap = unsafe { arenas::heap::<P>(&region, count, 4 * MIB, 1) };
    let ops = count_script(&heap, script)?;
    assert_eq!(heap.stats().arenas, count);
    Ok(ops)
}

fn count_script(heap: &impl GlobalAlloc, script: &Script) -> Outcome<usize> {
    let mut slots = script.open(heap)?;
    let (warm_up, counted) = split_warm_up(&script.ops);
    script.play(&mut slots, warm_up)?;
    cleave_bench_counted(&mut || script.play(&mut slots, counted))?;
    Ok(counted.len())
}

/// Takes all memory as 2 MiB blocks and frees a random half, so that what is free is scattered.
fn scatter(pages: &impl Allocator) {
    let mut blocks: Vec<_> = iter::from_fn(|| pages.allocate(HUGE)).collect();
    Rng::with_seed(0).shuffle(&mut blocks);
    // SAFETY: each was allocated above, and comes up once.
    blocks[..blocks.len() / 2].iter().for_each(|&block| unsafe { pages.free(block, HUGE) });
}

fn frame_pairs<P: Platform, const COUNT: usize>(scale: usize) -> Outcome<usize> {
    let mut machine = Machine::new(MEMORY_BYTES * scale, 1);
    let pages = machine.pages::<P>();
    scatter(&pages);
    let mut pairs = || (0..OPS).try_for_each(|_| Pair::<COUNT>::step(&pages)).ok_or(OUT_OF_MEMORY);
    cleave_bench_counted(&mut pairs)?;
    Ok(OPS)
}

/// Allocates frames and frees them in random order, which refills and spills a cache all the time.
fn many_frames<P: Platform>(random: &mut Rng, scale: usize) -> Outcome<usize> {
    let mut machine = Machine::new(MEMORY_BYTES * scale, 1);
    let pages = machine.pages::<P>();
    scatter(&pages);
    let mut held = Vec::new();
    cleave_bench_counted(&mut || take::<1>(&pages, OPS).map(|frames| held = frames))?;
    assert_distinct::<1>(&held);
    random.shuffle(&mut held);
    cleave_bench_counted(&mut || {
        // SAFETY: each was allocated above, and comes up once.
        held.iter().for_each(|&frame| unsafe { Allocator::free(&pages, frame, 1) });
        Ok(())
    })?;
    Ok(OPS)
}
