//! A vector that is larger than any run of free frames, and so becomes a direct mapping.

use alloc::vec::Vec;

use cleave_mm::{FRAME_BYTES, Order, Request};

use crate::memory::Pages;
use crate::paging::WINDOW;
use crate::println;

/// Above 64 MiB, a block is mapped however much memory is free.
const MOST_BYTES: usize = 65 << 20;

pub fn fill_and_verify(pages: &Pages) {
    let bytes = MOST_BYTES.min(pages.stats().free_frames * FRAME_BYTES / 2);

    // On a small machine it takes fragmentation: hold every fourth 2 MiB.
    let mut obstacles = Vec::new();
    while bytes < MOST_BYTES
        && let Ok(frames) = pages.allocate(Request::bytes(Order::HUGE.bytes()))
    {
        obstacles.push(frames);
    }
    obstacles.retain(|frames| frames.range().start().address().0.is_multiple_of(8 << 20));

    let numbers: Vec<usize> = (0..bytes / size_of::<usize>()).collect();
    println!("a vector of {} MiB lies at {:p}", bytes >> 20, numbers.as_ptr());
    assert!(WINDOW.contains(&numbers.as_ptr().addr()));
    // Without `black_box`, the compiler may know the answer and read nothing.
    for (index, &number) in core::hint::black_box(&numbers).iter().enumerate() {
        assert_eq!(number, index);
    }
}
