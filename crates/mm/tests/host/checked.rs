//! Each memory bug is committed, on memory that the test owns, and must be named.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;

use cleave_mm::{Heap, Request, junk};

use crate::support::machine::{Machine, Ram};
use crate::support::sim::{FILLS, Sim};
use crate::support::{KIB, MIB, layout};

/// Commits `bug` on a small block and a large one, in a large heap and a small one. The report must be `name`
/// at `offset(size)`, with the block's origin.
fn expect(
    name: &str,
    offset: impl Fn(usize) -> usize,
    bug: impl Fn(&Heap<Sim>, NonNull<u8>, usize),
) {
    for (region, size) in [(8 * MIB, 100), (8 * MIB, 100 * KIB), (64 * KIB, 100)] {
        let ram = Ram::new(region);
        // SAFETY: the region is ours and outlives the heap.
        let heap = unsafe { Heap::with_region(ram.region(0..region)) };
        let block = heap.allocate(layout(size, 8)).unwrap();
        let panic = catch_unwind(AssertUnwindSafe(|| bug(&heap, block, size)))
            .expect_err("the bug went unnoticed");
        let (start, at) = (block.addr(), block.addr().get() + offset(size));
        let expected = format!(
            "{name} at {at:#x}: the block of {size} bytes at {start:#x} was allocated at 0x1234,0x5678"
        );
        assert_eq!(panic.downcast_ref(), Some(&expected));
    }
}

fn free(heap: &Heap<Sim>, block: NonNull<u8>, size: usize) {
    // SAFETY: checked mode panics before a wrong free does harm.
    unsafe { heap.deallocate(block, layout(size, 8)) };
}

fn poke(block: NonNull<u8>, offset: usize) {
    // SAFETY: it lies in the test's own RAM.
    unsafe { block.add(offset).write(0) };
}

#[test]
fn double_free_at_once_and_after_the_quarantine() {
    // More frees than the quarantine holds push the block out of it, and so does a flush.
    for (other_frees, flushes) in [(0, false), (300, false), (0, true)] {
        expect(
            "double free",
            |_| 0,
            |heap, block, size| {
                let others: Vec<_> =
                    (0..other_frees).map(|_| heap.allocate(layout(1, 8)).unwrap()).collect();
                free(heap, block, size);
                others.into_iter().for_each(|other| free(heap, other, 1));
                if flushes {
                    heap.flush();
                }
                free(heap, block, size);
            },
        );
    }
}

#[test]
fn interior_pointer() {
    expect(
        "free of an interior pointer",
        |_| 32,
        |heap, block, size| free(heap, block.map_addr(|at| at.saturating_add(32)), size),
    );
}

#[test]
#[should_panic(expected = "free of a foreign pointer at 0x")]
fn foreign_pointer() {
    free(&Heap::empty(), NonNull::from(&0u8), 1);
}

#[test]
fn wrong_size() {
    expect("wrong size 99", |_| 0, |heap, block, _| free(heap, block, 99));
}

#[test]
fn write_past_the_end() {
    expect(
        "write past the end",
        |size| size,
        |heap, block, size| {
            poke(block, size);
            free(heap, block, size);
        },
    );
}

#[test]
fn write_after_free() {
    expect(
        "write after free",
        |_| 9,
        |heap, block, size| {
            free(heap, block, size);
            poke(block, 9);
            heap.flush();
        },
    );
}

#[test]
fn blocks_and_frames_are_filled_with_junk() {
    let machine = Machine::new(32 * MIB, 1);
    let block = machine.heap.allocate(layout(64, 8)).unwrap();
    // SAFETY: it lies in the test's own RAM.
    let contents = || unsafe { block.cast::<[u8; 64]>().read() };
    assert_eq!(contents(), [junk::ALLOCATED; 64]);
    // SAFETY: it is live.
    unsafe { machine.heap.free(block) }.unwrap();
    assert_eq!(contents(), [junk::FREED; 64]);

    let frames = machine.pages.allocate(Request::bytes(8 * KIB)).unwrap();
    let range = frames.range();
    assert_eq!(FILLS.get(), Some((range, junk::ALLOCATED)));
    drop(frames);
    assert_eq!(FILLS.get(), Some((range, junk::FREED)));
}
