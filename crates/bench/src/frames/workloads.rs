//! The timed frame workloads.

use std::hint::black_box;

use fastrand::Rng;

use super::{Allocator, Workload};
use crate::measure::{OUT_OF_MEMORY, Outcome, time};
use crate::threads::per_thread;

/// Allocates a block of `COUNT` frames and frees it at once.
pub struct Pair<const COUNT: usize> {
    pub ops: usize,
    pub threads: usize,
}

impl<const COUNT: usize> Pair<COUNT> {
    #[inline(always)]
    pub fn step(frames: &impl Allocator) -> Option<()> {
        let frame = black_box(frames.allocate(COUNT)?);
        assert!(frame.is_multiple_of(COUNT), "a block is misaligned");
        // SAFETY: it has just been allocated.
        unsafe { frames.free(frame, COUNT) };
        Some(())
    }
}

impl<const COUNT: usize> Workload for Pair<COUNT> {
    type Sample = f64;

    fn run(&self, frames: &impl Allocator) -> Outcome {
        per_thread(self.threads, |line| {
            line.race(
                &vec![(); self.ops],
                #[inline(always)]
                move |()| Self::step(frames),
            )
        })
    }
}

/// Allocates single frames, then frees them in random order. Each phase gives a figure.
pub struct Half {
    pub frames: usize,
    pub random: Rng,
}

impl Workload for Half {
    type Sample = [f64; 2];

    fn run(&self, frames: &impl Allocator) -> Outcome<[f64; 2]> {
        // Filled first, so that the timed loop takes no page fault.
        let mut held = vec![usize::MAX; self.frames];
        let mut places = held.iter_mut();
        let allocating = time(&vec![(); self.frames], move |()| {
            *places.next()? = frames.allocate(1)?;
            Some(())
        })?;
        // A contender that was stopped early still frees as many as the others.
        held.truncate(allocating.ops);
        held.extend(take::<1>(frames, self.frames - allocating.ops)?);
        assert_distinct::<1>(&held);
        self.random.clone().shuffle(&mut held);
        let freeing = time(&held, |&frame| {
            // SAFETY: each was allocated above, and comes up once.
            unsafe { frames.free(frame, 1) };
            Some(())
        })?;
        Ok([allocating.nanoseconds_each(), freeing.nanoseconds_each()])
    }
}

/// Holds single frames, and replaces one at random.
pub struct Replace {
    live: usize,
    victims: Vec<u32>,
}

impl Replace {
    pub fn new(random: &mut Rng, live: usize, ops: usize) -> Self {
        Self { live, victims: (0..ops).map(|_| random.u32(..live as u32)).collect() }
    }
}

impl Workload for Replace {
    type Sample = f64;

    fn run(&self, frames: &impl Allocator) -> Outcome {
        per_thread(1, |line| {
            let mut held = take::<1>(frames, self.live)?;
            let lap = line.race(
                &self.victims,
                #[inline(always)]
                |&victim| {
                    let place = &mut held[victim as usize];
                    // SAFETY: the frame is ours, and is forgotten at once.
                    unsafe { frames.free(*place, 1) };
                    *place = frames.allocate(1)?;
                    Some(())
                },
            )?;
            assert_distinct::<1>(&held);
            Ok(lap)
        })
    }
}

/// Holds blocks of which half are single frames and half 2 to 16, and replaces one at random.
pub struct Mixed {
    opening: Vec<usize>,
    /// The block that goes, and the length of the one that comes.
    ops: Vec<(u16, u16)>,
}

impl Mixed {
    const LIVE: u16 = 4096;

    pub fn new(random: &mut Rng, ops: usize) -> Self {
        let length = |random: &mut Rng| if random.bool() { 1 } else { random.u16(2..=16) };
        let opening = (0..Self::LIVE).map(|_| length(random).into()).collect();
        Self {
            opening,
            ops: (0..ops).map(|_| (random.u16(..Self::LIVE), length(random))).collect(),
        }
    }
}

impl Workload for Mixed {
    type Sample = f64;

    fn run(&self, frames: &impl Allocator) -> Outcome {
        per_thread(1, |line| {
            let opening = self.opening.iter().map(|&count| Some((frames.allocate(count)?, count)));
            let mut held: Vec<_> = opening.collect::<Option<_>>().ok_or(OUT_OF_MEMORY)?;
            let lap = line.race(
                &self.ops,
                #[inline(always)]
                |&(victim, count)| {
                    let place = &mut held[usize::from(victim)];
                    // SAFETY: the block is ours, and is forgotten at once.
                    unsafe { frames.free(place.0, place.1) };
                    *place = (frames.allocate(count.into())?, count.into());
                    Some(())
                },
            )?;
            held.sort_unstable();
            assert!(held.windows(2).all(|two| two[0].0 + two[0].1 <= two[1].0), "blocks overlap");
            Ok(lap)
        })
    }
}

/// Each thread takes many frames one by one and frees them in random order, as a growing process does.
pub struct Bulk {
    /// A frame's place in the order of taking, for each in the order of freeing.
    order: Vec<u32>,
    pub threads: usize,
}

impl Bulk {
    const ROUNDS: usize = 5;

    pub fn new(random: &mut Rng, frames: usize, threads: usize) -> Self {
        let mut order = Vec::from_iter(0..frames as u32);
        random.shuffle(&mut order);
        Self { order, threads }
    }
}

impl Workload for Bulk {
    type Sample = f64;

    fn run(&self, frames: &impl Allocator) -> Outcome {
        let takes = (0..self.order.len() as u32).map(|place| (true, place));
        let ops = Vec::from_iter(takes.chain(self.order.iter().map(|&place| (false, place))));
        let ops = ops.repeat(Self::ROUNDS);
        per_thread(self.threads, |line| {
            let mut held = vec![u32::MAX; self.order.len()];
            line.race(
                &ops,
                #[inline(always)]
                |&(is_take, place)| {
                    let place = &mut held[place as usize];
                    match is_take {
                        true => *place = frames.allocate(1)? as u32,
                        // SAFETY: each was taken in this round, and comes up once.
                        false => unsafe { frames.free(*place as usize, 1) },
                    }
                    Some(())
                },
            )
        })
    }
}

pub fn take<const COUNT: usize>(frames: &impl Allocator, blocks: usize) -> Outcome<Vec<usize>> {
    (0..blocks).map(|_| frames.allocate(COUNT).ok_or(OUT_OF_MEMORY)).collect()
}

pub fn assert_distinct<const COUNT: usize>(held: &[usize]) {
    let mut sorted = held.to_vec();
    sorted.sort_unstable();
    assert!(sorted.windows(2).all(|two| two[0] + COUNT <= two[1]), "a frame was handed out twice");
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Stuck;

    impl Allocator for Stuck {
        fn allocate(&self, _: usize) -> Option<usize> {
            Some(7)
        }

        unsafe fn free(&self, _: usize, _: usize) {}
    }

    #[test]
    #[should_panic = "a frame was handed out twice"]
    fn a_frame_handed_out_twice_is_caught() {
        let _ = Half { frames: 2, random: Rng::with_seed(0) }.run(&Stuck);
    }
}
