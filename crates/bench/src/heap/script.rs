//! Random operations, generated before any clock starts.

use std::alloc::GlobalAlloc;

use fastrand::Rng;

use super::blocks::Slots;
use crate::measure::{OUT_OF_MEMORY, Outcome};

/// Block sizes in bytes, both ends included.
#[derive(Clone, Copy)]
pub enum Sizes {
    Uniform(u32, u32),
    LogUniform(u32, u32),
}

impl Sizes {
    pub const SMALL: Self = Self::Uniform(16, 512);
    const WIDE: Self = Self::LogUniform(16, 64 << 10);

    pub fn draw(self, random: &mut Rng) -> u32 {
        match self {
            Self::Uniform(least, most) => random.u32(least..=most),
            Self::LogUniform(least, most) => {
                let (least, most) = (f64::from(least), f64::from(most));
                (least * (most / least).powf(random.f64())).round() as u32
            }
        }
    }
}

pub struct Op {
    pub slot: u32,
    pub bytes: u32,
    pub resizes: bool,
}

/// Which method of [`Slots`] a script's operations are for.
#[derive(Clone, Copy)]
pub enum Step {
    Replace,
    Toggle,
}

pub struct Script {
    pub step: Step,
    pub ops: Vec<Op>,
    slots: usize,
    /// The blocks that are live at the start.
    opening: Vec<Op>,
}

impl Script {
    /// Replaces one of `live` blocks at random.
    pub fn churn(random: &mut Rng, live: usize, sizes: Sizes, ops: usize) -> Self {
        let opening = (0..live as u32)
            .map(|slot| Op { slot, bytes: sizes.draw(random), resizes: false })
            .collect();
        let ops = draw(random, live, sizes, ops);
        Self { step: Step::Replace, ops, slots: live, opening }
    }

    /// Allocates in a random slot if it is empty, and otherwise frees.
    pub fn wide(random: &mut Rng, slots: usize, ops: usize) -> Self {
        let ops = draw(random, slots, Sizes::WIDE, ops);
        Self { step: Step::Toggle, ops, slots, opening: Vec::new() }
    }

    /// Resizing half of the full slots settles at a third each of allocate, free and resize.
    pub fn wide_with_realloc(random: &mut Rng, slots: usize, ops: usize) -> Self {
        let mut script = Self::wide(random, slots, ops);
        script.ops.iter_mut().for_each(|op| op.resizes = random.bool());
        script
    }

    /// Allocates `blocks` small blocks and then frees them oldest first, over and over.
    pub fn bulk(random: &mut Rng, blocks: usize, ops: usize) -> Self {
        let op = |step| Op {
            slot: (step % blocks) as u32,
            bytes: Sizes::SMALL.draw(random),
            resizes: false,
        };
        Self {
            step: Step::Toggle,
            ops: (0..ops).map(op).collect(),
            slots: blocks,
            opening: Vec::new(),
        }
    }

    /// Frees every other one of `live` equal blocks and then the rest: the worst order for a list.
    pub fn evens_then_odds(random: &mut Rng, live: usize) -> Self {
        let order = (0..live as u32).step_by(2).chain((1..live as u32).step_by(2));
        let ops = order.map(|slot| Op { slot, bytes: 64, resizes: false }).collect();
        Self { step: Step::Toggle, ops, ..Self::churn(random, live, Sizes::Uniform(64, 64), 0) }
    }

    /// The slots as they are before the first operation.
    pub fn open<'h, H: GlobalAlloc>(&self, heap: &'h H) -> Outcome<Slots<'h, H>> {
        let mut slots = Slots::new(heap, self.slots);
        self.opening.iter().try_for_each(|op| slots.replace(op)).ok_or(OUT_OF_MEMORY)?;
        Ok(slots)
    }

    /// Plays `ops` without a clock.
    pub fn play(&self, slots: &mut Slots<'_, impl GlobalAlloc>, ops: &[Op]) -> Outcome<()> {
        let done = match self.step {
            Step::Replace => ops.iter().try_for_each(|op| slots.replace(op)),
            Step::Toggle => ops.iter().try_for_each(|op| slots.toggle(op)),
        };
        done.ok_or(OUT_OF_MEMORY)
    }
}

fn draw(random: &mut Rng, slots: usize, sizes: Sizes, ops: usize) -> Vec<Op> {
    let op = |_| Op { slot: random.u32(..slots as u32), bytes: sizes.draw(random), resizes: false };
    (0..ops).map(op).collect()
}
