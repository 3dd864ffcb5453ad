//! Playing a trace in a child, for no longer than the lab can wait.

use std::alloc::GlobalAlloc;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cleave_replay::{Player, Trace, time_on_cpu};

use crate::child::progress;

/// The calls between two looks at the clock.
const CHUNK_CALLS: usize = 1024;

/// Why a replay has not come to its end.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    NoRoom,
    TooSlow,
}

/// Makes the calls with these indices, for as long as each `is_served`, and the child has had less CPU time
/// than its `patience`.
pub fn replay(
    player: &mut Player<'_, impl GlobalAlloc>,
    trace: &Trace,
    calls: Range<usize>,
    patience: Duration,
    is_served: impl Fn() -> bool,
) -> Result<(), Stop> {
    let (event, start, spare) =
        (&progress().event, Instant::now(), patience.saturating_sub(time_on_cpu()));
    for index in calls {
        event.store(index, Relaxed);
        if player.play(&trace.calls[index]).is_none() || !is_served() {
            return Err(Stop::NoRoom);
        }
        // The first clock is the cheap one.
        if index % CHUNK_CALLS == CHUNK_CALLS - 1
            && start.elapsed() > spare
            && time_on_cpu() > patience
        {
            return Err(Stop::TooSlow);
        }
    }
    Ok(())
}
