//! Runs of any length, which are several blocks side by side.

use core::ops::Range;

use super::{Block, Buddy, Mobility, Watcher, order_for};

impl Buddy<'_> {
    /// Allocates exactly `count` units, starting at a multiple of `1 << align_order`.
    #[inline]
    pub(crate) fn allocate(
        &mut self,
        count: usize,
        align_order: u32,
        watcher: impl Watcher,
    ) -> Option<usize> {
        let block = self.best_fit(order_for(count).max(align_order))?;
        // The slack of the previous odd-sized run often lies just before the block. Starting there
        // packs such runs tightly, where each would otherwise strand its own slack.
        let start = match count.is_power_of_two() {
            true => block.start,
            false => self.slack_before(block).next_multiple_of(1 << align_order),
        };
        if start == block.start {
            self.take_front(block, count, Mobility::Pinned, watcher);
        } else {
            self.take_range(start..start + count, watcher);
        }
        Some(start)
    }

    /// Where the ever smaller free blocks that lead up to `block` begin.
    fn slack_before(&self, mut block: Block) -> usize {
        for order in (0..block.order).rev() {
            if block.start - self.units.start >= 1 << order {
                let before = Block { start: block.start - (1 << order), order };
                if self.is_free(before) {
                    block = before;
                }
            }
        }
        block.start
    }

    /// Like [`allocate`](Self::allocate), but also finds room that spans several smaller blocks.
    /// It visits runs of free blocks one by one, using up one of `visits` for each.
    pub(crate) fn allocate_across_blocks(
        &mut self,
        count: usize,
        align_order: u32,
        visits: &mut usize,
        watcher: impl Watcher,
    ) -> Option<usize> {
        // Any run this long contains a block of at least this order.
        let least_order = count.ilog2().saturating_sub(1).min(self.top_order());
        let mut from = self.units.start;
        while let Some(block) = self.next_free(from, least_order) {
            *visits = visits.checked_sub(1)?;
            let mut start = block.start;
            while let Some(before) = start.checked_sub(1).and_then(|last| self.free_block_at(last))
            {
                start = before.start;
            }
            from = self.free_run_end(block.end(), self.units.end);
            let start = start.checked_next_multiple_of(1 << align_order)?;
            if start + count <= from {
                self.take_range(start..start + count, watcher);
                return Some(start);
            }
        }
        None
    }

    /// Allocates `range` if all of it is free.
    pub(crate) fn try_take_range(&mut self, range: Range<usize>, watcher: impl Watcher) -> bool {
        let is_free = self.free_run_end(range.start, range.end) >= range.end;
        if is_free {
            self.take_range(range, watcher);
        }
        is_free
    }

    /// Allocates `range`, all of which is free.
    pub(crate) fn take_range(&mut self, range: Range<usize>, watcher: impl Watcher) {
        let mut next = range.start;
        while next < range.end {
            let block = self.free_block_at(next).expect("the range is free");
            self.remove(block);
            self.split_around(block, &range, watcher);
            next = block.end();
        }
    }

    /// Frees `range`, all of which is allocated, as the largest blocks that make it up.
    #[inline]
    pub(crate) fn free_range(&mut self, mut range: Range<usize>, watcher: impl Watcher) {
        while !range.is_empty() {
            let order = range.start.trailing_zeros().min(range.len().ilog2()).min(self.top_order());
            let block = Block { start: range.start, order };
            self.free(block, watcher);
            range.start = block.end();
        }
    }

    /// Where the free run that starts at `end` stops, looking no further than `enough`.
    fn free_run_end(&self, mut end: usize, enough: usize) -> usize {
        while end < enough
            && let Some(block) = self.free_block_at(end)
        {
            end = block.end();
        }
        end
    }
}
