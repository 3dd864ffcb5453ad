//! The heap against a model, which works out at every failure whether there was room after all.

use std::alloc::Layout;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cleave_mm::policy::{BestFit, Buddy, Policy};
use cleave_mm::{Heap, Request, Source};

use super::blocks::{Blocks, PADDING};
use super::machine::{Machine, Ram};
use super::rival::Rival;
use super::sim::{CPU, Sim, become_cpu};
use super::{KIB, MIB, Random, Step, layout};

/// The kinds of heap that `run` knows: eight for each policy.
pub const SHAPES: u8 = 16;
const CPUS: [usize; 4] = [0, 1, 2, 9];
/// The model cannot see a block's rounding in checked mode, and a larger heap rounds.
const MOST_REGION_BYTES: usize = if cfg!(feature = "checked") { 8 * MIB } else { 32 * MIB };

/// `seed` chooses the heap's size and place.
pub fn run(shape: u8, seed: usize, steps: &[Step]) {
    match shape % SHAPES {
        shape @ ..8 => run_with(Buddy, shape, seed, steps),
        shape => run_with(BestFit, shape - 8, seed, steps),
    }
}

pub fn run_with(policy: impl Policy, shape: u8, seed: usize, steps: &[Step]) {
    let mut random = Random(seed as u64);
    match shape {
        0..=2 => in_regions(policy, &mut random, 1, false, steps),
        3 => in_regions(policy, &mut random, 40, false, steps),
        4 | 5 => in_regions(policy, &mut random, 12, true, steps),
        grows => in_machine(policy, if grows == 6 { 2 * MIB } else { 20 * MIB }, steps),
    }
}

/// Regions that touch, of which the heap gets one at first and the others along the way.
fn in_regions(
    policy: impl Policy,
    random: &mut Random,
    count: usize,
    is_shuffled: bool,
    steps: &[Step],
) {
    let most_bytes = (MOST_REGION_BYTES / count - 256) >> random.below(15);
    let (start, mut regions) = (16 + random.below(64 * KIB), Vec::new());
    let mut end = start;
    for _ in 0..count {
        let bytes =
            256 + (random.below(most_bytes + 1) >> random.below(count.ilog2() as usize + 1));
        let place = if is_shuffled { random.below(regions.len() + 1) } else { 0 };
        regions.insert(place, end..end + bytes);
        end += bytes;
    }
    let ram = Ram::new(end + 64 * KIB);
    // SAFETY: the regions are ours and outlive the heap.
    let heap = unsafe { Heap::with_region_and_policy(ram.region(regions.pop().unwrap()), policy) };
    let mut add_region = || {
        let region = ram.region(regions.pop()?);
        // SAFETY: as above.
        unsafe { heap.add_region(region) }.unwrap();
        assert!(is_shuffled || heap.stats().arenas == 1, "a region at the end joins at once");
        Some(())
    };
    exercise(&heap, (end - start) / 2, steps, &mut add_region, &|blocks, refused| {
        let gaps = gaps(&heap, blocks);
        let holds = |gap: &&Range<usize>| {
            gap.start.next_multiple_of(refused.align()) + refused.size() + PADDING <= gap.end
        };
        assert_eq!(gaps.iter().find(holds), None, "{refused:?} was refused");
        let stats = heap.stats();
        let lengths = gaps.iter().map(Range::len);
        assert_eq!(stats.free_bytes, lengths.clone().sum());
        assert_eq!(stats.largest_free_bytes, lengths.max().unwrap());
    });
    while add_region().is_some() {}

    // Once all is free, all is one gap. Only a reserve that is in use keeps two regions apart.
    let (stats, bytes) = (heap.stats(), end - start);
    assert!(
        stats.arenas == 1 || (is_shuffled && stats.arenas == 2 && bytes > 128 * KIB),
        "{stats:?}"
    );
    assert!(stats.free_bytes + bytes / 55 + 224 * stats.arenas >= bytes, "{stats:?} of {bytes}");
    if let Some(size @ 1..) = stats.largest_free_bytes.checked_sub(PADDING) {
        assert!(heap.allocate(layout(size, 1)).is_some(), "{stats:?}");
    }
    // SAFETY: these are other parts of our RAM.
    let outside = [0..start, end..end + 64 * KIB].map(|part| unsafe { &*ram.region(part) });
    assert!(outside.concat().iter().all(|&byte| byte == 0), "the heap wrote outside its regions");
}

/// What lies between the model's blocks in each arena, empty gaps too.
fn gaps<S: Source, A: Policy>(heap: &Heap<Sim, S, A>, blocks: &Blocks<S, A>) -> Vec<Range<usize>> {
    let (mut gaps, extents) = (Vec::new(), Vec::from_iter(blocks.extents()));
    for arena in heap.arenas() {
        let (span, first) = (arena.address..arena.address + arena.bytes, gaps.len());
        let mut start = span.start;
        for block in extents.iter().filter(|block| span.contains(&block.start)) {
            gaps.push(start..block.start);
            start = block.end;
        }
        assert!(start <= span.end, "a block reaches past its arena");
        gaps.push(start..span.end);
        assert_eq!(gaps[first..].iter().map(Range::len).max(), Some(arena.largest_free_bytes));
    }
    gaps
}

fn in_machine(policy: impl Policy, bytes: usize, steps: &[Step]) {
    let machine = Machine::with_policy(policy, bytes, 10);
    let at_start = machine.settled();
    exercise(machine.heap, 4 * MIB, steps, &mut || None, &|_, refused| {
        let sure_bytes = refused.size() + PADDING + refused.align().saturating_sub(16);
        let largest = machine.heap.stats().largest_free_bytes;
        assert!(largest < sure_bytes, "{refused:?} was refused beside a gap of {largest}");
        // A new arena or mapping needs up to six more frames for the heap's tables.
        let frames = machine.pages.allocate(Request::exact(sure_bytes.div_ceil(4096) + 6));
        assert!(frames.is_err(), "{refused:?} was refused beside {frames:?}");
    });
    assert_eq!(machine.settled(), at_start);
}

fn exercise<S: Source, A: Policy>(
    heap: &Heap<Sim, S, A>,
    max_size: usize,
    steps: &[Step],
    add_region: &mut dyn FnMut() -> Option<()>,
    judge_refusal: &dyn Fn(&Blocks<S, A>, Layout),
) {
    let mut blocks = Blocks::new(heap);
    let (rival, rival_failed, small) =
        (Rival::on_same_cpu(steps.len()), AtomicBool::new(false), layout(16, 8));
    let act = || match heap.allocate(small) {
        // SAFETY: it is live.
        Some(block) => unsafe { heap.deallocate(block, small) },
        None => rival_failed.store(true, Relaxed),
    };
    for &(kind, a, b) in steps {
        match usize::from(kind / 32) {
            7 => CPU.set(None),
            cpu => become_cpu(CPUS[cpu % CPUS.len()]),
        }
        let (a, b) = (a as usize, b as usize);
        let size = 1 + b / 32 % (2 << (b % max_size.ilog2() as usize));
        // Nor can it see that a buddy heap has given a long block whole pages.
        let is_hidden = PADDING != 0 && (60 * KIB..MIB).contains(&size);
        let size = if is_hidden { 1 + size % (60 * KIB) } else { size };
        let wanted = layout(size, if a % 4 == 0 { 1 << (a / 4 % 15) } else { 8 });
        let mut outcome = Ok(());
        match kind % 32 {
            0..=9 => {
                outcome = rival.during(&act, || blocks.allocate(wanted)).map(drop).ok_or(wanted);
                if rival_failed.load(Relaxed) {
                    judge_refusal(&blocks, small);
                }
            }
            10 => outcome = allocate_many(&mut blocks, layout(1 + size % 3000, 8), a % 200).1,
            11 if a % 2 == 0 => {
                // A phase that fills the heap, or overfills a magazine, with one size, and leaves a few survivors.
                let least_size = if a % 3 == 0 { 1 } else { max_size / 400 + 1 };
                let wanted = layout(least_size + size % 2000, wanted.align());
                let (made, refusal) = allocate_many(&mut blocks, wanted, 1000);
                refusal.unwrap_or_else(|refused| judge_refusal(&blocks, refused));
                for (_, address) in
                    made.into_iter().enumerate().filter(|(n, _)| n % (2 + b % 99) != 0)
                {
                    blocks.free_at(address, true);
                }
            }
            11 => heap.prepare_cpu(),
            12..=18 => rival.during(&act, || blocks.free(a, b % 2 == 0)),
            19 => (0..b % 200).for_each(|_| blocks.free(a, true)),
            20..=27 => outcome = rival.during(&act, || blocks.resize(a, size)),
            28 => _ = add_region(),
            29 if a % 2 == 0 => rival.during(&act, || heap.trim()),
            30 if a % 2 == 0 => heap.check().unwrap(),
            31 if a % 2 == 0 => assert!(heap.stats().live_bytes >= blocks.bytes()),
            _ => rival.during(&act, || heap.prepare_cpu()),
        }
        // Any other step may have freed memory since.
        rival_failed.store(false, Relaxed);
        outcome.unwrap_or_else(|refused| judge_refusal(&blocks, refused));
    }
    become_cpu(0);
    heap.check().unwrap();
    drop(blocks);
    heap.check().unwrap();
    assert_eq!(heap.stats().live_bytes, 0);
}

fn allocate_many<S: Source, A: Policy>(
    blocks: &mut Blocks<S, A>,
    wanted: Layout,
    count: usize,
) -> (Vec<usize>, Result<(), Layout>) {
    let made = Vec::from_iter(std::iter::from_fn(|| blocks.allocate(wanted)).take(count));
    let outcome = if made.len() == count { Ok(()) } else { Err(wanted) };
    (made, outcome)
}
