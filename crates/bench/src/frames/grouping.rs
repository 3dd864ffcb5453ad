//! What keeping pinned and movable frames apart does for large blocks.

use cleave_malloc::linux::Threads;
use cleave_mm::{Order, Request};
use fastrand::Rng;

use super::machine::Machine;
use super::{FRAMES, MEMORY_BYTES};
use crate::Benchmark;
use crate::measure::{OUT_OF_MEMORY, Outcome, medians};
use crate::report::{Column, Row, Unit};

const LIVE_FRAMES: usize = FRAMES * 8 / 10;
const REPLACEMENTS: usize = 4 * LIVE_FRAMES;

/// How each contender asks for a frame that could be moved.
const CONTENDERS: &[(Column, Request)] = &[
    (Column::subject("with grouping"), Request::FRAME.movable()),
    (Column::reference("without"), Request::FRAME),
];

pub const BENCHMARKS: &[Benchmark] = &[("churn", |options| {
    let cells = medians(options, CONTENDERS, |movable, round| {
        percent_in_huge_blocks(movable, options.random_for(round))
    });
    vec![Row::new("free memory in 2 MiB blocks", Unit::Percent, cells).at_least(80.0)]
})];

fn percent_in_huge_blocks(movable: Request, mut random: Rng) -> Outcome {
    let mut machine = Machine::new(MEMORY_BYTES, 1);
    let pages = machine.pages::<Threads>();
    let all_frames = pages.stats().free_frames;
    let allocate = |random: &mut Rng| {
        let is_pinned = random.u8(..10) == 0;
        let frame = pages.allocate(if is_pinned { Request::FRAME } else { movable });
        frame.map(|frame| (frame, is_pinned)).map_err(|_| OUT_OF_MEMORY)
    };
    let mut live = (0..LIVE_FRAMES).map(|_| allocate(&mut random)).collect::<Outcome<Vec<_>>>()?;
    for _ in 0..REPLACEMENTS {
        drop(live.swap_remove(random.usize(..LIVE_FRAMES)));
        live.push(allocate(&mut random)?);
    }
    live.retain(|&(_, is_pinned)| is_pinned);
    pages.flush();

    let free_frames = pages.stats().free_frames;
    assert_eq!(free_frames + live.len(), all_frames, "frames were lost");
    let frames_in = |order: Order| {
        pages
            .zones()
            .map(|zone| zone.free_blocks[order.get() as usize] * order.frames())
            .sum::<usize>()
    };
    let in_huge_blocks: usize =
        Order::all().filter(|&order| order >= Order::HUGE).map(frames_in).sum();
    Ok(100.0 * in_huge_blocks as f64 / free_frames as f64)
}
