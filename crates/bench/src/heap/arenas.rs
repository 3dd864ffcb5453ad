//! A heap made of a given number of equal arenas, on one node or two.

use std::ops::RangeInclusive;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cleave_mm::{Heap, NodeId, Platform, Source};

use crate::region::Region;

pub const NODES: [NodeId; 2] = [NodeId::FIRST, NodeId::new(1).unwrap()];

/// Cuts arenas from the front of a region and bookkeeping from what is left. It reuses nothing.
pub struct Arenas {
    next_arena: AtomicUsize,
    arenas_end: usize,
    next_bookkeeping: AtomicUsize,
    end: usize,
    nodes: &'static [NodeId],
}

/// All the arenas are on the first node, which is the caller's.
///
/// # Safety
///
/// `region` outlives the heap, and nothing else uses it meanwhile.
pub unsafe fn heap<P: Platform>(
    region: &Region,
    arenas: usize,
    arena_bytes: usize,
    nodes: usize,
) -> Heap<P, Arenas> {
    assert!(arenas * arena_bytes < region.bytes());
    let start = region.start().expose_provenance();
    let arenas_end = start + arenas * arena_bytes;
    let heap = Heap::new(Arenas {
        next_arena: start.into(),
        arenas_end,
        next_bookkeeping: arenas_end.into(),
        end: start + region.bytes(),
        nodes: &NODES[..nodes],
    });
    (0..arenas).for_each(|_| heap.grow(arena_bytes).expect("the region holds the arenas"));
    heap
}

fn cut(next: &AtomicUsize, bytes: usize, end: usize) -> Option<NonNull<u8>> {
    let fits = |start: usize| Some(start + bytes).filter(|&after| after <= end);
    let start = next.fetch_update(Relaxed, Relaxed, fits).ok()?;
    NonNull::new(std::ptr::with_exposed_provenance_mut(start))
}

// SAFETY: each byte is handed out once. The arenas are all taken at the start, with one size, from
// a region that is aligned to 1 GiB.
unsafe impl Source for Arenas {
    fn take_arena(&self, bytes: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        let start = cut(&self.next_arena, *bytes.end(), self.arenas_end)?;
        Some(NonNull::slice_from_raw_parts(start, *bytes.end()))
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        cut(&self.next_bookkeeping, bytes, self.end)
    }

    unsafe fn give_back(&self, _: NonNull<[u8]>) {}

    fn nodes_by_distance(&self, _: NodeId) -> &[NodeId] {
        self.nodes
    }
}
