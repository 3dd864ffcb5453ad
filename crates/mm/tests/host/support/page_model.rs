//! The page allocator against a model that keeps one state for each frame.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cleave_mm::FrameState::{self, Disabled, DisabledInUse, Free, InUse, NotRam, Reserved};
use cleave_mm::{
    FrameRange, Frames, MemoryArea, MemoryMap, PageAllocator, PageError, PhysAddr, Request,
    Topology, Zone,
};

use super::machine::{Ram, free_blocks, with_pages};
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

/// The first steps also say what is reserved.
pub fn run(areas: &[MemoryArea], steps: &[Step]) {
    let state_of = |frame| match is_usable(areas, frame) {
        true if frame == 0 => Reserved,
        true => Free,
        false => NotRam,
    };
    let mut states: Vec<_> = (0..2 * FRAMES).map(state_of).collect();
    let mut map = MemoryMap::new(areas.iter().copied()).unwrap();
    let available_frames = map.usable_frames() - map.reserved_frames();
    for &(_, a, b) in steps.iter().take(steps.len() % 4) {
        // With most of RAM reserved, that would have no bookkeeping.
        let frames = frames_of(a as usize, b as usize);
        if frames.len() <= available_frames / 4 {
            map.reserve(address(frames.start).0..address(frames.end).0, "test").unwrap();
            change(&mut states[frames], &[(Free, Reserved)]);
        }
    }
    let ram = Ram::new(2 * SPACE_BYTES);
    // SAFETY: all frames lie at `ram.start`, which outlives the allocator.
    let pages = unsafe { PageAllocator::in_place(&mut map, &Topology::ONE_NODE, CPUS, ram.start) };
    let Ok(pages) = &pages else {
        return assert!(
            map.available().all(|run| run.count() < 16),
            "there is room for the bookkeeping"
        );
    };
    let bookkeeping = numbers(map.reservations().last().unwrap().range);
    states[bookkeeping.clone()].fill(Reserved);
    let mut model = Model {
        pages,
        ram: &ram,
        bookkeeping: bookkeeping.clone(),
        states,
        owned: Vec::new(),
        leaked: Vec::new(),
    };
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
    for run in map.usable() {
        pages.enable(run.start().address(), run.bytes()).unwrap();
    }
    // With everything released, the blocks are those of an allocator that never had it reserved.
    for frame in map.usable().flat_map(FrameRange::iter) {
        if pages.node_of(frame).is_none()
            && frame.number() != 0
            && !bookkeeping.contains(&frame.number())
        {
            // SAFETY: nothing uses it.
            assert_eq!(unsafe { pages.release_reserved(frame.address(), 4096) }, Ok(1));
        }
    }
    let mut at_end = MemoryMap::new(areas.iter().copied()).unwrap();
    at_end
        .reserve(address(bookkeeping.start).0..address(bookkeeping.end).0, "bookkeeping")
        .unwrap();
    with_pages(&at_end, &Topology::ONE_NODE, CPUS, |fresh| {
        assert_eq!(free_blocks(pages), free_blocks(fresh))
    });
    pages.check().unwrap();
}

struct Model<'p, 'a> {
    pages: &'p PageAllocator<'a, Sim>,
    ram: &'p Ram,
    bookkeeping: Range<usize>,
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

fn frames_of(a: usize, b: usize) -> Range<usize> {
    a % FRAMES..a % FRAMES + 1 + b / 16 % (1 << (b % 12))
}

fn change(states: &mut [FrameState], rules: &[(FrameState, FrameState)]) {
    for state in states {
        *state = rules.iter().find(|(from, _)| from == state).map_or(*state, |&(_, to)| to);
    }
}

impl<'p> Model<'p, '_> {
    fn step(&mut self, (kind, a, b): Step) {
        let (a, b) = (a as usize, b as usize);
        become_cpu(usize::from(kind / 20) % CPUS);
        let frames = frames_of(a, b);
        let count = frames.len();
        match kind % 20 {
            0..=2 => self.allocate(1, true, a),
            3..=4 => self.allocate(1 << (b % 13), true, a),
            5 => self.allocate(count, false, a),
            6..=9 if !self.owned.is_empty() => {
                let freed = self.owned.swap_remove(a % self.owned.len()).range();
                self.mark_freed(numbers(freed));
            }
            10 if self.leaked.last().is_some_and(|range| range.count() == 1) => {
                let range = self.leaked.pop().unwrap();
                // SAFETY: we leaked it.
                unsafe { self.pages.free_frame(range.start()) };
                self.mark_freed(numbers(range));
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
                change(&mut self.states[frames], &[(Free, Disabled), (InUse, DisabledInUse)]);
            }
            13 => {
                let hole = frames.clone().find(|&frame| self.states[frame] == NotRam);
                let outcome = self.pages.enable(address(frames.start), count * 4096);
                assert_eq!(outcome.err(), hole.map(|frame| PageError::NotRam(address(frame))));
                if hole.is_none() {
                    change(&mut self.states[frames], &[(Disabled, Free), (DisabledInUse, InUse)]);
                }
            }
            14 => self.allocate_at(frames, b >> 28),
            15 => self.allocate_at(frames.start..frames.start + 1 + b % 3, b >> 28),
            16 => self.release(frames),
            17 => {
                let Some(start) =
                    (frames.start..FRAMES).find(|&frame| self.states[frame] == Reserved)
                else {
                    return;
                };
                self.release(start..start + 1 + b % 8);
            }
            _ => assert_eq!(self.pages.query(address(frames.start)), self.states[frames.start]),
        }
    }

    fn allocate(&mut self, count: usize, aligned: bool, options: usize) {
        let [dma, movable, partial, leak, zeroed, has_limit] =
            [1, 2, 3, 4, 5, 6].map(|field| options >> (2 * field) & 3 == 0);
        let mut request =
            if aligned { Request::bytes(count * 4096 - 100) } else { Request::exact(count) };
        request = if dma { request.within(Zone::Dma) } else { request };
        request = if movable { request.movable() } else { request };
        request = if partial { request.partial() } else { request };
        request = if zeroed { request.zeroed() } else { request };
        let limit = if has_limit { (options >> 14) % FRAMES } else { self.states.len() };
        request = if has_limit {
            request.below(PhysAddr(address(limit).0 + options as u64 % 2))
        } else {
            request
        };
        // In frames. A smaller block that a partial request gets has it too.
        let align = if options >> 29 & 3 == 0 { 1 << (options % 11) } else { 1 };
        request = request.aligned(align * 4096);
        let zones = &[0..limit.min(4096), 4096..limit.max(4096)][..if dma { 1 } else { 2 }];
        let fits = |count: usize, aligned: bool| {
            let step = if aligned { align.max(count) } else { align };
            zones.iter().any(|zone| {
                let mut run_start = zone.start;
                zone.clone().any(|frame| {
                    run_start = if self.states[frame] == Free { run_start } else { frame + 1 };
                    run_start.next_multiple_of(step) + count <= frame + 1
                })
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
        assert!(taken.start.is_multiple_of(align));
        assert!(taken.end <= limit && (!dma || taken.end <= 4096));
        self.keep(frames, zeroed, leak);
    }

    fn allocate_at(&mut self, wanted: Range<usize>, options: usize) {
        let [partial, zeroed, leak] = [0, 1, 2].map(|bit| options >> bit & 1 == 0);
        let mut request = Request::exact(wanted.len()).at(address(wanted.start));
        request = if partial { request.partial() } else { request };
        request = if zeroed { request.zeroed() } else { request };
        let free = self.states[wanted.clone()].iter().take_while(|&&state| state == Free).count();
        let count = if partial && (1..wanted.len()).contains(&free) {
            1 << free.ilog2()
        } else {
            wanted.len()
        };
        let state_at = |at: PhysAddr| {
            assert!(wanted.contains(&(at.0 as usize / 4096)));
            self.states[at.0 as usize / 4096]
        };
        match self.pages.allocate(request) {
            Ok(frames) => {
                assert_eq!(numbers(frames.range()), wanted.start..wanted.start + count);
                self.keep(frames, zeroed, leak);
            }
            Err(PageError::NotRam(at)) => assert!(free < count && state_at(at) == NotRam),
            Err(PageError::Taken(at)) => {
                assert!(free < count && !matches!(state_at(at), Free | NotRam))
            }
            Err(error) => panic!("asking for {wanted:?} gave {error:?}"),
        }
    }

    fn release(&mut self, frames: Range<usize>) {
        let first =
            |test: &dyn Fn(usize) -> bool| frames.clone().find(|&frame| test(frame)).map(address);
        let error = (first(&|frame| self.states[frame] == NotRam).map(PageError::NotRam))
            .or(first(&|frame| self.states[frame] != Reserved).map(PageError::NotReserved))
            .or(first(&|frame| frame == 0 || self.bookkeeping.contains(&frame))
                .map(PageError::ReservedForGood));
        // SAFETY: nothing uses what the model reserved.
        let outcome =
            unsafe { self.pages.release_reserved(address(frames.start), frames.len() * 4096) };
        assert_eq!(outcome, error.map_or(Ok(frames.len()), Err));
        if outcome.is_ok() {
            self.states[frames].fill(Free);
        }
    }

    /// Also dirties the first and the last byte, for a later request that wants zeros.
    fn keep(&mut self, frames: Frames<'p, Sim>, zeroed: bool, leak: bool) {
        let taken = numbers(frames.range());
        let bytes = self.ram.region(taken.start * 4096..taken.end * 4096);
        // SAFETY: the frames are ours.
        let bytes = unsafe { &mut *bytes };
        let ends = [0, bytes.len() - 1];
        assert!(!zeroed || ends.map(|at| bytes[at]) == [0; 2], "{frames:?} is not zeroed");
        ends.into_iter().for_each(|at| bytes[at] = 1);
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
        change(&mut self.states[frames], &[(InUse, Free), (DisabledInUse, Disabled)]);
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
