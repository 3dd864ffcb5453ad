//! The two figures of a policy or a peer: how much of its heap can be live, and the time for a call.

use std::alloc::GlobalAlloc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cleave_malloc::linux::Threads;
use cleave_mm::Heap;
use cleave_mm::policy::Policy;
use cleave_replay::{Bisection, MIB, Player, Region, Trace, share, time_on_cpu};
use talc::TalcLock;

use crate::child::progress;
use crate::replay::{Stop, replay};
use crate::watched::{MISSES, Watched};

/// Bisection ends once it is within this part of the heap.
const PRECISION: usize = 200;
/// A trace is timed again and again for this long, and twice at least, unless one pass takes that long.
const TIMING: Duration = Duration::from_millis(60);
const LONG_PASS: Duration = Duration::from_secs(1);
const SPACE_PATIENCE: Duration = Duration::from_secs(30);
const TIME_PATIENCE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy)]
pub enum Trial {
    /// Every request must be placed by the policy itself, with no cache before it.
    Space,
    Time {
        has_caches: bool,
    },
}

/// One pass over a trace.
pub struct Pass {
    outcome: Result<(), Stop>,
    /// The size of the heap's own struct.
    struct_bytes: usize,
    on_cpu: Duration,
}

/// A way to make a new heap.
pub trait Contender: Copy {
    /// Plays `trace` on one in `region`.
    fn play(self, trial: Trial, region: &mut Region, trace: &Trace) -> Pass;
}

impl Trial {
    fn play(self, heap: &impl GlobalAlloc, trace: &Trace) -> Pass {
        let (mut player, calls) = (Player::new(heap, trace.slots), 0..trace.recorded_calls);
        let (misses, start) = (MISSES.get(), time_on_cpu());
        let outcome = match self {
            Self::Space => {
                replay(&mut player, trace, calls, SPACE_PATIENCE, || MISSES.get() == misses)
            }
            Self::Time { .. } => replay(&mut player, trace, calls, TIME_PATIENCE, || true),
        };
        Pass { outcome, struct_bytes: size_of_val(heap), on_cpu: time_on_cpu() - start }
    }
}

#[derive(Clone, Copy)]
pub struct Cleave<A>(pub A);

impl<A: Policy> Contender for Cleave<A> {
    fn play(self, trial: Trial, region: &mut Region, trace: &Trace) -> Pass {
        let Trial::Time { has_caches } = trial else {
            // SAFETY: we hold the region's only reference, and the heap is gone before we return.
            let heap: Heap<Threads, _, _> =
                unsafe { Heap::with_region_and_policy(region.memory(), Watched(self.0)) };
            let _pause = heap.pause_caches();
            return trial.play(&heap, trace);
        };
        // SAFETY: likewise.
        let heap: Heap<Threads, _, _> =
            unsafe { Heap::with_region_and_policy(region.memory(), self.0) };
        let _pause = (!has_caches).then(|| heap.pause_caches());
        trial.play(&heap, trace)
    }
}

#[derive(Clone, Copy)]
pub enum Peer {
    Talc,
    LinkedList,
}

impl Contender for Peer {
    fn play(self, trial: Trial, region: &mut Region, trace: &Trace) -> Pass {
        let (start, bytes) = (region.start(), region.bytes());
        if let Self::LinkedList = self {
            // SAFETY: we hold the region's only reference, and the heap is gone before we return.
            let heap = unsafe { linked_list_allocator::LockedHeap::new(start, bytes) };
            return trial.play(&heap, trace);
        }
        let heap = TalcLock::<spin::mutex::SpinMutex<()>, _>::new(talc::source::Manual);
        // SAFETY: likewise. If the region is too small to be claimed, the first request fails.
        unsafe { heap.lock().claim(start, bytes) };
        trial.play(&heap, trace)
    }
}

/// The text for a cell of the table.
pub fn score(contender: impl Contender, trial: Trial, trace: &Trace) -> String {
    match trial {
        Trial::Space => live_share(contender, trace),
        Trial::Time { .. } => nanoseconds(contender, trial, trace),
    }
}

/// If the search takes too long, this is the range to which it has come.
fn live_share(contender: impl Contender, trace: &Trace) -> String {
    let (mut search, mut struct_bytes) = (Bisection::new(trace.peak_bytes), 0);
    let percent =
        |bytes, struct_bytes| format!("{:.0}", share(trace.peak_bytes, bytes, struct_bytes));
    while let Some(mut bytes) = search.guess()
        && search.works.is_none_or(|works| works - search.fails > works / PRECISION)
    {
        // It comes up in small steps, since in a tight heap a slow policy has fewer free blocks to look at.
        if search.works.is_none() {
            bytes = (search.fails + search.fails / 4 + 1).next_multiple_of(256);
        }
        let pass = contender.play(Trial::Space, &mut Region::sparse(bytes), trace);
        struct_bytes = pass.struct_bytes;
        if pass.outcome == Err(Stop::TooSlow) {
            let least = search.works.map_or("0".into(), |works| percent(works, struct_bytes));
            return format!("{least}..{}", percent(search.fails, struct_bytes));
        }
        search.learn(bytes, pass.outcome.is_ok());
    }
    search.works.map_or("no room".into(), |works| percent(works, struct_bytes))
}

/// That of the fastest pass. The first also pays for touching the memory.
fn nanoseconds(contender: impl Contender, trial: Trial, trace: &Trace) -> String {
    let mut region = Region::sparse((4 * trace.peak_bytes).max(64 * MIB));
    let (mut fastest, mut enough) = (f64::MAX, LONG_PASS);
    loop {
        let Pass { outcome, on_cpu, .. } = contender.play(trial, &mut region, trace);
        let calls = progress().event.load(Relaxed) + 1;
        fastest = fastest.min(on_cpu.as_nanos() as f64 / calls as f64);
        match outcome {
            Err(Stop::NoRoom) => return "no room".into(),
            Err(Stop::TooSlow) => return format!("~{fastest:.0}"),
            Ok(()) if time_on_cpu() > enough => return format!("{fastest:.0}"),
            Ok(()) => enough = TIMING,
        }
    }
}
