//! A whole machine that keeps running short: frames, two heaps, direct mappings and a page cache.
//!
//! At every failure, its own or its rival's, the model gives back all that can be given back by itself,
//! and looks in the pools for what could have been had.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use cleave_mm::{Compaction, Frames, Heap, Order, PageSource, Request, Zone};

use super::machine::{Machine, free_blocks};
use super::page_cache::PageCache;
use super::rival::Rival;
use super::sim::Sim;
use super::{MIB, Step, layout};

/// The most frames that a new arena or mapping needs for tables, beside one for each 2 MiB.
const TABLE_FRAMES: usize = 8;

type GrowingHeap = Heap<Sim, PageSource<Sim>>;

/// What would have served a request that failed.
#[derive(Debug)]
enum Wanted {
    Block { frames: usize, zone: Zone },
    Scattered { frames: usize },
}

struct Model<'m> {
    machine: &'m Machine,
    heaps: [&'static GrowingHeap; 2],
    cache: &'static PageCache,
    frames: Vec<Frames<'static, Sim>>,
    /// Their contents are never touched, since some are mappings.
    blocks: Vec<(usize, NonNull<u8>, Layout)>,
    mappings: Vec<NonNull<[u8]>>,
}

/// Returns how many failures it judged.
pub fn run(rival: Rival, steps: &[Step]) -> usize {
    let machine = Machine::new(24 * MIB, 4);
    let (pages, at_start) = (machine.pages, machine.settled());
    let heaps = [machine.heap, machine.another_heap()];
    // Checked mode writes to its blocks, which takes a real MMU.
    if !cfg!(feature = "checked") {
        heaps[0].attach_mappings(machine.mappings);
    }
    let cache = PageCache::of(pages);
    let mut model =
        Model { machine: &machine, heaps, cache, frames: vec![], blocks: vec![], mappings: vec![] };
    let (acts, rival_failed, mut failures) = (AtomicUsize::new(0), AtomicBool::new(false), 0);
    let act = || {
        let is_served = match acts.fetch_add(1, Relaxed) % 3 {
            2 => pages.allocate(Request::FRAME).is_ok(),
            // SAFETY: the block is live.
            heap => (heaps[heap].allocate(layout(100, 8)))
                .is_some_and(|block| unsafe { heaps[heap].free(block) }.is_ok()),
        };
        rival_failed.fetch_or(!is_served, Relaxed);
    };
    for &step in steps {
        if model.free_or_hoard(step) {
            continue;
        }
        let (a, b) = (step.1 as usize, step.2 as usize);
        let refusal = rival.during(&act, || model.request(step.0, a, 1 + b / 32 % (2 << (b % 25))));
        // A thread may be holding a block and its tables, each in a window of its own.
        let slack = if rival == Rival::Thread { TABLE_FRAMES } else { 0 };
        let rivals = rival_failed.swap(false, Relaxed).then_some(Wanted::Scattered { frames: 1 });
        // After a resize, the old block's memory is free, though it was not at the time.
        for wanted in refusal.into_iter().chain(rivals.filter(|_| step.0 % 16 < 7)) {
            model.judge(&wanted, slack);
            failures += 1;
        }
    }
    while model.free_one(0) {}
    drop(cache.take());
    heaps[1].check().unwrap();
    heaps[1].trim();
    assert_eq!(machine.settled(), at_start);
    failures
}

impl Model<'_> {
    /// Does the steps that ask for nothing that is judged, and returns whether it was one.
    fn free_or_hoard(&mut self, (kind, a, _): Step) -> bool {
        let heap = self.heaps[a as usize % 2];
        match kind % 16 {
            9..=11 => _ = self.free_one(a as usize),
            12 | 13 => self.cache.fill(self.machine.pages),
            14 | 15 => {
                // Leaves the heap with all memory, idle.
                let wanted = layout(3000, 8);
                for block in Vec::from_iter(std::iter::from_fn(|| heap.allocate(wanted))) {
                    // SAFETY: it is live.
                    unsafe { heap.deallocate(block, wanted) };
                }
            }
            _ => return false,
        }
        true
    }

    fn free_one(&mut self, pick: usize) -> bool {
        let counts = [self.frames.len(), self.blocks.len(), self.mappings.len()];
        let Some(kind) = (pick..pick + 3).map(|kind| kind % 3).find(|&kind| counts[kind] != 0)
        else {
            return false;
        };
        let index = pick / 3 % counts[kind];
        // SAFETY: each is live, and leaves the model.
        unsafe {
            match kind {
                0 => drop(self.frames.swap_remove(index)),
                1 => {
                    let (heap, block, layout) = self.blocks.swap_remove(index);
                    self.heaps[heap].deallocate(block, layout);
                }
                _ => self.machine.mappings.unmap(self.mappings.swap_remove(index)),
            }
        }
        true
    }

    fn request(&mut self, kind: u8, pick: usize, bytes: usize) -> Option<Wanted> {
        let (machine, frames) = (self.machine, bytes.div_ceil(4096));
        let for_heap = |heap, frames: usize| match heap == 0 && !cfg!(feature = "checked") {
            true => Wanted::Scattered { frames },
            false => Wanted::Block { frames: frames + TABLE_FRAMES, zone: Zone::Normal },
        };
        match kind % 16 {
            0..=2 => {
                let zone = if pick.is_multiple_of(4) { Zone::Dma } else { Zone::Normal };
                let request = if pick.is_multiple_of(3) {
                    Request::exact(frames)
                } else {
                    Request::bytes(bytes)
                };
                let outcome = machine.pages.allocate(request.within(zone));
                outcome
                    .map(|new| self.frames.push(new))
                    .err()
                    .map(|_| Wanted::Block { frames, zone })
            }
            3..=5 => {
                let (heap, wanted) = (pick % 2, layout(bytes, 8));
                let Some(block) = self.heaps[heap].allocate(wanted) else {
                    return Some(for_heap(heap, frames));
                };
                self.blocks.push((heap, block, wanted));
                None
            }
            6 => {
                let Some(mapping) = machine.mappings.map(layout(bytes, 8)) else {
                    return Some(Wanted::Scattered { frames });
                };
                self.mappings.push(mapping);
                None
            }
            7 => {
                let mapping = self.mappings.last_mut()?;
                // SAFETY: it is what the mappings last returned.
                let Some(new) = (unsafe { machine.mappings.remap(*mapping, layout(bytes, 8)) })
                else {
                    return Some(Wanted::Scattered { frames: frames - mapping.len() / 4096 });
                };
                *mapping = new;
                None
            }
            _ => {
                // Copying to or from a mapping would take a real MMU.
                let (_, block, old) = self.blocks.iter_mut().rfind(|(heap, ..)| *heap == 1)?;
                // SAFETY: it is live, with that layout.
                let Some(new) = (unsafe { self.heaps[1].reallocate(*block, *old, bytes) }) else {
                    return Some(for_heap(1, frames));
                };
                (*block, *old) = (new, layout(bytes, 8));
                None
            }
        }
    }

    fn judge(&self, wanted: &Wanted, slack: usize) {
        drop(self.cache.take());
        self.heaps.iter().for_each(|heap| heap.trim());
        if !cfg!(feature = "checked") {
            self.machine.mappings.compact(Compaction::FULL);
        }
        let zones = free_blocks(self.machine.pages);
        let had = match *wanted {
            Wanted::Scattered { frames } => {
                let free_frames: usize = zones.iter().map(|zone| zone.free_frames).sum();
                free_frames >= frames + frames / 512 + TABLE_FRAMES + slack
            }
            Wanted::Block { frames, zone } => {
                let (least, mut blocks) = (frames.next_power_of_two().ilog2(), 0);
                for stats in zones.iter().filter(|stats| stats.zone <= zone) {
                    for order in least..=Order::MAX.get() {
                        blocks += stats.free_blocks[order as usize] << (order - least);
                    }
                }
                blocks > slack
            }
        };
        assert!(!had, "{wanted:?} was refused beside {zones:?}");
    }
}
