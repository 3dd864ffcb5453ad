//! The free blocks of one order.
//!
//! A bitmap has a bit for each block. To find one without a scan, the lowest non-zero word is kept by
//! itself and the rest in a [`BitTree`]. So the usual step of a split or a merge, into or out of an
//! otherwise empty order, never walks a tree, however large memory is.

use core::ops::Range;

use super::Block;
use crate::bits::BitTree;

const NO_WORD: u32 = u32::MAX;
const WORD_SHIFT: u32 = u64::BITS.ilog2();

pub(super) struct Level {
    /// The number, counted from index 0, of the first word that we store.
    first_word: usize,
    /// Where the bitmap lies among the buddy's words. Its tree follows it.
    offset: u32,
    pub(super) words: u32,
    pub(super) free_blocks: u32,
    lowest: u32,
}

impl Level {
    /// Lays the level out at `*offset` and moves that past it.
    pub(super) fn new(units: &Range<usize>, order: u32, offset: &mut usize) -> Self {
        let first_word = units.start >> order >> WORD_SHIFT;
        let words = ((units.end - 1) >> order >> WORD_SHIFT) + 1 - first_word;
        let level = Self {
            first_word,
            offset: *offset as u32,
            words: words as u32,
            free_blocks: 0,
            lowest: NO_WORD,
        };
        *offset += words + BitTree::words_for(words);
        level
    }

    /// The word that holds the block at `index`, and its bit there.
    #[inline]
    pub(super) fn locate(&self, index: usize, order: u32) -> (usize, u32) {
        ((index >> order >> WORD_SHIFT) - self.first_word, (index >> order) as u32 % u64::BITS)
    }

    #[inline]
    pub(super) fn index_of(&self, word: usize, bit: u32, order: u32) -> usize {
        (((self.first_word + word) << WORD_SHIFT) + bit as usize) << order
    }

    /// Where `word` lies among the buddy's words.
    #[inline]
    pub(super) fn position(&self, word: usize) -> usize {
        self.offset as usize + word
    }

    #[inline]
    pub(super) fn lowest_word(&self) -> Option<usize> {
        (self.lowest != NO_WORD).then_some(self.lowest as usize)
    }

    /// The first non-zero word at or after `word`.
    pub(super) fn next_word(&self, all: &[u64], word: usize) -> Option<usize> {
        let lowest = self.lowest_word()?;
        if word <= lowest { Some(lowest) } else { self.tree().next_from(all, word) }
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, all: &mut [u64], block: Block) {
        let (word, bit) = self.locate(block.start, block.order);
        let before = all[self.position(word)];
        all[self.position(word)] = before | 1 << bit;
        self.free_blocks += 1;
        if self.free_blocks == 1 {
            self.lowest = word as u32;
        } else if before == 0 {
            self.tree().insert(all, word.max(self.lowest as usize));
            self.lowest = self.lowest.min(word as u32);
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, all: &mut [u64], block: Block) {
        let (word, bit) = self.locate(block.start, block.order);
        let after = all[self.position(word)] & !(1 << bit);
        all[self.position(word)] = after;
        self.free_blocks -= 1;
        if self.free_blocks == 0 {
            self.lowest = NO_WORD;
        } else if after == 0 {
            self.unlist(all, word);
        }
    }

    /// Notes that `word` has become zero, though not all have.
    fn unlist(&mut self, all: &mut [u64], mut word: usize) {
        if self.lowest == word as u32 {
            word = self.tree().next_from(all, word).expect("another word has a free block");
            self.lowest = word as u32;
        }
        self.tree().remove(all, word);
    }

    #[inline]
    fn tree(&self) -> BitTree {
        BitTree { offset: self.position(self.words as usize), bits: self.words as usize }
    }
}
