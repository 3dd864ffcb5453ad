//! The time that a frame allocator takes for a call.

use cleave_mm::FRAME_BYTES;
use cleave_replay::{Call, GIB, Trace, recordings};
use fastrand::Rng;

use crate::frame_allocators::{self, Allocator, NAMES, Workload};
use crate::measure::{Benchmark, timed};
use crate::options::Options;
use crate::row::{CLEAVE, Outcome, Row};
use crate::{scripts, threads};

const FRAME: u32 = FRAME_BYTES as u32;
const ALONE: &str = "Cleave on one thread";

pub const BENCHMARKS: &[Benchmark] = &[
    ("linux/pages", |options| {
        let row = |trace: Trace| {
            let title = format!("{}, pages", trace.name);
            play(options, &title, scripts::repeated(&trace, options.ops), None)
        };
        Ok(recordings::linux(&options.linux_traces, "pages")?.into_iter().map(row).collect())
    }),
    ("frames/pair", |options| {
        Ok(vec![play(
            options,
            "pair, 1 frame",
            scripts::bulk(&[0], options.ops, || FRAME),
            Some(0.5),
        )])
    }),
    ("runs/pair", |options| {
        let script = scripts::bulk(&[0], options.ops, || 4 * FRAME);
        Ok(vec![play(options, "pair, 4 frames", script, Some(0.5))])
    }),
    ("runs/mixed", |options| {
        let size = |random: &mut Rng| FRAME * if random.bool() { 1 } else { random.u32(2..=16) };
        let script = scripts::churn(&mut options.random(), 4096, options.ops, size);
        Ok(vec![play(options, "mixed", script, Some(0.5))])
    }),
    ("runs/bulk-2", |options| {
        let mut order = Vec::from_iter(0..(GIB / FRAME_BYTES) as u64);
        options.random().shuffle(&mut order);
        let scripts = [(); 2].map(|()| scripts::bulk(&order, 10 * order.len(), || FRAME));
        let row =
            timed(options, "bulk, 2 threads", &[NAMES, &[ALONE]].concat(), |name| match name {
                ALONE => frame_allocators::run(CLEAVE, &Play(&scripts[..1])),
                _ => frame_allocators::run(name, &Play(&scripts)),
            });
        Ok(vec![row.beside(&[ALONE], 1.5)])
    }),
];

fn play(options: &Options, title: &str, trace: Trace, floor: Option<f64>) -> Row {
    let traces = [trace];
    let row = timed(options, title, NAMES, |name| frame_allocators::run(name, &Play(&traces)));
    if floor.is_some() { row.beside(&["free-list"], floor) } else { row.beside(&NAMES[2..], None) }
}

/// Plays one trace on each thread.
struct Play<'t>(&'t [Trace]);

impl Workload for Play<'_> {
    fn run(&self, frames: &impl Allocator) -> Outcome {
        threads::per_thread(self.0, |trace, line| {
            // Each slot's first frame and count. Not zeros, so that the timed loop takes no page fault.
            let mut held = vec![(u32::MAX, 0); trace.slots];
            let lap = line.race(
                trace.recorded(),
                #[inline(always)]
                |call| step(frames, &mut held, call),
            );
            // A trace may end with nothing live, so it is played once more, as far as its peak.
            held.retain(|&(_, count)| count != 0);
            let mut more = vec![(0, 0); trace.slots];
            trace.calls[..trace.calls_to_peak]
                .iter()
                .try_for_each(|call| step(frames, &mut more, call));
            held.extend(more.into_iter().filter(|&(_, count)| count != 0));
            held.sort_unstable();
            assert!(held.windows(2).all(|two| two[0].0 + two[0].1 <= two[1].0), "blocks overlap");
            lap
        })
    }
}

#[inline(always)]
fn step(frames: &impl Allocator, held: &mut [(u32, u32)], call: &Call) -> Option<()> {
    let ((frame, count), wanted) = (&mut held[call.slot as usize], call.bytes / FRAME);
    match wanted {
        // SAFETY: a trace frees only what it has allocated.
        0 => unsafe { frames.free(*frame as usize, *count as usize, call.is_movable) },
        _ => *frame = frames.allocate(wanted as usize, call.is_movable)? as u32,
    }
    *count = wanted;
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Stuck;

    impl Allocator for Stuck {
        fn allocate(&self, _: usize, _: bool) -> Option<usize> {
            Some(7)
        }

        unsafe fn free(&self, _: usize, _: usize, _: bool) {}
    }

    #[test]
    #[should_panic = "blocks overlap"]
    fn a_frame_handed_out_twice_is_caught() {
        let _ = Play(&[scripts::bulk(&[0, 1], 20, || FRAME)]).run(&Stuck);
    }
}
