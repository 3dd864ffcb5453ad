//! Benchmarks of physical frames. No frame is touched, so none needs memory behind it.

mod contenders;
pub mod grouping;
pub mod machine;
pub mod workloads;

pub use contenders::CONTENDERS;
use contenders::Contender;

use crate::Benchmark;
use crate::measure::{Outcome, chosen, interleave, medians, medians_at};
use crate::options::Options;
use crate::region::GIB;
use crate::report::{Cell, Column, Row, Unit};
use cleave_mm::FRAME_BYTES;
use workloads::{Bulk, Half, Mixed, Pair, Replace};

pub const MEMORY_BYTES: usize = 4 * GIB;
pub const FRAMES: usize = MEMORY_BYTES / FRAME_BYTES;

/// The frames in a block of 2 MiB.
pub const HUGE: usize = 512;

/// Blocks of `count` frames, named by the number of their first frame. A power of two is aligned to itself.
pub trait Allocator: Sync {
    fn allocate(&self, count: usize) -> Option<usize>;

    /// # Safety
    ///
    /// `frame` came from `allocate` with the same `count`, and is freed once.
    unsafe fn free(&self, frame: usize, count: usize);
}

/// Something to do to a frame allocator. It is compiled for each contender from the same source.
pub trait Workload {
    type Sample;

    fn run(&self, frames: &impl Allocator) -> Outcome<Self::Sample>;
}

pub const BENCHMARKS: &[Benchmark] = &[
    ("pair", |options| {
        vec![
            timed(options, "one frame", &Pair::<1> { ops: options.ops, threads: 1 })
                .beats_peers(4.0),
        ]
    }),
    ("half", half),
    ("replace", |options| {
        let workload = Replace::new(&mut options.random(), FRAMES / 2, options.ops);
        vec![timed(options, "replace, half full", &workload).beats_peers(1.0)]
    }),
    ("huge", |options| {
        vec![
            timed(options, "2 MiB", &Pair::<HUGE> { ops: options.ops, threads: 1 })
                .beats_peers(1.0),
        ]
    }),
    ("pair-2", |options| {
        vec![two_threads(options, "one frame, 2 threads", |threads| Pair::<1> {
            ops: options.ops,
            threads,
        })]
    }),
    ("bookkeeping", bookkeeping),
];

fn timed(options: &Options, title: &str, workload: &impl Workload<Sample = f64>) -> Row {
    let cells = medians(options, &chosen(options, CONTENDERS), |frames, _| frames.run(workload));
    Row::new(title, Unit::Nanoseconds, cells)
}

fn half(options: &Options) -> Vec<Row> {
    let workload = Half { frames: FRAMES / 2, random: options.random() };
    let all = interleave(options, &chosen(options, CONTENDERS), |frames, _| frames.run(&workload));
    vec![
        Row::new("allocate half", Unit::Nanoseconds, medians_at(&all, 0)).beats_peers(1.5),
        Row::new("free at random", Unit::Nanoseconds, medians_at(&all, 1)).beats_peers(1.0),
    ]
}

pub const RUN_BENCHMARKS: &[Benchmark] = &[
    ("pair", |options| {
        vec![run::<2>(options), run::<4>(options), run::<8>(options), run::<16>(options)]
    }),
    ("mixed", |options| {
        vec![
            timed(options, "mixed", &Mixed::new(&mut options.random(), options.ops))
                .beats_peers(2.0),
        ]
    }),
    ("bulk-2", |options| {
        let workload = |threads| Bulk::new(&mut options.random(), GIB / FRAME_BYTES, threads);
        vec![two_threads(options, "bulk, 2 threads", workload)]
    }),
];

fn run<const COUNT: usize>(options: &Options) -> Row {
    let workload = Pair::<COUNT> { ops: options.ops, threads: 1 };
    timed(options, &format!("{COUNT} frames"), &workload).within(1.0, "free-list")
}

fn two_threads<W: Workload<Sample = f64>>(
    options: &Options,
    title: &str,
    workload: impl Fn(usize) -> W,
) -> Row {
    const ALONE: Column = Column::reference("Cleave on one thread");
    let mut contenders: Vec<_> = chosen(options, CONTENDERS)
        .into_iter()
        .map(|(column, frames)| (column, (frames, 2)))
        .collect();
    if options.includes(Column::CLEAVE.name) {
        contenders.push((ALONE, (Contender::Cleave, 1)));
    }
    let workloads = [1, 2].map(workload);
    let cells =
        medians(options, &contenders, |(frames, threads), _| frames.run(&workloads[threads - 1]));
    Row::new(title, Unit::Nanoseconds, cells).within(1.3, ALONE.name)
}

fn bookkeeping(options: &Options) -> Vec<Row> {
    let bits_a_frame = |bytes: usize| (bytes * 8) as f64 / FRAMES as f64;
    let cell = |(column, frames): (Column, Contender)| Cell {
        column,
        figure: frames.bookkeeping_bytes().map(bits_a_frame),
    };
    let cells = chosen(options, CONTENDERS).into_iter().map(cell).collect();
    vec![Row::new("bookkeeping", Unit::BitsAFrame, cells).at_most(5.0 + bits_a_frame(256 << 10))]
}
