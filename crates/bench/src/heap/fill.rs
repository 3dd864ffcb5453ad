//! How much of a heap is in live requested bytes when the first request fails.

use std::alloc::GlobalAlloc;

use fastrand::Rng;

use super::blocks::{Block, assert_disjoint};
use super::contenders::Contender;
use super::script::Sizes;
use super::{CONTENDERS, Workload};
use crate::measure::{Outcome, chosen, medians};
use crate::options::Options;
use crate::region::{KIB, MIB, Region};
use crate::report::{Cell, Column, Row, Unit};

const MOST_SEEDS: usize = 2000;
/// A larger heap holds more blocks and varies less, so it gets only the seeds that fill this much.
const BYTES_OVER_ALL_SEEDS: usize = 512 * MIB;

struct Fill {
    random: Rng,
    sizes: Sizes,
    region_bytes: usize,
}

pub fn row(options: &Options, title: &'static str, sizes: Sizes) -> Row {
    let region_bytes = options.fill_mib * MIB;
    let mut region = Region::touched(region_bytes);
    let mut first_fit = None;
    let cells = medians(options, &chosen(options, CONTENDERS), |heap, round| {
        if heap.is_hosted() {
            return Err("no fixed heap");
        }
        let fill = Fill { random: options.random_for(round), sizes, region_bytes };
        match heap {
            // It needs many seconds for one round, and the figure has no noise to average out.
            Contender::LinkedList => *first_fit.get_or_insert_with(|| heap.run(&mut region, &fill)),
            _ => heap.run(&mut region, &fill),
        }
    });
    judged(Row::new(title, Unit::Percent, cells))
}

fn judged(row: Row) -> Row {
    row.trails_by_at_most(3.0, "talc").best_fit_leads_by(-1.0, "talc")
}

/// The mean over many seeds, since one seed's figure for a small heap is points off.
pub fn mean_row(options: &Options, contenders: &[(Column, Contender)], region_bytes: usize) -> Row {
    let sizes = Sizes::Uniform(16, (region_bytes / 100).min(10_000) as u32);
    let seeds = (BYTES_OVER_ALL_SEEDS / region_bytes).clamp(1, MOST_SEEDS);
    let mut region = Region::touched(region_bytes);
    let mut cells = Vec::new();
    for &(column, heap) in contenders {
        let fill = |seed| Fill { random: options.random_for(seed), sizes, region_bytes };
        let sum: Outcome = (0..seeds).map(|seed| heap.run(&mut region, &fill(seed))).sum();
        cells.push(Cell { column, figure: sum.map(|sum| sum / seeds as f64) });
    }
    let title = match region_bytes {
        ..MIB => format!("fill, {} KiB", region_bytes / KIB),
        _ => format!("fill, {} MiB", region_bytes / MIB),
    };
    judged(Row::new(title, Unit::Percent, cells))
}

impl Fill {
    fn step(&self, heap: &impl GlobalAlloc, random: &mut Rng, live: &mut Vec<Block>) -> Option<()> {
        let bytes = self.sizes.draw(random);
        if live.is_empty() || random.bool() {
            live.push(Block::new(heap, bytes, random.u32(..))?);
            return Some(());
        }
        let index = random.usize(..live.len());
        // SAFETY: every live block came from this heap.
        unsafe {
            match random.bool() {
                true => live.swap_remove(index).free(heap),
                false => live[index].resize(heap, bytes)?,
            }
        }
        Some(())
    }
}

impl Workload for Fill {
    type Sample = f64;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome {
        let (mut random, mut live) = (self.random.clone(), Vec::new());
        while self.step(heap, &mut random, &mut live).is_some() {}
        assert_disjoint(live.iter());
        let live_bytes: usize = live.iter().map(Block::bytes).sum();
        // Tables in the allocator's own struct are bookkeeping too.
        Ok(100.0 * live_bytes as f64 / (self.region_bytes + size_of_val(heap)) as f64)
    }
}
