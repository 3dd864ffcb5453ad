//! The free blocks of one order.
//!
//! A bitmap has a bit for each block. To find one without a scan, each *lane* keeps its lowest
//! non-zero word by itself and the rest in a [`BitTree`]. So the usual step of a split or a merge,
//! into or out of an otherwise empty order, never walks a tree, however large memory is.

use core::ops::Range;

use crate::bits::BitTree;

const NO_WORD: u32 = u32::MAX;

pub(super) struct Level {
    /// The number, counted from index 0, of the first word that we store.
    pub(super) first_word: usize,
    /// Where the bitmap lies among the buddy's words. Each lane's tree follows it.
    offset: u32,
    pub(super) words: u32,
    tree_words: u32,
    pub(super) free_blocks: u32,
    lowest: [u32; 2],
    /// A word stands for `1 << block_shift` blocks and `1 << unit_shift` indices.
    pub(super) block_shift: u8,
    unit_shift: u8,
}

impl Level {
    /// Lays the level out at `*offset` and moves that past it. Below `group_order` there are two
    /// lanes, and no word spans two groups, so that each word is in one lane.
    pub(super) fn new(
        units: &Range<usize>,
        order: u32,
        group_order: u32,
        offset: &mut usize,
    ) -> Self {
        let (lanes, block_shift) =
            if order < group_order { (2, (group_order - order).min(6)) } else { (1, 6) };
        let unit_shift = order + block_shift;
        let first_word = units.start >> unit_shift;
        let words = ((units.end - 1) >> unit_shift) + 1 - first_word;
        let tree_words = BitTree::words_for(words);
        let level = Self {
            first_word,
            offset: *offset as u32,
            words: words as u32,
            tree_words: tree_words as u32,
            free_blocks: 0,
            lowest: [NO_WORD; 2],
            block_shift: block_shift as u8,
            unit_shift: unit_shift as u8,
        };
        *offset += words + lanes * tree_words;
        level
    }

    /// The word that holds the block at `index`, and its bit there.
    #[inline]
    pub(super) fn locate(&self, index: usize, order: u32) -> (usize, u32) {
        let bit = (index >> order) & ((1 << self.block_shift) - 1);
        ((index >> self.unit_shift) - self.first_word, bit as u32)
    }

    #[inline]
    pub(super) fn index_of(&self, word: usize, bit: u32, order: u32) -> usize {
        ((self.first_word + word) << self.unit_shift) + ((bit as usize) << order)
    }

    /// Where `word` lies among the buddy's words.
    #[inline]
    pub(super) fn position(&self, word: usize) -> usize {
        self.offset as usize + word
    }

    #[inline]
    pub(super) fn lowest_word(&self, lane: usize) -> Option<usize> {
        (self.lowest[lane] != NO_WORD).then_some(self.lowest[lane] as usize)
    }

    /// The lane's first non-zero word at or after `word`.
    pub(super) fn next_word(&self, all: &[u64], lane: usize, word: usize) -> Option<usize> {
        let lowest = self.lowest_word(lane)?;
        if word <= lowest { Some(lowest) } else { self.tree(lane).next_from(all, word) }
    }

    /// Notes that `word` is no longer zero.
    #[inline]
    pub(super) fn list(&mut self, all: &mut [u64], lane: usize, word: usize) {
        let (old, new) = (self.lowest[lane], word as u32);
        self.lowest[lane] = old.min(new);
        if old != NO_WORD {
            self.tree(lane).insert(all, old.max(new) as usize);
        }
    }

    /// Notes that `word` has become zero.
    #[inline]
    pub(super) fn unlist(&mut self, all: &mut [u64], lane: usize, mut word: usize) {
        let tree = self.tree(lane);
        if self.lowest[lane] == word as u32 {
            let root = tree.offset + self.tree_words as usize - 1;
            let others = self.tree_words != 0 && all[root] != 0;
            let Some(next) = others.then(|| tree.next_from(all, word)).flatten() else {
                self.lowest[lane] = NO_WORD;
                return;
            };
            self.lowest[lane] = next as u32;
            word = next;
        }
        tree.remove(all, word);
    }

    #[inline]
    fn tree(&self, lane: usize) -> BitTree {
        let offset = self.position(self.words as usize) + lane * self.tree_words as usize;
        BitTree { offset, bits: self.words as usize }
    }
}
