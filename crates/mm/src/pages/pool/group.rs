//! An aligned 2 MiB of frames, with one bit for each.
//!
//! Within a group, an aligned run of set bits *is* a free buddy block. So there is nothing to split or
//! to merge, and a free sets bits. A group that the buddy above has, free or in use, has none set.
//!
//! Its [shard](super::shard)'s lock guards every change. The fields are atomics so that anyone may look.

#![deny(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize};

use crate::bookkeeping::Zeroable;

pub(in crate::pages) const GROUP_ORDER: u32 = 9;
pub(in crate::pages) const GROUP_FRAMES: usize = 1 << GROUP_ORDER;
const WORD_BITS: usize = usize::BITS as usize;

/// For each order up to a word's, the first bit of each block.
const FIRST_BITS: [usize; WORD_BITS.ilog2() as usize + 1] = {
    let (mut masks, mut order) = ([0; _], 0);
    while order < masks.len() {
        masks[order] = usize::MAX / (usize::MAX >> (WORD_BITS - (1 << order)));
        order += 1;
    }
    masks
};

/// All zeros is a group with nothing free. No two share a cache line.
#[repr(C, align(64))]
pub(in crate::pages) struct Group {
    words: [AtomicUsize; GROUP_FRAMES / WORD_BITS],
    free_frames: AtomicUsize,
    /// It changes only while the buddy above has the group, so never under a frame's owner.
    pub(super) shard: AtomicU8,
    /// The [`Mobility`](crate::Mobility) of the request that it was split for.
    pub(super) migrate_type: AtomicU8,
    /// The rest is valid while any frame is free. No free block has a higher order than this.
    pub(super) order: AtomicU8,
    pub(super) first_frame: AtomicUsize,
    pub(super) next: AtomicU32,
    pub(super) previous: AtomicU32,
}

#[expect(unsafe_code, reason = "it is a promise, and no operation")]
// SAFETY: it has only atomic integers.
unsafe impl Zeroable for Group {}

/// Its methods count frames from the group's start.
impl Group {
    #[inline]
    pub(super) fn free_frames(&self) -> usize {
        self.free_frames.load(Relaxed)
    }

    /// Frees `frames`, none of which is free, or takes them, all of which are.
    #[inline]
    pub(super) fn flip(&self, frames: Range<usize>, to_free: bool) {
        let (mut next, before) = (frames.start, self.free_frames());
        while next < frames.end {
            let (word, mask, count) = self.part(next, frames.end);
            let bits = word.load(Relaxed);
            debug_assert_eq!(bits & mask, if to_free { 0 } else { mask });
            word.store(if to_free { bits | mask } else { bits & !mask }, Relaxed);
            next += count;
        }
        let count = frames.end - frames.start;
        self.free_frames.store(if to_free { before + count } else { before - count }, Relaxed);
    }

    /// Frees `frame`, unless it is the first, or may complete a block above the group's [`order`](Self::order).
    #[inline(always)]
    pub(super) fn free_unless_merging(&self, frame: usize) -> bool {
        let (word, bit) = (&self.words[frame / WORD_BITS], frame % WORD_BITS);
        let (bits, before) = (word.load(Relaxed) | 1 << bit, self.free_frames());
        let larger = WORD_BITS.min(2 << self.order.load(Relaxed));
        let taken = !bits >> (bit & !(larger - 1)) << (WORD_BITS - larger);
        if taken == 0 || before == 0 {
            return false;
        }
        word.store(bits, Relaxed);
        self.free_frames.store(before + 1, Relaxed);
        true
    }

    #[inline]
    pub(super) fn is_all_free(&self, mut frames: Range<usize>) -> bool {
        while frames.start < frames.end {
            let (word, mask, count) = self.part(frames.start, frames.end);
            if word.load(Relaxed) & mask != mask {
                return false;
            }
            frames.start += count;
        }
        true
    }

    /// The word of `start`, and the mask and number of its bits from there up to `end`.
    #[inline(always)]
    fn part(&self, start: usize, end: usize) -> (&AtomicUsize, usize, usize) {
        let count = (end - start).min(WORD_BITS - start % WORD_BITS);
        let mask = usize::MAX >> (WORD_BITS - count) << (start % WORD_BITS);
        (&self.words[start / WORD_BITS % self.words.len()], mask, count)
    }

    /// Takes up to `most` single frames, lowest first, and returns how many.
    #[inline]
    pub(super) fn take_singles(
        &self,
        most: usize,
        first_frame: usize,
        receive: &mut impl FnMut(Range<usize>),
    ) -> usize {
        let mut left = most;
        for (index, word) in self.words.iter().enumerate() {
            let (mut bits, first) = (word.load(Relaxed), first_frame + index * WORD_BITS);
            if bits == !0 && left >= WORD_BITS {
                receive(first..first + WORD_BITS);
                (bits, left) = (0, left - WORD_BITS);
            }
            while bits != 0 && left != 0 {
                let frame = first + bits.trailing_zeros() as usize;
                receive(frame..frame + 1);
                (bits, left) = (bits & (bits - 1), left - 1);
            }
            word.store(bits, Relaxed);
            if left == 0 {
                break;
            }
        }
        self.free_frames.store(self.free_frames() - (most - left), Relaxed);
        most - left
    }

    /// The lowest free block of `order`.
    #[inline]
    pub(super) fn find_block(&self, order: u32) -> Option<usize> {
        let frames = 1 << order;
        let Some(&first_bits) = FIRST_BITS.get(order as usize) else {
            return (0..GROUP_FRAMES).step_by(frames).find(|&at| self.is_all_free(at..at + frames));
        };
        for (index, word) in self.words.iter().enumerate() {
            // Subtracting 1 from each block of the taken bits borrows through the first that has none.
            let free = word.load(Relaxed);
            let last_bits = (!free).wrapping_sub(first_bits) & free & first_bits << (frames - 1);
            if last_bits != 0 {
                return Some(index * WORD_BITS + last_bits.trailing_zeros() as usize + 1 - frames);
            }
        }
        None
    }

    /// The first frame from `from` on that is free, or that is not. Without one, the group's end.
    pub(super) fn next(&self, mut from: usize, is_free: bool) -> usize {
        while from < GROUP_FRAMES {
            let (word, mask, count) = self.part(from, GROUP_FRAMES);
            let matches = if is_free { word.load(Relaxed) } else { !word.load(Relaxed) } & mask;
            if matches != 0 {
                return from / WORD_BITS * WORD_BITS + matches.trailing_zeros() as usize;
            }
            from += count;
        }
        GROUP_FRAMES
    }

    /// Where the free frames that lead up to `end` begin.
    pub(super) fn start_of_run(&self, mut end: usize) -> usize {
        while end != 0 {
            let count = (end - 1) % WORD_BITS + 1;
            let bits = self.words[(end - 1) / WORD_BITS].load(Relaxed) << (WORD_BITS - count);
            end -= bits.leading_ones() as usize;
            if (bits.leading_ones() as usize) < count {
                break;
            }
        }
        end
    }

    /// Adds its free buddy blocks to `counts`, by order.
    pub(super) fn count_blocks(&self, counts: &mut [usize]) {
        let mut start = self.next(0, true);
        while start < GROUP_FRAMES {
            let order = start.trailing_zeros().min((self.next(start, false) - start).ilog2());
            counts[order as usize] += 1;
            start = self.next(start + (1 << order), true);
        }
    }

    pub(super) fn count_bits(&self) -> usize {
        self.words.iter().map(|word| word.load(Relaxed).count_ones() as usize).sum()
    }
}
