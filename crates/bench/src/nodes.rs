//! What a second NUMA node costs the fast paths, with all memory local.

use cleave_malloc::linux::Threads;

use crate::Benchmark;
use crate::frames::machine::Machine;
use crate::frames::{self, MEMORY_BYTES, Workload as _};
use crate::heap::speed::{Pair, Replay};
use crate::heap::{HEAP_BYTES, Workload, arenas};
use crate::measure::{Outcome, medians};
use crate::options::Options;
use crate::region::{MIB, Region};
use crate::report::{Column, Row, Unit};

const ONE_NODE: Column = Column::reference("one node");
const CONTENDERS: &[(Column, usize)] = &[(ONE_NODE, 1), (Column::subject("two nodes"), 2)];

pub const BENCHMARKS: &[Benchmark] = &[
    ("pair", |options| on_heap(options, "heap: pair", &Pair::new(options))),
    ("churn", |options| on_heap(options, "heap: churn", &Replay::churn(options, 1))),
    ("frame", |options| {
        let workload = frames::workloads::Pair::<1> { ops: options.ops, threads: 1 };
        compare(options, "frames: one frame", |nodes| {
            workload.run(&Machine::new(MEMORY_BYTES, nodes).pages::<Threads>())
        })
    }),
];

fn on_heap(options: &Options, title: &str, workload: &impl Workload<Sample = f64>) -> Vec<Row> {
    let region = Region::touched(HEAP_BYTES + 16 * MIB);
    compare(options, title, |nodes| {
        // SAFETY: the region is ours, and each heap is gone before the next is made.
        workload.run(&unsafe { arenas::heap::<Threads>(&region, 1, HEAP_BYTES, nodes) })
    })
}

fn compare(options: &Options, title: &str, sample: impl Fn(usize) -> Outcome) -> Vec<Row> {
    let cells = medians(options, CONTENDERS, |nodes, _| sample(nodes));
    vec![Row::new(title, Unit::Nanoseconds, cells).within(1.5, ONE_NODE.name)]
}
