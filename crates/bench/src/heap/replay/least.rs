//! The least heap in which a trace runs.

use std::alloc::GlobalAlloc;

use super::player::Player;
use super::trace::Trace;
use crate::heap::Workload;
use crate::heap::contenders::Contender;
use crate::measure::{OUT_OF_MEMORY, Outcome};
use crate::region::Region;

/// The heaps that are tried are multiples of this.
const STEP_BYTES: usize = 256;
/// A heap that fails in this many times the peak is given up.
const MOST_TIMES_PEAK: usize = 64;

/// The trace's peak, in percent of the least region plus the allocator's own struct.
pub fn peak_share(heap: Contender, trace: &Trace) -> Outcome {
    let run = |steps| heap.run(&mut Region::sparse(steps * STEP_BYTES), trace);
    let steps = bisect(trace.peak_bytes.div_ceil(STEP_BYTES) - 1, |steps| run(steps).is_ok())?;
    let struct_bytes = run(steps)?;
    Ok(100.0 * trace.peak_bytes as f64 / (steps * STEP_BYTES + struct_bytes) as f64)
}

/// A size that works, just above one that does not. Success is not monotonic in size, so a smaller
/// one may work by luck.
fn bisect(too_small: usize, works: impl Fn(usize) -> bool) -> Outcome<usize> {
    let (mut low, mut high) = (too_small, 2 * too_small + 1);
    while !works(high) {
        if high > MOST_TIMES_PEAK * too_small {
            return Err(OUT_OF_MEMORY);
        }
        (low, high) = (high, 2 * high);
    }
    while high - low > 1 {
        let middle = low.midpoint(high);
        if works(middle) { high = middle } else { low = middle }
    }
    Ok(high)
}

impl Workload for Trace {
    /// The size of the heap's own struct.
    type Sample = usize;

    fn run(&self, heap: &(impl GlobalAlloc + Sync)) -> Outcome<usize> {
        let mut player = Player::new(heap, self.slots);
        for (index, call) in self.calls.iter().enumerate() {
            if index == self.calls_to_peak {
                player.assert_disjoint();
            }
            player.play(call).ok_or(OUT_OF_MEMORY)?;
        }
        Ok(size_of_val(heap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bisection_finds_the_edge_or_gives_up() {
        for edge in [101, 137, 201, 202, 999] {
            assert_eq!(bisect(100, |size| size >= edge), Ok(edge));
        }
        assert_eq!(bisect(100, |_| false), Err(OUT_OF_MEMORY));
    }
}
