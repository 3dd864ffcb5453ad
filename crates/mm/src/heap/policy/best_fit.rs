//! Best fit on segregated lists: each gap is one free block, on the list for sizes like its own.

#![deny(unsafe_code)]

use core::ops::Range;

use super::{Fit, FreeLists, Policy};
use crate::heap::address::UNIT_BYTES;

/// Below this, each size has a list of its own.
const EXACT_BYTES: usize = 256;
/// From there up to this, each doubling has four lists, and beyond it one.
const QUARTERED_BYTES: usize = 64 << 10;
/// How many blocks of a list a request looks at.
const CANDIDATES: usize = 16;

/// A [`Policy`] for the last points of space: a block goes into the shortest gap that it finds.
///
/// It has no buddies, and aligns a block only as it is asked to.
#[derive(Clone, Copy, Debug, Default)]
pub struct BestFit;

#[expect(unsafe_code, reason = "it is a promise, and no operation")]
// SAFETY: what is left on either side of a new block goes back, and a merge removes the neighbours.
unsafe impl Policy for BestFit {
    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        let mut list = lists.first_filled(list_of(bytes))?;
        loop {
            if let fit @ Some(_) = shortest_on(lists, list, bytes, align) {
                return fit;
            }
            list = lists.first_filled(list + 1)?;
        }
    }

    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
        lists.remove(&free);
        if free.start < part.start {
            push(lists, free.start..part.start);
        }
        if part.end < free.end {
            push(lists, part.end..free.end);
        }
    }

    fn free(&mut self, lists: &mut FreeLists<'_>, mut block: Range<usize>) {
        if let Some(upper) = lists.after(&block) {
            lists.remove(&upper);
            block.end = upper.end;
        }
        if let Some(lower) = lists.before(&block) {
            lists.remove(&lower);
            block.start = lower.start;
        }
        push(lists, block);
    }

    fn first_list_for(bytes: usize) -> usize {
        list_of(bytes)
    }
}

#[inline]
fn shortest_on(lists: &FreeLists<'_>, list: usize, bytes: usize, align: usize) -> Option<Fit> {
    let (mut best, mut best_bytes) = (None, usize::MAX);
    for free in lists.blocks(list).take(CANDIDATES) {
        let free_bytes = free.end - free.start;
        if free_bytes < best_bytes
            && let fit @ Some(_) = Fit::at_start_of(free, bytes, align)
        {
            if free_bytes == bytes || free_bytes < EXACT_BYTES {
                return fit;
            }
            (best, best_bytes) = (fit, free_bytes);
        }
    }
    best
}

fn push(lists: &mut FreeLists<'_>, block: Range<usize>) {
    lists.push(list_of(block.end - block.start), block);
}

#[inline]
fn list_of(bytes: usize) -> usize {
    if bytes < EXACT_BYTES {
        return bytes / UNIT_BYTES - 1;
    }
    let quartered = bytes.min(QUARTERED_BYTES);
    let doublings = (quartered.ilog2() - EXACT_BYTES.ilog2()) as usize;
    let quarter = quartered >> (quartered.ilog2() - 2) & 3;
    let beyond = (bytes.ilog2() - quartered.ilog2()) as usize;
    (EXACT_BYTES / UNIT_BYTES - 1 + 4 * doublings + quarter + beyond).min(FreeLists::COUNT - 1)
}
