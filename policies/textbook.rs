//! The textbook's buddy allocator: each request is rounded up to a power of two, and gets one whole block.
//!
//! It splits and merges as [`Buddy`] does, and differs only in what it looks for. It keeps the halves that a
//! request does not need, and never lays a block across free neighbours that are not buddies. The heap itself
//! still does both: when it resizes a block in place, and for a request that would otherwise fail.

use core::ops::Range;

use cleave_mm::policy::{Buddy, Fit, FreeLists, Policy};

#[derive(Clone, Copy)]
pub struct Textbook;

pub const POLICY: Textbook = Textbook;

// SAFETY: the lists are `Buddy`'s, whose blocks are aligned to their size.
unsafe impl Policy for Textbook {
    const IS_BUDDY: bool = true;

    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        let bytes = bytes.checked_next_power_of_two()?;
        let order = lists.first_filled(bytes.max(align).ilog2() as usize)?;
        Fit::at_start_of(lists.blocks(order).next()?, bytes, align)
    }

    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
        Buddy.allocate(lists, free, part);
    }

    fn free(&mut self, lists: &mut FreeLists<'_>, block: Range<usize>) {
        Buddy.free(lists, block);
    }

    fn first_list_for(bytes: usize) -> usize {
        Buddy::first_list_for(bytes)
    }
}
