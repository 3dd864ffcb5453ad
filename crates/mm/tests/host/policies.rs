//! `Buddy` against a textbook buddy allocator, and what the other policies show and promise.

use std::ops::Range;

use cleave_mm::policy::{BestFit, Fit, FreeLists, Policy};
use cleave_mm::trace::Level;
use cleave_mm::{Heap, NoSource, Source};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram, with_region};
use crate::support::sim::{EVENTS, Sim};
use crate::support::{KIB, MIB, Random, heap_model, layout};

/// A stack of free blocks for each order, and the events that its loops would write.
struct Textbook {
    lists: [Vec<usize>; usize::BITS as usize],
    events: Vec<String>,
}

impl Textbook {
    /// Arenas enter their blocks from the top down.
    fn over(spans: &[Range<usize>]) -> Self {
        let mut model = Self { lists: [const { Vec::new() }; _], events: Vec::new() };
        for mut span in spans.iter().cloned() {
            while !span.is_empty() {
                let order = span.end.trailing_zeros().min(span.len().ilog2());
                span.end -= 1 << order;
                model.lists[order as usize].push(span.end);
            }
        }
        model
    }

    fn allocate(&mut self, wanted: usize) -> Option<usize> {
        let mut order = (wanted..self.lists.len()).find(|&order| !self.lists[order].is_empty())?;
        let block = self.lists[order].pop()?;
        while order > wanted {
            self.events.push(format!("buddy split addr={block:#x} size={}", 1usize << order));
            order -= 1;
            self.lists[order].push(block + (1 << order));
        }
        Some(block)
    }

    fn free(&mut self, mut block: usize, mut order: usize) {
        while let Some(index) =
            self.lists[order].iter().position(|&free| free == block ^ 1 << order)
        {
            block = block.min(self.lists[order].remove(index));
            order += 1;
            self.events.push(format!("buddy merge addr={block:#x} size={}", 1usize << order));
        }
        self.lists[order].push(block);
    }
}

fn buddy_events() -> Vec<String> {
    let events = EVENTS.take().into_iter().filter(|event| event.starts_with("buddy"));
    events.map(|event| event.split(" arena=").next().unwrap().into()).collect()
}

/// Keeps the heap nearly full, and asks only for what the textbook can serve.
fn follows_the_textbook<S: Source>(heap: &Heap<Sim, S>, spans: &[Range<usize>], seed: u64) {
    let (mut model, mut random) = (Textbook::over(spans), Random(seed));
    let orders = spans.iter().map(Range::len).max().unwrap().ilog2() as usize - 3;
    let (mut blocks, mut live, mut events) = (Blocks::new(heap), Vec::new(), 0);
    heap.set_trace(Level::Detail);
    EVENTS.take();
    for _ in 0..3000 {
        let order = 4 + random.below(orders);
        if random.below(5) < 3
            && let Some(address) = model.allocate(order)
        {
            assert_eq!(blocks.allocate(layout(1 << order, 8)), Some(address));
            live.push((address, order));
        } else if !live.is_empty() {
            let (address, order) = live.swap_remove(random.below(live.len()));
            blocks.free_at(address, true);
            model.free(address, order);
        }
        events += model.events.len();
        assert_eq!(buddy_events(), std::mem::take(&mut model.events));
    }
    assert!(events > 500, "only {events} events");
    heap.set_trace(Level::Off);
}

fn span_of_last_arena<S: Source>(heap: &Heap<Sim, S>) -> Range<usize> {
    let arena = heap.arenas().max_by_key(|arena| arena.id).unwrap();
    arena.address..arena.address + arena.bytes
}

#[test]
fn powers_of_two_follow_the_textbook_in_a_region() {
    for (seed, bytes) in [4 * KIB, 100 * KIB, 3 * MIB + 1000].into_iter().enumerate() {
        with_region(bytes, |heap| {
            follows_the_textbook(heap, &[span_of_last_arena(heap)], seed as u64)
        });
    }
}

#[test]
fn powers_of_two_follow_the_textbook_in_arenas_from_frames() {
    let machine = Machine::new(64 * MIB, 0);
    let mut spans = vec![span_of_last_arena(machine.heap)];
    for bytes in [32 * KIB, 256 * KIB, 16 * MIB] {
        machine.heap.grow(bytes).unwrap();
        spans.push(span_of_last_arena(machine.heap));
    }
    follows_the_textbook(machine.heap, &spans, 1);
}

#[test]
fn a_power_of_two_is_aligned_to_its_size_among_other_sizes_and_through_the_caches() {
    with_region(64 * MIB, |heap| {
        let (mut blocks, mut random) = (Blocks::new(heap), Random(1));
        for _ in 0..30_000 {
            let (power, pick) = (16 << random.below(11), random.below(1 << 30));
            match random.below(5) {
                0 => assert_eq!(blocks.allocate(layout(power, 8)).unwrap() % power, 0),
                1 => _ = blocks.allocate(layout(1 + pick % power, 8)).unwrap(),
                2 => blocks.resize(pick, power).unwrap(),
                _ => blocks.free(pick, pick % 2 == 0),
            }
        }
    });
}

#[test]
fn a_power_of_two_gives_up_its_alignment_before_it_fails() {
    with_region(64 * KIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let made = Vec::from_iter(std::iter::from_fn(|| blocks.allocate(layout(16, 8))));
        let start = made.iter().min().unwrap().next_multiple_of(4096) + 48;
        (start..start + 2048).step_by(16).for_each(|address| blocks.free_at(address, true));
        assert_eq!(blocks.allocate(layout(2048, 8)), Some(start));
    });
}

#[test]
fn best_fit_takes_the_shortest_gap_and_claims_no_buddies() {
    let ram = Ram::new(MIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap<Sim, NoSource, _> =
        unsafe { Heap::with_region_and_policy(ram.region(0..8 * KIB), BestFit) };
    heap.set_trace(Level::Detail);
    let mut blocks = Blocks::new(&heap);
    let made = [400, 16, 144, 16].map(|size| blocks.allocate(layout(size, 8)).unwrap());
    blocks.free_at(made[2], true);
    blocks.free_at(made[0], true);
    assert_eq!(blocks.allocate(layout(128, 8)), Some(made[2]));
    let events = EVENTS.take();
    assert!(
        events[0].starts_with("arena have") && events[0].ends_with(" free=ranges"),
        "{events:?}"
    );
    assert!(!events.iter().any(|event| event.starts_with("buddy")), "{events:?}");
    let arena = heap.arenas().next().unwrap();
    let expected = [
        "0x0000 400 B free",
        "0x0190 16 B in use a",
        "0x01a0 128 B in use b <",
        "0x0220 16 B free",
        "0x0230 16 B in use c",
        &format!("0x0240 {} B free", arena.bytes - 0x240),
    ];
    assert_eq!(
        Vec::from_iter(heap.tree(&arena, Some(made[2])).map(|line| line.to_string())),
        expected
    );
}

#[test]
fn a_row_that_sums_up_small_blocks_cuts_none_in_two() {
    let ram = Ram::new(100 * KIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap<Sim, _, _> =
        unsafe { Heap::with_region_and_policy(ram.region(0..100 * KIB), BestFit) };
    let mut blocks = Blocks::new(&heap);
    let sizes = (0..120).map(|index| if index % 30 == 29 { 5008 } else { 16 + index % 20 * 16 });
    let made = Vec::from_iter(sizes.map(|size| blocks.allocate(layout(size, 8)).unwrap()));
    let arena = heap.arenas().next().unwrap();
    let lines = Vec::from_iter(heap.tree(&arena, None).map(|line| line.to_string()));
    let large = format!(" {} B in use", 5008 + PADDING);
    assert!(lines.iter().any(|line| line.ends_with("% used")), "{lines:#?}");
    for address in made.iter().skip(29).step_by(30) {
        let start = format!("{:#07x}{large}", address - arena.address);
        assert!(lines.iter().any(|line| line.starts_with(&start)), "{start}: {lines:#?}");
    }
}

/// Looks only at the newest free block, and never merges.
#[derive(Clone, Copy)]
struct Careless;

// SAFETY: it puts back just what it takes off, less the new block.
unsafe impl Policy for Careless {
    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        Fit::at_start_of(lists.blocks(0).next()?, bytes, align)
    }

    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
        lists.remove(&free);
        for rest in [free.start..part.start, part.end..free.end] {
            self.free(lists, rest);
        }
    }

    fn free(&mut self, lists: &mut FreeLists<'_>, block: Range<usize>) {
        if !block.is_empty() {
            lists.push(0, block);
        }
    }
}

#[test]
fn even_a_careless_policy_fails_only_if_no_gap_holds_the_request() {
    let mut random = Random(1);
    let mut word = || random.below(1 << 31) as u32;
    for seed in 0..24 {
        let steps = Vec::from_iter((0..200).map(|_| (word() as u8, word(), word())));
        heap_model::run_with(Careless, seed % 6, seed.into(), &steps);
    }
}

/// Gives each block 1 KiB at least.
#[derive(Clone, Copy)]
struct Generous;

// SAFETY: as for `BestFit`, and a longer block is as good as the one that was asked for.
unsafe impl Policy for Generous {
    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        BestFit.find(lists, bytes.max(KIB), align)
    }

    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
        BestFit.allocate(lists, free, part);
    }

    fn free(&mut self, lists: &mut FreeLists<'_>, block: Range<usize>) {
        BestFit.free(lists, block);
    }
}

#[test]
fn cached_blocks_that_a_policy_has_padded_still_give_way() {
    let ram = Ram::new(100 * KIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap<Sim, _, _> =
        unsafe { Heap::with_region_and_policy(ram.region(0..100 * KIB), Generous) };
    let largest = heap.stats().largest_free_bytes;
    heap.prepare_cpu();
    for size in (16..=128).step_by(16) {
        for block in Vec::from_iter((0..6).map(|_| heap.allocate(layout(size, 8)).unwrap())) {
            // SAFETY: it is live, with that layout.
            unsafe { heap.deallocate(block, layout(size, 8)) };
        }
    }
    assert!(heap.allocate(layout(largest - PADDING, 8)).is_some());
}
