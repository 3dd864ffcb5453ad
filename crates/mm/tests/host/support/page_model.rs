//! The page allocator against a model that keeps one state for each frame.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cleave_mm::FrameState::{self, Disabled, DisabledInUse, Free, InUse, NotRam, Reserved};
use cleave_mm::{
    FrameRange, Frames, MemoryArea, MemoryMap, PageAllocator, PageError, PhysAddr, Request,
    Topology, Zone,
};

use super::machine::with_pages;
use super::rival::Rival;
use super::sim::{Sim, become_cpu};
use super::{MIB, Step};

/// Maps lie in this much of the address space, which straddles a zone's end.
pub const SPACE_BYTES: usize = 24 * MIB;
const FRAMES: usize = SPACE_BYTES / 4096;
const CPUS: usize = 3;

/// Whether usable areas cover the whole frame and no other area touches it.
pub fn is_usable(areas: &[MemoryArea], frame: usize) -> bool {
    let (start, end) = (frame as u64 * 4096, (frame as u64 + 1) * 4096);
    let touching = || {
        areas
            .iter()
            .filter(|area| area.bytes != 0 && area.start < end && area.start + area.bytes > start)
    };
    let mut covered = start;
    while let Some(area) =
        touching().find(|area| (area.start..area.start + area.bytes).contains(&covered))
    {
        covered = area.start + area.bytes;
    }
    covered >= end && touching().all(|area| area.usable)
}

pub fn run(areas: &[MemoryArea], steps: &[Step]) {
    let state_of = |frame| match is_usable(areas, frame) {
        true if frame == 0 => Reserved,
        true => Free,
        false => NotRam,
    };
    let states: Vec<_> = (0..2 * FRAMES).map(state_of).collect();
    let map = MemoryMap::new(areas.iter().copied()).unwrap();
    with_pages(&map, &Topology::ONE_NODE, CPUS, |pages| {
        let mut model = Model { pages, states, owned: Vec::new(), leaked: Vec::new() };
        let (rival, rival_failed) = (Rival::on_same_cpu(steps.len()), AtomicBool::new(false));
        let act = || _ = rival_failed.fetch_or(pages.allocate(Request::FRAME).is_err(), Relaxed);
        for &step in steps {
            let was_full = !model.states.contains(&Free);
            rival.during(&act, || model.step(step));
            let is_excused = was_full || !model.states.contains(&Free);
            assert!(!rival_failed.swap(false, Relaxed) || is_excused, "{rival:?} was refused");
            model.compare_counts();
        }
        pages.check().unwrap();
        for range in model.leaked {
            // SAFETY: we leaked it.
            unsafe { pages.free(range.start().address(), range.bytes()) }.unwrap();
        }
        drop(model.owned);
        map.usable().for_each(|run| pages.enable(run.start().address(), run.bytes()).unwrap());
    });
}

struct Model<'p, 'a> {
    pages: &'p PageAllocator<'a, Sim>,
    states: Vec<FrameState>,
    owned: Vec<Frames<'p, Sim>>,
    leaked: Vec<FrameRange>,
}

fn numbers(range: FrameRange) -> Range<usize> {
    range.start().number()..range.start().number() + range.count()
}

fn address(frame: usize) -> PhysAddr {
    PhysAddr(frame as u64 * 4096)
}

impl Model<'_, '_> {
    fn step(&mut self, (kind, a, b): Step) {
        let (a, b) = (a as usize, b as usize);
        become_cpu(usize::from(kind / 16) % CPUS);
        let count = 1 + b / 16 % (1 << (b % 12));
        let frames = a % FRAMES..a % FRAMES + count;
        match kind % 16 {
            0..=2 => self.allocate(1, true, a),
            3..=4 => self.allocate(1 << (b % 13), true, a),
            5 => self.allocate(count, false, a),
            6..=9 if !self.owned.is_empty() => {
                let freed = self.owned.swap_remove(a % self.owned.len()).range();
                self.mark_freed(numbers(freed));
            }
            10 if !self.leaked.is_empty() => {
                let range = self.leaked.swap_remove(a % self.leaked.len());
                // SAFETY: we leaked it.
                unsafe { self.pages.free(range.start().address(), range.bytes()) }.unwrap();
                self.mark_freed(numbers(range));
                self.bad_free(numbers(range));
            }
            11 => self.bad_free(frames),
            12 => {
                self.pages.disable(PhysAddr(address(frames.start).0 + 7), count * 4096 - 8);
                self.change(frames, [(Free, Disabled), (InUse, DisabledInUse)]);
            }
            13 => {
                let hole = frames.clone().find(|&frame| self.states[frame] == NotRam);
                let outcome = self.pages.enable(address(frames.start), count * 4096);
                assert_eq!(outcome.err(), hole.map(|frame| PageError::NotRam(address(frame))));
                if hole.is_none() {
                    self.change(frames, [(Disabled, Free), (DisabledInUse, InUse)]);
                }
            }
            _ => assert_eq!(self.pages.query(address(frames.start)), self.states[frames.start]),
        }
    }

    fn allocate(&mut self, count: usize, aligned: bool, options: usize) {
        let [dma, movable, partial, leak] =
            [1, 2, 3, 4].map(|field| options >> (2 * field) & 3 == 0);
        let mut request =
            if aligned { Request::bytes(count * 4096 - 100) } else { Request::exact(count) };
        request = if dma { request.within(Zone::Dma) } else { request };
        request = if movable { request.movable() } else { request };
        request = if partial { request.partial() } else { request };
        let zones = &[0..4096, 4096..self.states.len()][..if dma { 1 } else { 2 }];
        let fits = |count: usize, aligned: bool| {
            zones.iter().any(|zone| match aligned {
                true => self.states[zone.clone()]
                    .chunks_exact(count)
                    .any(|block| block.iter().all(|&state| state == Free)),
                false => self.states[zone.clone()]
                    .split(|&state| state != Free)
                    .any(|run| run.len() >= count),
            })
        };
        let mut smaller =
            (0..13).rev().map(|order| 1 << order).filter(|&fewer| partial && fewer < count);
        let expected = fits(count, aligned)
            .then_some(count)
            .or_else(|| smaller.find(|&fewer| fits(fewer, true)));

        let outcome = self.pages.allocate(request);
        assert_eq!(
            outcome.as_ref().map(|frames| frames.range().count()),
            expected.ok_or(&PageError::OutOfMemory)
        );
        let Ok(frames) = outcome else { return };
        let taken = numbers(frames.range());
        assert!(!aligned || taken.start.is_multiple_of(taken.len()));
        assert!(!dma || taken.end <= 4096);
        assert!(
            self.states[taken.clone()].iter().all(|&state| state == Free),
            "{frames:?} was not free"
        );
        self.states[taken].fill(InUse);
        if leak { self.leaked.push(frames.leak()) } else { self.owned.push(frames) }
    }

    fn bad_free(&mut self, frames: Range<usize>) {
        let states = &self.states[frames.clone()];
        if states.iter().all(|state| matches!(state, InUse | DisabledInUse)) {
            return;
        }
        // SAFETY: some frame is not allocated, so nothing is freed.
        match unsafe { self.pages.free(address(frames.start), frames.len() * 4096) } {
            Err(PageError::NotRam(at)) => assert_eq!(self.states[at.0 as usize / 4096], NotRam),
            Err(PageError::NotAllocated(at)) => {
                assert!(matches!(self.states[at.0 as usize / 4096], Free | Disabled | Reserved))
            }
            other => panic!("freeing {frames:?} gave {other:?}"),
        }
    }

    fn mark_freed(&mut self, frames: Range<usize>) {
        self.change(frames, [(InUse, Free), (DisabledInUse, Disabled)]);
    }

    fn change(&mut self, frames: Range<usize>, rules: [(FrameState, FrameState); 2]) {
        for state in &mut self.states[frames] {
            *state = rules.iter().find(|(from, _)| from == state).map_or(*state, |&(_, to)| to);
        }
    }

    fn compare_counts(&self) {
        let count = |wanted| self.states.iter().filter(|&&state| state == wanted).count();
        let stats = self.pages.stats();
        assert_eq!(
            [stats.reserved_frames, stats.free_frames, stats.in_use_frames, stats.disabled_frames],
            [count(Reserved), count(Free), count(InUse) + count(DisabledInUse), count(Disabled)]
        );
    }
}
