//! Best fit on segregated lists: each gap is one free block, on the list for sizes like its own.

#![deny(unsafe_code)]

use core::ops::Range;

use super::{Fit, FreeLists, Policy, place_in};
use crate::heap::address::UNIT_BYTES;

/// Below this, each size has a list of its own. From there on each doubling has four, until they run out.
const EXACT_BYTES: usize = 256;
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
    const PADS: bool = false;

    #[inline]
    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        let (mut best, mut best_bytes, mut list) = (0..0, usize::MAX, list_of(bytes));
        while best_bytes == usize::MAX {
            list = lists.first_filled(list)?;
            for free in lists.blocks(list).take(CANDIDATES) {
                if free.end - free.start < best_bytes && place_in(&free, bytes, align).is_some() {
                    (best_bytes, best) = (free.end - free.start, free);
                    if best_bytes == bytes || best_bytes < EXACT_BYTES {
                        break;
                    }
                }
            }
            list += 1;
        }
        Fit::at_start_of(best, bytes, align)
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

fn push(lists: &mut FreeLists<'_>, block: Range<usize>) {
    lists.push(list_of(block.end - block.start), block);
}

#[inline]
fn list_of(bytes: usize) -> usize {
    if bytes < EXACT_BYTES {
        return bytes / UNIT_BYTES - 1;
    }
    let doublings = (bytes.ilog2() - EXACT_BYTES.ilog2()) as usize;
    let quarter = bytes >> (bytes.ilog2() - 2) & 3;
    (EXACT_BYTES / UNIT_BYTES - 1 + 4 * doublings + quarter).min(FreeLists::COUNT - 1)
}
