//! How often many CPUs in bulk work take the busiest lock. The CPUs are simulated, one call at a time.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

use cleave_mm::{
    CpuId, LockStats, MemoryArea, MemoryMap, PageAllocator, Platform, Request, Topology,
};

use crate::Benchmark;
use crate::heap::script::Sizes;
use crate::options::Options;
use crate::region::{GIB, Region};
use crate::report::{self, Column, Row, Unit};

const FEW: Column = Column::reference("2 CPUs");
const MACHINES: [(Column, usize); 2] = [(FEW, 2), (Column::subject("64 CPUs"), 64)];
/// Each CPU takes this many frames or blocks, and frees them.
const EACH: usize = 8192;

pub const BENCHMARKS: &[Benchmark] = &[
    ("frames", |options| row(options, "frames", frames)),
    ("heap", |options| row(options, "heap blocks", blocks)),
];

thread_local!(static CPU: Cell<u8> = const { Cell::new(0) });

struct Simulated;

// SAFETY: there is one thread, and its number changes only between calls.
unsafe impl Platform for Simulated {
    fn cpu() -> Option<CpuId> {
        Some(CpuId::new(CPU.get()))
    }
}

fn row(options: &Options, title: &str, run: fn(&Options, usize) -> u64) -> Vec<Row> {
    let cell = |(column, cpus)| {
        let figure = Ok(run(options, cpus) as f64 * 1000.0 / (2 * EACH * cpus) as f64);
        report::Cell { column, figure }
    };
    vec![Row::new(title, Unit::PerThousandOps, MACHINES.map(cell).into()).within(1.0, FEW.name)]
}

/// All CPUs take their blocks in step, and then free them in step.
fn in_step<T>(
    cpus: usize,
    mut take: impl FnMut() -> T,
    arrange: impl Fn(&mut [T]),
    mut free: impl FnMut(T),
) {
    let mut held = Vec::from_iter((0..cpus).map(|_| Vec::with_capacity(EACH)));
    for step in 0..2 * EACH {
        for (cpu, held) in held.iter_mut().enumerate() {
            CPU.set(cpu as u8);
            if step == EACH {
                arrange(held);
            }
            if step < EACH { held.push(take()) } else { free(held.pop().expect("it took as many")) }
        }
    }
}

fn busiest(locks: impl Iterator<Item = LockStats>) -> u64 {
    locks.map(|lock| lock.acquisitions).max().unwrap_or(0)
}

fn frames(options: &Options, cpus: usize) -> u64 {
    let area = MemoryArea { start: 0, bytes: 4 * GIB as u64, usable: true };
    let (map, nodes) = (MemoryMap::new([area]).expect("one area makes a map"), &Topology::ONE_NODE);
    let mut bookkeeping =
        Box::new_uninit_slice(PageAllocator::<Simulated>::bookkeeping_bytes(&map, nodes, cpus));
    let pages = PageAllocator::<Simulated>::new(&map, nodes, cpus, &mut bookkeeping);
    let take = || pages.allocate(Request::FRAME).expect("half is enough");
    in_step(cpus, take, |held| options.random().shuffle(held), drop);
    busiest(pages.locks())
}

fn blocks(options: &Options, cpus: usize) -> u64 {
    let (region, mut random) = (Region::sparse(4 * GIB), options.random());
    // SAFETY: the region is ours, and outlives the heap.
    let heap = unsafe { crate::heap::seeded::<Simulated>(&region) };
    let before = busiest(heap.locks());
    let take = || {
        let layout = Layout::from_size_align(Sizes::SMALL.draw(&mut random) as usize, 8)
            .expect("it is small");
        (heap.allocate(layout).expect("the heap is large enough"), layout)
    };
    // SAFETY: each is live, with that layout.
    in_step(
        cpus,
        take,
        |held| held.reverse(),
        |(block, layout)| unsafe { heap.dealloc(block.as_ptr(), layout) },
    );
    busiest(heap.locks()) - before
}
