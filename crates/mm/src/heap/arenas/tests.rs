//! The bins, the tree and the table, each against a plain collection.

extern crate std;

use core::ptr::NonNull;
use std::collections::BTreeSet;
use std::vec::Vec;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::table::CELL_SPAN;
use super::tree::Tree;
use super::*;
use crate::heap::batch::slot_of;
use crate::heap::{NoSource, Source};

/// Untouched memory, aligned to a section.
fn with_memory(bytes: usize, test: impl FnOnce(usize)) {
    let mut memory = Vec::<u8>::with_capacity(bytes + SECTION_BYTES);
    test(memory.as_mut_ptr().expose_provenance().next_multiple_of(SECTION_BYTES));
}

/// Has idle lists, since it claims to grow.
struct Growing;

// SAFETY: it hands out nothing.
unsafe impl Source for Growing {
    fn take_arena(&self, _: core::ops::RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        None
    }

    fn take_bookkeeping(&self, _: usize) -> Option<NonNull<u8>> {
        None
    }

    unsafe fn give_back(&self, _: NonNull<[u8]>) {}
}

/// Sizes that crowd a few bins, from the first to the last.
fn sizes() -> impl Strategy<Value = usize> {
    let near =
        prop_oneof![Just(16), Just(496), Just(4096), Just(40 << 10), Just(7 << 20), Just(12 << 20)];
    (near, 0..24usize, 0..3u32)
        .prop_map(|(near, step, shift)| near + ((step * UNIT_BYTES) << (4 * shift)))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn bins_give_the_best_fit_and_every_idle_run(steps in vec((sizes(), any::<bool>()), 1..300)) {
        const BYTES: usize = 128 << 20;
        with_memory(BYTES, |start| {
            let (mut bins, mut runs, mut next) = (Bins::new(), BTreeSet::new(), start);
            for (bytes, inserts) in steps {
                if inserts && next + bytes <= start + BYTES {
                    bins.insert::<Growing>(&(next..next + bytes), true);
                    runs.insert((bytes, next));
                    next += bytes;
                    continue;
                }
                let found = bins.find(bytes, 1);
                assert_eq!(found.as_ref().map(Range::len), runs.range((bytes, 0)..).next().map(|run| run.0));
                // Any run of that size, not only the one that the bins like to give.
                if let Some(&(bytes, start)) = runs.range((bytes, 0)..).next() {
                    assert!(bins.holds(&(start..start + bytes), |_| true));
                    bins.remove::<Growing>(&(start..start + bytes));
                    runs.remove(&(bytes, start));
                }
                assert_eq!(bins.largest(), runs.last().map_or(0, |run| run.0));
            }
            let idle = core::iter::from_fn(|| bins.pop_idle()).map(|run| (run.len(), run.start));
            assert_eq!(BTreeSet::from_iter(idle), runs.split_off(&(PAGE_BYTES, 0)));
        });
    }

    #[test]
    fn the_tree_keeps_arenas_in_order(steps in vec(0..200usize, 1..400)) {
        with_memory(200 * 512, |start| {
            let (mut tree, mut firsts) = (Tree::new(), BTreeSet::new());
            for first in steps.into_iter().map(|slot| start + slot * 512) {
                if firsts.remove(&first) {
                    tree.remove(tree.floor(first).unwrap());
                } else {
                    // SAFETY: the slot is ours, and has no arena.
                    tree.insert(unsafe { Arena::in_region(&(first..first + 256), 0, 0, NodeId::FIRST) });
                    firsts.insert(first);
                }
                for address in [first - 1, first, first + 1, first + 300] {
                    assert_eq!(tree.floor(address).map(|at| at.first), firsts.range(..=address).next_back().copied());
                    assert_eq!(tree.ceiling(address).map(|at| at.first), firsts.range(address..).next().copied());
                }
            }
        });
    }
}

fn with_arenas(bytes: usize, test: impl FnOnce(&mut Arenas<NoSource>, ArenaRef)) {
    with_memory(bytes, |start| {
        let mut arenas = Arenas::new();
        // SAFETY: the memory is ours, and outlives the arenas.
        unsafe { regions::add_first(&mut arenas, &(start..start + bytes), 0) };
        let arena = arenas.directory.given_around(start).unwrap();
        while !arena.unclaimed().is_empty() {
            arenas.claim(arena);
        }
        test(&mut arenas, arena);
        let mut check = check::Check::default();
        while check.step(&arenas, true).unwrap() {}
    });
}

#[test]
fn the_table_knows_each_size_at_each_place_in_a_cell_and_no_other_block() {
    with_arenas(64 << 10, |arenas, _| {
        for before in (UNIT_BYTES..=CELL_SPAN).step_by(UNIT_BYTES) {
            let first = arenas.allocate(before, 1, NodeId::FIRST).unwrap();
            for bytes in (UNIT_BYTES..3 * CELL_SPAN + 64).step_by(UNIT_BYTES) {
                let start = arenas.allocate(bytes, 1, NodeId::FIRST).unwrap();
                let mut others = (start + 8..=start + bytes + 32).step_by(8);
                assert!(others.all(|address| arenas.block_at(address).is_none()));
                let block = arenas.block_at(start).unwrap();
                assert_eq!(block.memory, first + before..first + before + bytes);
                arenas.free(block);
            }
            let block = arenas.block_at(first).unwrap();
            arenas.free(block);
        }
    });
}

#[test]
fn a_batch_goes_back_in_any_order_and_a_second_free_is_refused() {
    for (bytes, order) in
        [(48, [0, 1, 2, 3]), (1024, [3, 2, 1, 0]), (3072, [2, 1, 3, 0]), (16, [0, 2, 1, 3])]
    {
        with_arenas(64 << 10, |arenas, arena| {
            let slots = [0; 4].map(slot_of);
            arenas.allocate_batch(bytes, 1, NodeId::FIRST, &mut Refill(&slots));
            let blocks = slots.map(|slot| slot.load(crate::sync::Ordering::Relaxed).addr());
            assert_eq!(blocks, [3, 2, 1, 0].map(|index| arena.start + index * bytes));
            assert_eq!(blocks.map(|block| arena.block_bytes(block)), [Some(bytes); 4]);
            let slots = order.map(|index| slot_of(blocks[index]));
            assert_eq!(arenas.free_batch(&mut Spill(&slots)), Ok(()));
            assert_eq!(Vec::from_iter(arena.gaps()), [arena.span()]);
            assert_eq!(arenas.free_batch(&mut Spill(&slots)), Err(blocks[order[0]]));
        });
    }
}
