//! Questions about the free blocks, and the check of the core's invariants.

use super::{Block, Buddy};
use crate::bits::ones;
use crate::corruption::{Corruption, ensure};

impl Buddy<'_> {
    #[cfg(target_pointer_width = "64")]
    pub(crate) fn units(&self) -> core::ops::Range<usize> {
        self.units.clone()
    }

    /// The number of free blocks of each order, from 0.
    pub(crate) fn free_blocks(&self) -> impl Iterator<Item = usize> {
        self.levels.iter().map(|level| level.free_blocks as usize)
    }

    pub(crate) fn free_units(&self) -> usize {
        self.free_blocks().enumerate().map(|(order, blocks)| blocks << order).sum()
    }

    /// The free block that contains `index`.
    #[inline]
    pub(crate) fn free_block_at(&self, index: usize) -> Option<Block> {
        if !self.units.contains(&index) {
            return None;
        }
        ones(self.free_orders())
            .map(|order| Block { start: index >> order << order, order })
            .find(|&block| self.is_free(block))
    }

    /// The lowest free block of at least `least_order` that ends after `index`.
    pub(crate) fn next_free(&self, index: usize, least_order: u32) -> Option<Block> {
        let index = Some(index.max(self.units.start)).filter(|&index| index < self.units.end)?;
        ones(self.free_orders() >> least_order << least_order)
            .filter_map(|order| self.next_of_order(index, order))
            .min_by_key(|block| block.start)
    }

    #[inline]
    pub(super) fn next_of_order(&self, index: usize, order: u32) -> Option<Block> {
        let level = &self.levels[order as usize];
        let (mut word, bit) = level.locate(index, order);
        let mut bits = self.words[level.position(word)] >> bit << bit;
        if bits == 0 {
            word = level.next_word(self.words, word + 1)?;
            bits = self.words[level.position(word)];
        }
        Some(Block { start: level.index_of(word, bits.trailing_zeros(), order), order })
    }

    /// Checks the bitmaps against each other, and against their summaries. A failure names an index, not an address.
    pub(crate) fn check(&self) -> Result<(), Corruption> {
        (0..=self.top_order()).try_for_each(|order| self.check_order(order))
    }

    fn check_order(&self, order: u32) -> Result<(), Corruption> {
        let level = &self.levels[order as usize];
        let start = self.units.start;
        let mut listed = level.lowest_word();
        let is_stocked = self.stocked >> order & 1 != 0;
        ensure(is_stocked == listed.is_some(), "the mask of free orders is right", start)?;
        let mut blocks = 0;
        let bitmap = &self.words[level.position(0)..level.position(level.words as usize)];
        for (word, &bits) in bitmap.iter().enumerate().filter(|(_, bits)| **bits != 0) {
            let block_at = |bit| Block { start: level.index_of(word, bit, order), order };
            ones(bits).try_for_each(|bit| self.check_block(block_at(bit)))?;
            blocks += bits.count_ones();
            let block = block_at(bits.trailing_zeros());
            ensure(listed == Some(word), "a search finds every free block", block.start)?;
            listed = level.next_word(self.words, word + 1);
        }
        ensure(listed.is_none(), "a search finds only free blocks", start)?;
        ensure(blocks == level.free_blocks, "free blocks are counted right", start)
    }

    fn check_block(&self, block: Block) -> Result<(), Corruption> {
        let Block { start, order } = block;
        let is_inside = self.units.start <= start && block.end() <= self.units.end;
        ensure(is_inside, "free blocks lie in managed memory", start)?;
        let buddy = Block { start: start ^ block.len(), order };
        ensure(order == self.top_order() || !self.is_free(buddy), "free buddies merge", start)?;
        let overlaps = (order + 1..=self.top_order())
            .any(|order| self.is_free(Block { start: start >> order << order, order }));
        ensure(!overlaps, "free blocks do not overlap", start)
    }
}
