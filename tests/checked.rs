//! Checked mode names each memory bug that these tests commit.

#![cfg(any(target_os = "none", rust_analyzer))]
#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(cleave_kernel::testing::run)]
#![reexport_test_harness_main = "run_tests"]

use core::alloc::{GlobalAlloc, Layout};

use cleave_kernel::memory::layout::physical_to_pointer;
use cleave_kernel::memory::{HEAP, pages};
use cleave_kernel::should_panic;
use cleave_mm::{Request, junk};

cleave_kernel::test_kernel!["--mem 32M --cpus 1"];

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn allocate(size: usize) -> *mut u8 {
    // SAFETY: no test passes 0.
    unsafe { HEAP.alloc(layout(size)) }
}

fn free(block: *mut u8, size: usize) {
    // SAFETY: where a test breaks the contract, checked mode panics before any harm is done.
    unsafe { HEAP.dealloc(block, layout(size)) };
}

fn scribble(block: *mut u8, offset: usize) {
    // SAFETY: the byte is in a red zone or in quarantine, which exist to be hit.
    unsafe { block.wrapping_add(offset).write_volatile(0) };
}

fn is_full_of(start: *mut u8, bytes: usize, junk: u8) -> bool {
    // SAFETY: the memory stays mapped after it is freed, and nothing else runs.
    (0..bytes).all(|offset| unsafe { start.wrapping_add(offset).read_volatile() } == junk)
}

#[test_case]
fn blocks_and_frames_are_filled_with_junk() {
    let block = allocate(100);
    assert!(is_full_of(block, 100, junk::ALLOCATED));
    free(block, 100);
    assert!(is_full_of(block, 100, junk::FREED));

    let frames = pages().allocate(Request::bytes(8192)).unwrap();
    let start = physical_to_pointer(frames.range().start().address().0);
    assert!(is_full_of(start, 8192, junk::ALLOCATED));
    drop(frames);
    assert!(is_full_of(start, 8192, junk::FREED));
}

should_panic! {
    "double free at 0xffff8 & of 64 bytes & allocated at 0xffffffff801" fn a_double_free() {
        let block = allocate(64);
        free(block, 64);
        free(block, 64);
    }

    "double free at 0xffff8 & of 64 bytes & allocated at 0xffffffff801" fn a_double_free_from_a_cache() {
        let others = [(); 300].map(|()| allocate(16));
        let block = allocate(64);
        free(block, 64);
        // These push it out of quarantine.
        others.into_iter().for_each(|other| free(other, 16));
        free(block, 64);
    }

    "double free at 0xffff8 & of 131000 bytes & allocated at 0xffffffff801" fn a_double_free_after_a_merge() {
        let blocks = [allocate(131_000), allocate(131_000)];
        blocks.into_iter().for_each(|block| free(block, 131_000));
        HEAP.flush();
        free(blocks[1], 131_000);
    }

    "free of a foreign pointer at 0x1234560" fn a_foreign_pointer() {
        free(0x123_4560 as *mut u8, 64);
    }

    "interior pointer at 0xffff8 & of 200 bytes & allocated at 0xffffffff801" fn an_interior_pointer() {
        free(allocate(200).wrapping_add(32), 168);
    }

    "wrong size 99 at 0xffff8 & of 100 bytes & allocated at 0xffffffff801" fn a_wrong_size() {
        free(allocate(100), 99);
    }

    "write past the end at 0xffff8 & of 100 bytes & allocated at 0xffffffff801" fn a_write_past_the_end() {
        let block = allocate(100);
        scribble(block, 100);
        free(block, 100);
    }

    "write after free at 0xffff8 & of 100 bytes & allocated at 0xffffffff801" fn a_write_after_free() {
        let block = allocate(100);
        free(block, 100);
        scribble(block, 50);
        allocate(100);
    }
}
