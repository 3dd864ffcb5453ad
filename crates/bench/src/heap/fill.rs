//! How much of a heap is in live requested bytes when the first request fails.

use std::alloc::GlobalAlloc;

use fastrand::Rng;

use super::blocks::{Block, assert_disjoint};
use super::contenders::Contender;
use super::script::Sizes;
use super::{CONTENDERS, Workload};
use crate::measure::{Outcome, chosen, medians};
use crate::options::Options;
use crate::region::{MIB, Region};
use crate::report::{Row, Unit};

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
    Row::new(title, Unit::Percent, cells).at_least(90.0)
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
