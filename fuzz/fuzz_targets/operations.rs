//! Sequences of heap and page operations, against the models of the library's own tests.

#![no_main]

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../crates/mm/tests/host/support/mod.rs"]
mod support;

use cleave_mm::MemoryArea;
use support::{Step, heap_model, page_model};

/// Start, length and kind.
type Area = (u32, u32, u8);

libfuzzer_sys::fuzz_target!(|input: (u8, u16, [Area; 5], Vec<Step>)| {
    let (shape, seed, areas, steps) = input;
    if shape % 10 < heap_model::SHAPES {
        return heap_model::run(shape % 10, seed.into(), &steps);
    }
    let within = |bytes: u32| u64::from(bytes) % page_model::SPACE_BYTES as u64;
    let areas = areas.map(|(start, bytes, kind)| MemoryArea {
        start: within(start),
        bytes: within(bytes) >> (1 + kind / 4 % 16),
        usable: kind % 4 != 0,
    });
    page_model::run(&areas, &steps);
});
