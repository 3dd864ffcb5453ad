//! Seeded random maps and operations, against the models.

use cleave_mm::{MemoryArea, MemoryMap};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::page_model::{SPACE_BYTES, is_usable};
use crate::support::{Step, heap_model, page_model};

/// Overlapping areas of any size, with edges on, beside and between frame boundaries.
fn areas() -> impl Strategy<Value = Vec<MemoryArea>> {
    let edge = || prop_oneof![Just(0), Just(1), Just(0x400), Just(4095), 0..4096u64];
    let area = (0..SPACE_BYTES as u64 / 4096, edge(), 0..4096u64, 0..12u32, edge(), 0..4u8);
    let area = area.prop_map(|(frame, start_edge, frames, shrink, end_edge, kind)| MemoryArea {
        start: frame.saturating_sub(500) * 4096 + start_edge,
        bytes: (frames >> if kind == 0 { 4 + shrink } else { shrink / 3 }) * 4096 + end_edge,
        usable: kind != 0,
    });
    vec(area, 0..12)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 120, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_map_has_exactly_the_usable_frames(areas in areas()) {
        let map = MemoryMap::new(areas.iter().copied()).unwrap();
        let found: Vec<_> = map.usable().flat_map(|run| run.iter()).map(|frame| frame.number()).collect();
        let expected: Vec<_> = (0..2 * SPACE_BYTES / 4096).filter(|&frame| is_usable(&areas, frame)).collect();
        prop_assert_eq!(found, expected);
    }

    #[test]
    fn the_page_allocator_follows_its_model(areas in areas(), steps in vec(any::<Step>(), 1..200)) {
        page_model::run(&areas, &steps);
    }

    #[test]
    fn a_best_fit_heap_follows_its_model(shape in heap_model::SHAPES / 2..heap_model::SHAPES, seed: usize, steps in vec(any::<Step>(), 1..600)) {
        heap_model::run(shape, seed, &steps);
    }

    #[test]
    fn a_buddy_heap_follows_its_model(shape in 0..heap_model::SHAPES / 2, seed: usize, steps in vec(any::<Step>(), 1..600)) {
        heap_model::run(shape, seed, &steps);
    }
}

#[cfg(target_pointer_width = "64")]
mod a_machine_refuses_only_what_cannot_be_had {
    use crate::support::rival::Rival;
    use crate::support::{Random, machine_model};

    fn beside(rival: Rival) {
        let (mut random, mut failures) = (Random(1), 0);
        let mut word = || random.below(1 << 32) as u32;
        for _ in 0..6 {
            let steps = Vec::from_iter((0..100).map(|_| (word() as u8, word(), word())));
            failures += machine_model::run(rival, &steps);
        }
        assert!(failures >= 10, "only {failures} requests failed");
    }

    #[test]
    fn alone() {
        beside(Rival::Nobody);
    }

    #[test]
    fn with_a_handler() {
        beside(Rival::Handler);
    }

    #[test]
    fn with_preemption() {
        beside(Rival::Task);
    }

    #[test]
    fn with_a_thread() {
        beside(Rival::Thread);
    }
}
