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
        let frame = black_box(frames.allocate::<COUNT>()?);
        assert!(frame.is_multiple_of(COUNT), "a block is misaligned");
        // SAFETY: it has just been allocated.
        unsafe { frames.free::<COUNT>(frame) };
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
            *places.next()? = frames.allocate::<1>()?;
            Some(())
        })?;
        // A contender that was stopped early still frees as many as the others.
        held.truncate(allocating.ops);
        held.extend(take::<1>(frames, self.frames - allocating.ops)?);
        assert_distinct::<1>(&held);
        self.random.clone().shuffle(&mut held);
        let freeing = time(&held, |&frame| {
            // SAFETY: each was allocated above, and comes up once.
            unsafe { frames.free::<1>(frame) };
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
                    unsafe { frames.free::<1>(*place) };
                    *place = frames.allocate::<1>()?;
                    Some(())
                },
            )?;
            assert_distinct::<1>(&held);
            Ok(lap)
        })
    }
}

pub fn take<const COUNT: usize>(frames: &impl Allocator, blocks: usize) -> Outcome<Vec<usize>> {
    (0..blocks).map(|_| frames.allocate::<COUNT>().ok_or(OUT_OF_MEMORY)).collect()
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
        fn allocate<const COUNT: usize>(&self) -> Option<usize> {
            Some(7)
        }

        unsafe fn free<const COUNT: usize>(&self, _: usize) {}
    }

    #[test]
    #[should_panic = "a frame was handed out twice"]
    fn a_frame_handed_out_twice_is_caught() {
        let _ = Half { frames: 2, random: Rng::with_seed(0) }.run(&Stuck);
    }
}
