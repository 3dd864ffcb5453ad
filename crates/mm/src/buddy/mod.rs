//! The buddy core: split, merge and find a free block, on indices alone.
//!
//! An index counts *units* from address 0: frames for the page allocator, 2 MiB slots for direct
//! mappings. A block of order `k` is `2^k` units long and starts at a multiple of that, so alignment is
//! absolute. Two free buddies never stay apart below the top order.
//!
//! The core knows only what is free. Its callers remember what they allocated.

#![forbid(unsafe_code)]

mod batch;
mod level;
mod runs;
mod survey;
#[cfg(test)]
mod tests;

use core::ops::Range;

use crate::bookkeeping::Carver;
use level::Level;

/// Frames are kept apart by [`Mobility`] in groups of this order: 2 MiB.
pub(crate) const GROUP_ORDER: u32 = 9;

/// Whether the owner of frames can move them when compaction asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Mobility {
    /// They stay where they are.
    Pinned = 0,
    /// Their owner implements [`Movable`](crate::Movable).
    Movable = 1,
}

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

    #[inline]
    pub(crate) fn units(self) -> Range<usize> {
        self.start..self.end()
    }
}

pub(crate) struct Buddy<'a> {
    units: Range<usize>,
    levels: &'a mut [Level],
    words: &'a mut [u64],
    /// [`GROUP_ORDER`], or 0 without grouping.
    group_order: u32,
    /// What each group was last split for. That is the lane of its small free blocks; whole free
    /// groups are in lane 0.
    groups: &'a mut [Mobility],
    /// For each lane, a bit for each order that has a free block.
    stocked: [u64; 2],
    /// Where the last search across blocks left off.
    rover: usize,
}

impl<'a> Buddy<'a> {
    /// A buddy over at most `u32::MAX` units, with nothing free yet.
    pub(crate) fn new(
        units: Range<usize>,
        max_order: u32,
        grouped: bool,
        carver: &mut Carver<'a>,
    ) -> Self {
        assert!((1..=u32::MAX as usize).contains(&units.len()));
        let (group_order, groups) = match grouped {
            true => (GROUP_ORDER, groups_of(&units).len()),
            false => (0, 0),
        };
        let orders = units.len().ilog2().min(max_order) as usize + 1;
        let mut words = 0;
        let levels = carver
            .build(orders, |_, order| Level::new(&units, order as u32, group_order, &mut words));
        let (words, groups) = (carver.zeroed(words), carver.zeroed(groups));
        Self { rover: units.start, units, levels, words, group_order, groups, stocked: [0; 2] }
    }

    /// A bit for each order that has a free block.
    #[inline]
    pub(crate) fn free_orders(&self) -> u64 {
        self.stocked[0] | self.stocked[1]
    }

    /// The orders that `mobility` can use without entering a group of the other kind.
    #[inline]
    pub(crate) fn free_orders_for(&self, mobility: Mobility) -> u64 {
        self.stocked[mobility as usize] | self.stocked[0] >> self.group_order << self.group_order
    }

    /// The lowest free block of exactly `order`, from `mobility`'s own groups if they have one.
    #[inline]
    pub(crate) fn first_free(&self, order: u32, mobility: Mobility) -> Option<Block> {
        let level = self.levels.get(order as usize)?;
        let lane = mobility as usize;
        let word = level.lowest_word(lane).or(level.lowest_word(lane ^ 1))?;
        let bit = self.words[level.position(word)].trailing_zeros();
        Some(Block { start: level.index_of(word, bit, order), order })
    }

    /// The lowest free block of the smallest order that is at least `order`.
    #[inline]
    pub(crate) fn best_fit(&self, order: u32) -> Option<Block> {
        let larger = self.free_orders().checked_shr(order)?;
        self.first_free(order + larger.trailing_zeros(), Mobility::Pinned)
    }

    /// Allocates the first `count` units of the free `block`. The rest stays free.
    #[inline]
    pub(crate) fn take_front(&mut self, block: Block, count: usize, mobility: Mobility) {
        let taken = block.start..block.start + count;
        self.remove(block);
        if self.group_order != 0 && block.order >= self.group_order {
            let (groups, first) = (groups_of(&taken), self.units.start >> GROUP_ORDER);
            self.groups[groups.start - first..groups.end - first].fill(mobility);
        }
        self.split_around(block, &taken);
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
        if let Some(word) = self.flip(block, true) {
            self.list(block, word);
        }
    }

    #[inline(always)]
    fn remove(&mut self, block: Block) {
        if let Some(word) = self.flip(block, false) {
            self.unlist(block, word);
        }
    }

    /// Notes that `block` has made its `word` non-zero.
    #[inline]
    fn list(&mut self, block: Block, word: usize) {
        let lane = self.lane_of(block);
        self.levels[block.order as usize].list(self.words, lane, word);
        self.stocked[lane] |= 1 << block.order;
    }

    /// Notes that `block` was the last in its `word`.
    #[inline]
    fn unlist(&mut self, block: Block, word: usize) {
        let lane = self.lane_of(block);
        let level = &mut self.levels[block.order as usize];
        level.unlist(self.words, lane, word);
        if level.lowest_word(lane).is_none() {
            self.stocked[lane] &= !(1 << block.order);
        }
    }

    /// Flips the block's bit, and returns its word if no other bit is set there.
    #[inline(always)]
    fn flip(&mut self, block: Block, to_free: bool) -> Option<usize> {
        debug_assert_ne!(self.is_free(block), to_free);
        let level = &mut self.levels[block.order as usize];
        let (word, bit) = level.locate(block.start, block.order);
        level.free_blocks = level.free_blocks.wrapping_add_signed(if to_free { 1 } else { -1 });
        let bits = &mut self.words[level.position(word)];
        *bits ^= 1 << bit;
        (*bits & !(1 << bit) == 0).then_some(word)
    }

    #[inline]
    fn lane_of(&self, block: Block) -> usize {
        if block.order >= self.group_order {
            return 0;
        }
        self.groups[(block.start >> GROUP_ORDER) - (self.units.start >> GROUP_ORDER)] as usize
    }
}

/// The numbers of the groups that `units` touches.
#[inline]
pub(crate) fn groups_of(units: &Range<usize>) -> Range<usize> {
    units.start >> GROUP_ORDER..units.end.div_ceil(1 << GROUP_ORDER)
}

/// The smallest order whose blocks hold `count` units.
#[inline]
pub(crate) fn order_for(count: usize) -> u32 {
    usize::BITS - count.saturating_sub(1).leading_zeros()
}
