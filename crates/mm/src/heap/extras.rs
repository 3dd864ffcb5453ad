//! Tracing and the grow hook, which wrap the slow paths.
//!
//! They are reached through pointers that only their setters fill in, so a program that uses neither
//! links none of this.

use core::alloc::Layout;

use super::arenas::Arena;
use super::front::{Job, Placed};
use super::tracer::Call;
use super::{Heap, NotAllocated, PAGE_BYTES, Source};
use crate::Platform;

/// The hook is asked for at least this part of the heap, since each join moves a table of that size.
const LEAST_GROWTH_SHARE: usize = 64;
/// What checked mode may add to a block.
const SLACK_BYTES: usize = 256;

type Place<P, S> = unsafe fn(&Heap<P, S>, &Job<'_>) -> Option<Placed>;
type Free<P, S> = fn(&Heap<P, S>, usize, Option<usize>) -> Result<(), NotAllocated>;

pub(super) struct Extras<P, S> {
    pub(super) place: Place<P, S>,
    pub(super) free: Free<P, S>,
}

impl<P: Platform, S: Source> Extras<P, S> {
    pub(super) fn new() -> Self {
        Self { place, free }
    }
}

/// Tries to place a block, and again for as long as the hook adds memory.
///
/// # Safety
///
/// The caller owns the old block.
unsafe fn place<P: Platform, S: Source>(heap: &Heap<P, S>, job: &Job<'_>) -> Option<Placed> {
    let &Job { new, old, .. } = job;
    let call = match old {
        Some(old) => {
            Call::Resize { size: new.size(), old: old.address, old_size: old.layout.size() }
        }
        None => Call::Allocate { size: new.size() },
    };
    let site = heap.tracer.site();
    // The trace's lock is not held between attempts, when reclaimers may use the heap.
    let attempt = |effort| {
        let turn = heap.tracer.take_turn();
        // SAFETY: passed on from the caller.
        let placed = unsafe { heap.attempt(job, effort) }?;
        turn.report(&heap.backend, call, placed.address, &site);
        Some(placed)
    };
    let mut hook = heap.grow_hook.get();
    loop {
        if let placed @ Some(_) = heap.place(job, attempt) {
            return placed;
        }
        let Some(&grow) = hook else {
            heap.tracer.take_turn().report(&heap.backend, Call::Fail(new), 0, &site);
            return None;
        };
        let owned_bytes = heap.backend.store.lock().arenas.owned_bytes;
        if let Some(bytes) = bytes_to_ask_for(new, owned_bytes) {
            grow(heap, bytes);
        }
        // One more attempt follows anyway, since the hook may have freed blocks instead.
        if heap.backend.store.lock().arenas.owned_bytes <= owned_bytes {
            hook = None;
        }
    }
}

/// Whole pages that hold the request even as a region of their own.
fn bytes_to_ask_for(layout: Layout, owned_bytes: usize) -> Option<usize> {
    let block_bytes = layout.size().checked_add(layout.align() + SLACK_BYTES)?;
    let bytes = Arena::region_bytes_for(block_bytes)?.max(owned_bytes / LEAST_GROWTH_SHARE);
    bytes.checked_next_multiple_of(PAGE_BYTES)
}

fn free<P: Platform, S: Source>(
    heap: &Heap<P, S>,
    address: usize,
    size: Option<usize>,
) -> Result<(), NotAllocated> {
    let turn = heap.tracer.take_turn();
    if turn.is_traced() {
        let size = size.map_or_else(|| heap.checker.usable_bytes(&heap.backend, address), Ok)?;
        turn.report(&heap.backend, Call::Free { size }, address, &heap.tracer.site());
    }
    heap.checker.free(&heap.backend, address, size)
}
