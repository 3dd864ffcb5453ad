//! A heap's memory at one moment, for the page.

use std::ops::Range;

use cleave_replay::{KIB, Trace};
use serde_json::{Value, json};

use crate::model::Model;

/// Each cell stands for an equal part of the heap, and is drawn in eighths.
const CELLS: usize = 2048;
const STOPS: usize = 60;

/// Every policy is pictured in a heap of this size. It is a whole number of cells.
pub fn heap_bytes(trace: &Trace) -> usize {
    (trace.peak_bytes / 5 * 8).max(16 * KIB).next_multiple_of(8 * CELLS)
}

/// After how many calls there is a picture: at even steps, and at the peak.
pub fn stops(trace: &Trace) -> Vec<usize> {
    let even = (1..=STOPS).map(|stop| (stop * trace.recorded_calls).div_ceil(STOPS));
    let mut stops = Vec::from_iter(even.chain([trace.calls_to_peak]));
    stops.sort_unstable();
    stops.dedup();
    stops
}

/// `live` has the requested bytes of each block. The model knows what is free, and all else is taken.
pub fn draw(model: &Model, heap_bytes: usize, live: impl Iterator<Item = Range<usize>>) -> Value {
    let cell_bytes = heap_bytes / CELLS;
    let live = bytes_by_cell(live, model.origin, cell_bytes);
    let free = bytes_by_cell(model.gaps(), model.origin, cell_bytes);
    // One live byte is enough to keep a cell from being used whole, so it shows.
    let eighths =
        |bytes: usize| ((8 * bytes + cell_bytes / 2) / cell_bytes).max(bytes.min(1)) as u8;
    let cell = |(&live, &free)| char::from(b'#' + 9 * eighths(live) + eighths(cell_bytes - free));
    json!({
        "cells": String::from_iter(live.iter().zip(&free).map(cell)),
        "liveBytes": live.iter().sum::<usize>(),
        "freeBytes": model.free_bytes,
        "gaps": model.gaps().count(),
        "longestGap": model.gaps().map(|gap| gap.len()).max().unwrap_or(0),
    })
}

fn bytes_by_cell(
    ranges: impl Iterator<Item = Range<usize>>,
    origin: usize,
    cell_bytes: usize,
) -> Vec<usize> {
    let mut cells = vec![0; CELLS];
    for range in ranges {
        let (mut start, end) = (range.start - origin, range.end - origin);
        while start < end {
            let cell = start / cell_bytes;
            let next = end.min((cell + 1) * cell_bytes);
            cells[cell] += next - start;
            start = next;
        }
    }
    cells
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_has_its_eighths_of_live_and_of_taken_bytes() {
        let mut model = Model::new(0x1000);
        model.free(&(0x1300..0x1000 + 512 * CELLS));
        let picture = draw(&model, 512 * CELLS, [0x1000..0x1100, 0x11ff..0x1201].into_iter());
        let cells = picture["cells"].as_str().unwrap().bytes().map(|cell| cell - b'#');
        let eighths = Vec::from_iter(cells.map(|cell| (cell / 9, cell % 9)));
        assert_eq!(eighths[..3], [(4, 8), (1, 4), (0, 0)]);
        assert_eq!((&picture["liveBytes"], &picture["gaps"]), (&json!(258), &json!(1)));
    }
}
