//! The buddy core: split, merge and find a free block, on indices alone.
//!
//! An index counts *units* from address 0: 2 MiB groups of frames for the page allocator, and
//! 2 MiB slots for direct mappings. A block of order `k` is `2^k` units long and starts at a multiple of that, so alignment is
//! absolute. Two free buddies never stay apart below the top order.
//!
//! The core knows only what is free. Its callers remember what they allocated.

#![forbid(unsafe_code)]

#[cfg(any(test, target_pointer_width = "64"))]
mod fit;
mod level;
mod runs;
mod survey;
#[cfg(test)]
mod tests;

use core::ops::Range;

use crate::bookkeeping::Carver;
use level::Level;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Block {
    pub(crate) start: usize,
    pub(crate) order: u32,
}

impl Block {
    #[inline]
    pub(crate) fn len(self) -> usize {
        1 << self.order
    }

    #[inline]
    pub(crate) fn end(self) -> usize {
        self.start + self.len()
    }

    #[cfg(test)]
    pub(crate) fn units(self) -> Range<usize> {
        self.start..self.end()
    }
}

pub(crate) struct Buddy<'a> {
    units: Range<usize>,
    levels: &'a mut [Level],
    words: &'a mut [u64],
    /// A bit for each order that has a free block.
    stocked: u64,
}

impl<'a> Buddy<'a> {
    /// A buddy over at most `u32::MAX` units, with nothing free yet.
    pub(crate) fn new(units: Range<usize>, max_order: u32, carver: &mut Carver<'a>) -> Self {
        assert!((1..=u32::MAX as usize).contains(&units.len()));
        let (orders, mut words) = (units.len().ilog2().min(max_order) as usize + 1, 0);
        let levels =
            carver.build(orders, |_, order| Some(Level::new(&units, order as u32, &mut words)));
        Self { units, levels, words: carver.zeroed(words), stocked: 0 }
    }

    /// A bit for each order that has a free block.
    #[inline]
    pub(crate) fn free_orders(&self) -> u64 {
        self.stocked
    }

    /// The lowest free block of the smallest order that is at least `order`.
    #[inline]
    pub(crate) fn best_fit(&self, order: u32) -> Option<Block> {
        let order = order + self.stocked.checked_shr(order)?.trailing_zeros();
        let level = self.levels.get(order as usize)?;
        let word = level.lowest_word()?;
        let bit = self.words[level.position(word)].trailing_zeros();
        Some(Block { start: level.index_of(word, bit, order), order })
    }

    /// Halves a removed `block` until only its part inside `taken` is left, and lists the rest.
    fn split_around(&mut self, mut block: Block, taken: &Range<usize>) {
        while block.start < taken.start || block.end() > taken.end {
            let lower = Block { start: block.start, order: block.order - 1 };
            let upper = Block { start: lower.end(), ..lower };
            let (keeps_lower, keeps_upper) = (taken.start < upper.start, taken.end > upper.start);
            if !(keeps_lower && keeps_upper) {
                self.insert(if keeps_lower { upper } else { lower });
            }
            if keeps_lower && keeps_upper && lower.start < taken.start {
                self.split_around(lower, taken);
            }
            block = if keeps_upper { upper } else { lower };
        }
    }

    /// Frees an allocated block, merging it with its buddy for as long as that is free.
    #[inline]
    pub(crate) fn free(&mut self, mut block: Block) {
        while block.order < self.top_order() {
            // Buddies share a word, so this needs no check against the ends of the range.
            let buddy = Block { start: block.start ^ block.len(), ..block };
            if !self.is_free(buddy) {
                break;
            }
            self.remove(buddy);
            block = Block { start: block.start & buddy.start, order: block.order + 1 };
        }
        self.insert(block);
    }

    #[inline]
    fn top_order(&self) -> u32 {
        self.levels.len() as u32 - 1
    }

    /// Whether exactly this block is free, not counting a larger one around it.
    #[inline]
    fn is_free(&self, block: Block) -> bool {
        let level = &self.levels[block.order as usize];
        let (word, bit) = level.locate(block.start, block.order);
        self.words[level.position(word)] >> bit & 1 != 0
    }

    #[inline(always)]
    fn insert(&mut self, block: Block) {
        debug_assert!(!self.is_free(block));
        self.levels[block.order as usize].insert(self.words, block);
        self.stocked |= 1 << block.order;
    }

    #[inline(always)]
    fn remove(&mut self, block: Block) {
        debug_assert!(self.is_free(block));
        let level = &mut self.levels[block.order as usize];
        level.remove(self.words, block);
        if level.free_blocks == 0 {
            self.stocked &= !(1 << block.order);
        }
    }
}

/// The smallest order whose blocks hold `count` units.
#[inline]
pub(crate) fn order_for(count: usize) -> u32 {
    usize::BITS - count.saturating_sub(1).leading_zeros()
}
