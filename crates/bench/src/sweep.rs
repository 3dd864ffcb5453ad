//! The search for cliffs: every size, alignment and order, in an empty and in a nearly full allocator.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cleave_mm::{FRAME_BYTES, Order};
use fastrand::Rng;

use crate::measure::{OUT_OF_MEMORY, Outcome, chosen, interleave, median};
use crate::options::Options;
use crate::region::{GIB, KIB, MIB, Region};
use crate::report::{Cell, Column, Point, Row, Unit};
use crate::threads::{on_two_cpus, wait_until};
use crate::{Benchmark, frames, heap};

pub const MOST_SLOWDOWN: f64 = 1.5;
pub const AXES: [&str; 3] = ["heap, by size", "heap, by alignment", "frames, by order"];
pub const SETTINGS: [Setting; 4] = [
    Setting { name: "empty", is_full: false, threads: 1 },
    Setting { name: "empty, 2 threads", is_full: false, threads: 2 },
    Setting { name: "90% full", is_full: true, threads: 1 },
    Setting { name: "90% full, 2 threads", is_full: true, threads: 2 },
];

const HEAP_BYTES: usize = GIB;
const ALIGNED_BYTES: usize = 64;
/// Each thread allocates this many blocks and then frees them, or one if they are large.
const BURST: usize = 4;
const MOST_BURST_SHARE: usize = 64;
const WARM_UP: Duration = Duration::from_micros(500);
const TIMED: Duration = Duration::from_micros(1500);

#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    is_full: bool,
    threads: usize,
}

pub const BENCHMARKS: &[Benchmark] = &[
    ("sizes", |options| {
        // Each power of two, and a size between two that is no class of anyone's.
        let between = (2..26).map(|order| (1 << order) * 13 / 10 + 1);
        let mut sizes = Vec::from_iter((0..=26).map(|order| 1 << order).chain(between));
        sizes.sort_unstable();
        on_heaps(options, AXES[0], sizes.into_iter().map(|size| (size, size, 8)).collect())
    }),
    ("alignments", |options| {
        on_heaps(
            options,
            AXES[1],
            (0..=24).map(|order| (1 << order, ALIGNED_BYTES, 1 << order)).collect(),
        )
    }),
    ("orders", |options| {
        let shapes =
            Order::all().map(|order| (order.bytes(), order.bytes(), order.bytes())).collect();
        rows(options, AXES[2], shapes, frames::CONTENDERS, |frames, sweep| frames.run(sweep))
    }),
];

/// Its place on the axis, its size and its alignment.
type Shape = (usize, usize, usize);

fn on_heaps(options: &Options, axis: &'static str, shapes: Vec<Shape>) -> Vec<Row> {
    let mut region = Region::touched(HEAP_BYTES);
    rows(options, axis, shapes, heap::CONTENDERS, |heap, sweep| match heap.is_hosted() {
        true => Err("no fixed heap"),
        false => heap.run(&mut region, sweep),
    })
}

fn rows<K: Copy>(
    options: &Options,
    axis: &'static str,
    shapes: Vec<Shape>,
    contenders: &[(Column, K)],
    mut run: impl FnMut(K, &Sweep) -> Outcome<Vec<Outcome>>,
) -> Vec<Row> {
    let mut contenders = chosen(options, contenders);
    contenders.retain(|(column, _)| *column != Column::PORTABLE);
    let mut rows = Vec::new();
    for setting in SETTINGS {
        let sweep = Sweep { shapes: &shapes, setting, random: options.random() };
        let all = interleave(options, &contenders, |contender, _| run(contender, &sweep));
        for (index, &(bytes, ..)) in shapes.iter().enumerate() {
            let cell = |(column, rounds): &(Column, Outcome<Vec<Vec<Outcome>>>)| {
                let samples = rounds.as_ref().map_err(|reason| *reason).and_then(|rounds| {
                    rounds.iter().map(|round| round[index]).collect::<Outcome<Vec<_>>>()
                });
                Cell { column: *column, figure: samples.map(|samples| median(samples.into_iter())) }
            };
            let title = format!("{}, {}", bytes_text(bytes), setting.name);
            let mut row = Row::new(title, Unit::Nanoseconds, all.iter().map(cell).collect());
            row.point = Some(Point { axis, bytes, setting: setting.name });
            // Where no peer finds room, there is nothing to compare.
            if row.best_peer().is_some() {
                rows.push(row.within_peers(MOST_SLOWDOWN));
            }
        }
    }
    rows
}

pub fn bytes_text(bytes: usize) -> String {
    let units = [(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
    let (unit, name) = units.into_iter().find(|&(unit, _)| bytes >= unit).unwrap_or((1, "B"));
    format!("{:.*} {name}", usize::from(!bytes.is_multiple_of(unit)), bytes as f64 / unit as f64)
}

/// Every shape in turn, on one allocator.
struct Sweep<'a> {
    shapes: &'a [Shape],
    setting: Setting,
    random: Rng,
}

impl Sweep<'_> {
    /// `free` is given only what `allocate` returned, with the same layout.
    #[inline(always)]
    fn run_on(
        &self,
        total_bytes: usize,
        allocate: impl Fn(Layout) -> Option<usize> + Sync,
        free: impl Fn(usize, Layout) + Sync,
    ) -> Outcome<Vec<Outcome>> {
        if self.setting.is_full {
            self.fill(total_bytes, &allocate, &free)?;
        }
        let arrivals = AtomicUsize::new(0);
        let work = || {
            let point = |(index, &(_, size, align)): (usize, &Shape)| {
                arrivals.fetch_add(1, SeqCst);
                wait_until(|| arrivals.load(SeqCst) >= (index + 1) * self.setting.threads);
                let layout = Layout::from_size_align(size, align).expect("the shapes are valid");
                let burst = if size.max(align) * BURST <= total_bytes / MOST_BURST_SHARE {
                    BURST
                } else {
                    1
                };
                bursts_for(WARM_UP, burst, layout, &allocate, &free)?;
                bursts_for(TIMED, burst, layout, &allocate, &free)
            };
            self.shapes.iter().enumerate().map(point).collect::<Vec<_>>()
        };
        if self.setting.threads == 1 {
            return Ok(work());
        }
        // The mean of two rates, so that an unfair lock neither gains nor loses.
        let (first, second) = on_two_cpus(work, work)?;
        Ok(first.into_iter().zip(second).map(|(a, b)| Ok(2.0 / (1.0 / a? + 1.0 / b?))).collect())
    }

    /// Fills 92% with powers of two, which suit every contender, and frees some at random.
    fn fill(
        &self,
        total_bytes: usize,
        allocate: impl Fn(Layout) -> Option<usize>,
        free: impl Fn(usize, Layout),
    ) -> Outcome<()> {
        let (mut random, mut held, mut used_bytes) = (self.random.clone(), Vec::new(), 0);
        while used_bytes < total_bytes / 100 * 92 {
            let layout =
                Layout::from_size_align(FRAME_BYTES << random.u32(..10), 8).expect("it is small");
            held.push((allocate(layout).ok_or(OUT_OF_MEMORY)?, layout));
            used_bytes += layout.size();
        }
        while used_bytes > total_bytes / 100 * 90 {
            let (block, layout) = held.swap_remove(random.usize(..held.len()));
            free(block, layout);
            used_bytes -= layout.size();
        }
        Ok(())
    }
}

/// The nanoseconds that one block takes to allocate and free.
#[inline(never)]
fn bursts_for(
    duration: Duration,
    burst: usize,
    layout: Layout,
    allocate: impl Fn(Layout) -> Option<usize>,
    free: impl Fn(usize, Layout),
) -> Outcome {
    let (start, mut blocks, mut held) = (Instant::now(), 0, [0; BURST]);
    loop {
        // The clock is read ever less often, since it costs more than a call.
        for _ in 0..1 + blocks / burst / 4 {
            for index in 0..burst {
                let Some(block) = allocate(layout) else {
                    held[..index].iter().for_each(|&block| free(block, layout));
                    return Err(OUT_OF_MEMORY);
                };
                held[index] = black_box(block);
            }
            held[..burst].iter().for_each(|&block| free(block, layout));
            blocks += burst;
        }
        if start.elapsed() >= duration {
            return Ok(start.elapsed().as_nanos() as f64 / blocks as f64);
        }
    }
}

impl heap::Workload for Sweep<'_> {
    type Sample = Vec<Outcome>;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<Vec<Outcome>> {
        let allocate = |layout: Layout| {
            // SAFETY: no size is 0.
            let block = unsafe { heap.alloc(layout) }.expose_provenance();
            // A peer may give what it has, aligned or not.
            if block & (layout.align() - 1) != 0 {
                // SAFETY: it has just been allocated.
                unsafe { heap.dealloc(std::ptr::with_exposed_provenance_mut(block), layout) };
                return None;
            }
            (block != 0).then_some(block)
        };
        // SAFETY: `run_on` passes a live block and its layout.
        let free = |block, layout| unsafe {
            heap.dealloc(std::ptr::with_exposed_provenance_mut(block), layout)
        };
        self.run_on(HEAP_BYTES, allocate, free)
    }
}

impl frames::Workload for Sweep<'_> {
    type Sample = Vec<Outcome>;

    fn run(&self, frames: &impl frames::Allocator) -> Outcome<Vec<Outcome>> {
        let allocate = |layout: Layout| frames.allocate(layout.size() / FRAME_BYTES);
        // SAFETY: `run_on` passes a live block and its layout.
        let free =
            |block, layout: Layout| unsafe { frames.free(block, layout.size() / FRAME_BYTES) };
        self.run_on(frames::MEMORY_BYTES, allocate, free)
    }
}
