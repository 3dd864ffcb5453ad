//! An arena's tree, read back and compared with the blocks that are live.

use std::ops::Range;

use cleave_mm::{ArenaStats, Heap, Source};

use crate::support::blocks::Blocks;
use crate::support::machine::{Machine, Ram, with_region};
use crate::support::sim::Sim;
use crate::support::{KIB, MIB, Random, layout};

fn lines<S: Source>(heap: &Heap<Sim, S>, arena: &ArenaStats, mark: Option<usize>) -> Vec<String> {
    heap.tree(arena, mark).map(|line| line.to_string()).collect()
}

/// A line's block and its state.
fn read<'a>(line: &'a str, arena: &ArenaStats) -> (Range<usize>, &'a str) {
    let (offset, rest) = line.split_once(' ').unwrap();
    let start = arena.address + usize::from_str_radix(&offset[2..], 16).unwrap();
    let words = Vec::from_iter(rest.trim_start_matches(['|', '`', '-', ' ']).splitn(3, ' '));
    let power = ["B", "KiB", "MiB", "GiB"].iter().position(|unit| *unit == words[1]).unwrap();
    (start..start + (words[0].parse::<usize>().unwrap() << (10 * power)), words[2])
}

/// Gives the lines of every arena, once they are known to be true.
fn verified<S: Source>(heap: &Heap<Sim, S>, blocks: &Blocks<S>, mark: Range<usize>) -> String {
    let (live, mut text) = (Vec::from_iter(blocks.extents()), String::new());
    let common =
        |a: &Range<usize>, b: &Range<usize>| (a.start.max(b.start)..a.end.min(b.end)).len();
    for arena in heap.arenas() {
        let lines = lines(heap, &arena, mark.clone().last());
        let (mut next, mut returned_bytes, mut is_exact) = (arena.address, 0, true);
        assert!(lines.len() < 250);
        for line in &lines {
            let (block, state) = read(line, &arena);
            assert!(line.len() <= 80 && block.start == next && next % block.len() == 0, "{line}");
            let used: usize = live.iter().map(|extent| common(extent, &block)).sum();
            let is_one_block = live.iter().any(|extent| common(extent, &block) == block.len());
            assert_eq!(state.starts_with("in use"), is_one_block, "{line}");
            if state == "split" {
                assert!(used != 0 || arena.owned_bytes < arena.bytes, "{line}");
                continue;
            }
            assert_eq!(state.ends_with('<'), common(&mark, &block) != 0, "{line}");
            if let Some(percent) = state.strip_suffix("% used") {
                let rounded_down = used as u64 * 100 / block.len() as u64;
                assert_eq!(percent.parse(), Ok(rounded_down.max(used.min(1) as u64)), "{line}");
                is_exact = false;
            } else {
                assert!(is_one_block || used == 0, "{line}");
            }
            returned_bytes += if state == "returned" { block.len() } else { 0 };
            next = block.end;
        }
        assert_eq!(next, arena.address + arena.bytes);
        assert!(!is_exact || returned_bytes == arena.bytes - arena.owned_bytes, "{lines:#?}");
        text += &lines.join("\n");
    }
    text
}

fn churn<S: Source>(heap: &Heap<Sim, S>, seed: u64) -> String {
    let (mut random, mut blocks, mut text) = (Random(seed), Blocks::new(heap), String::new());
    for round in 0..30 {
        for _ in 0..random.below(2 * round + 2) {
            let size = 1 + (random.below(600 * KIB) >> random.below(16));
            blocks.allocate(layout(size, 8));
        }
        for _ in 0..random.below(blocks.count() + 1) {
            blocks.free(random.below(1 << 20), true);
        }
        if round % 3 == 2 {
            heap.trim();
        }
        let mark = blocks.extents().nth(random.below(blocks.count() + 1)).unwrap_or(0..0);
        text += &verified(heap, &blocks, mark);
    }
    text
}

#[test]
fn every_line_is_true() {
    for seed in 1..6 {
        with_region(3 * MIB + 80, |heap| assert!(churn(heap, seed).contains("% used")));
        let machine = Machine::new(64 * MIB, 1);
        machine.heap.grow(16 * MIB).unwrap();
        assert!(churn(machine.heap, seed).contains("returned"));
    }
}

#[test]
fn a_block_of_100_bytes_is_three_buddies() {
    let (ram, machine) = (Ram::new(MIB), Machine::new(2 * MIB, 1));
    let heap = machine.another_heap();
    // SAFETY: the region is ours and outlives the heap's use.
    unsafe { heap.seed(ram.region(0..4 * KIB)) }.unwrap();
    let mut blocks = Blocks::new(heap);
    let [_, second] = [3840, 100].map(|size| blocks.allocate(layout(size, 8)));
    let drawn = lines(heap, &heap.arenas().next().unwrap(), second);
    let expected = "\
0x000 4 KiB split
0x000 |-2 KiB in use a
0x800 `-2 KiB split
0x800   |-1 KiB in use a
0xc00   `-1 KiB split
0xc00     |-512 B in use a
0xe00     `-512 B split
0xe00       |-256 B in use a
0xf00       `-256 B split
0xf00         |-128 B split
0xf00         | |-64 B in use b <
0xf40         | `-64 B split
0xf40         |   |-32 B in use b <
0xf60         |   `-32 B split
0xf60         |     |-16 B in use b <
0xf70         |     `-16 B free
0xf80         `-128 B free";
    assert_eq!(drawn.join("\n"), expected);
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_very_deep_tree_keeps_to_80_columns() {
    use crate::support::GIB;
    with_region(16 * GIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let first = heap.arenas().next().unwrap().address;
        let filler = layout(first.next_multiple_of(4 * GIB) - first + 16, 8);
        let address = heap.allocate(filler).unwrap().addr().get() + filler.size();
        assert_eq!(blocks.allocate(layout(16, 8)), Some(address));
        let drawn = lines(heap, &heap.arenas().next().unwrap(), Some(address));
        assert!(drawn.iter().all(|line| line.len() <= 80), "{drawn:#?}");
        assert!(drawn.iter().any(|line| line.ends_with("`-16 B in use b <")), "{drawn:#?}");
    });
}

#[test]
fn an_arena_whose_figures_were_changed_is_drawn_without_harm() {
    with_region(64 * KIB, |heap| {
        let mut blocks = Blocks::new(heap);
        (0..20).for_each(|_| _ = blocks.allocate(layout(1024, 8)).unwrap());
        for (shift, bytes) in [(8, 60_000), (4099, 1), (24, usize::MAX)] {
            let mut arena = heap.arenas().next().unwrap();
            (arena.address, arena.bytes) = (arena.address + shift, bytes);
            assert!(lines(heap, &arena, None).len() < 500);
        }
    });
}
