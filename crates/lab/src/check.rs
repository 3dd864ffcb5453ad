//! Runs a policy beside the model. A fault ends the child.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cleave_malloc::linux::Threads;
use cleave_mm::policy::Policy;
use cleave_mm::{Heap, Source};
use cleave_replay::{GIB, KIB, MIB, Player, Region, Trace};
use serde_json::Value;

use crate::child::{fault, progress};
use crate::picture;
use crate::replay::{Stop, replay};
use crate::watched::{MISSES, WATCHER, Watched, Watcher};

const RAM_BYTES: usize = 4 * GIB;
/// The arenas that the kernel adds as it boots.
const LADDER: [usize; 4] = [32 * KIB, 256 * KIB, 16 * MIB, GIB];
const CALLS_FOR_A_TRIM: usize = 300;
const PATIENCE: Duration = Duration::from_secs(20);

/// Each has the heap ask other things of its policy.
#[derive(Clone, Copy, PartialEq)]
pub enum HeapKind {
    /// It is too small for the trace, so the heap comes to search every gap.
    Full,
    /// A refill cuts many blocks at once.
    Cached,
    /// A kernel's kind, which adds arenas and gives pages back.
    Growing,
    /// The same, as the kernel has it after boot.
    Ladder,
}

/// Plays a short trace, and checks everything after each step.
pub fn strictly(policy: impl Policy, trace: &Trace, kind: HeapKind) {
    let region = Region::sparse(match kind {
        HeapKind::Full => trace.peak_bytes,
        HeapKind::Cached => 64 * MIB,
        HeapKind::Growing | HeapKind::Ladder => RAM_BYTES,
    });
    let grows = matches!(kind, HeapKind::Growing | HeapKind::Ladder);
    Watcher::start(region.start().addr(), 0, grows);
    if !grows {
        // SAFETY: the region is new, and the heap is not used once it has gone.
        let heap = unsafe { Heap::with_region_and_policy(region.memory(), Watched(policy)) };
        return play_strictly(&heap, trace, kind);
    }
    // SAFETY: likewise.
    let heap = unsafe { region.heap_on_frames(Watched(policy)) };
    for bytes in LADDER.into_iter().filter(|_| kind == HeapKind::Ladder) {
        heap.grow(bytes).expect("there is room");
    }
    play_strictly(heap, trace, kind);
}

fn play_strictly(heap: &Heap<Threads, impl Source, impl Policy>, trace: &Trace, kind: HeapKind) {
    let pause = (kind != HeapKind::Cached).then(|| heap.pause_caches());
    let mut player = Player::new(heap, trace.slots);
    for (index, call) in trace.calls.iter().enumerate() {
        progress().event.store(index, Relaxed);
        player.play(call);
        if kind == HeapKind::Growing && index % CALLS_FOR_A_TRIM == CALLS_FOR_A_TRIM - 1 {
            heap.trim();
        }
        // It would flush the caches.
        if pause.is_some() {
            check_heap(heap);
        }
    }
    check_heap(heap);
}

fn check_heap(heap: &Heap<Threads, impl Source, impl Policy>) {
    if let Err(corruption) = heap.check() {
        let report = corruption.to_string();
        let invariant = report.rsplit(": ").next().unwrap_or_default();
        fault(&format!("the heap's own check finds this untrue: {invariant}"));
    }
}

/// Plays a long trace with no caches, and gives a picture for each stop that it comes to in time. Checks are
/// strict from the event `strict_from` on.
pub fn with_pictures(policy: impl Policy, trace: &Trace, strict_from: Option<usize>) -> Value {
    let region = Region::sparse(picture::heap_bytes(trace));
    Watcher::start(region.start().addr(), strict_from.unwrap_or(usize::MAX), false);
    // SAFETY: the region is new, and is dropped after the heap.
    let heap = unsafe { Heap::with_region_and_policy(region.memory(), Watched(policy)) };
    let (_pause, mut player) = (heap.pause_caches(), Player::new(&heap, trace.slots));
    let (mut pictures, mut done, mut refusals) = (Vec::new(), 0, 0);
    'stops: for stop in picture::stops(trace) {
        while done < stop {
            match replay(&mut player, trace, done..stop, PATIENCE, || true) {
                Ok(()) => {}
                Err(Stop::NoRoom) => refusals += 1,
                Err(Stop::TooSlow) => break 'stops,
            }
            done = progress().event.load(Relaxed) + 1;
        }
        let mut picture = WATCHER.with_borrow(|watcher| {
            picture::draw(
                &watcher.as_ref().expect("it has started").model,
                region.bytes(),
                player.blocks(),
            )
        });
        (picture["misses"], picture["refusals"]) = (MISSES.get().into(), refusals.into());
        pictures.push(picture);
    }
    check_heap(&heap);
    pictures.into()
}
