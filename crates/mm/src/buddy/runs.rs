//! Runs of any length, which are several blocks side by side.

use core::ops::Range;

use super::{Block, Buddy, Mobility, order_for};

/// How many free blocks an ordinary allocation looks at for a run that fits.
const GLANCE_VISITS: usize = 8;

impl Buddy<'_> {
    /// Allocates exactly `count` units, starting at a multiple of `1 << align_order`.
    #[cfg_attr(
        not(target_pointer_width = "64"),
        allow(dead_code, reason = "only direct mappings use it")
    )]
    #[inline]
    pub(crate) fn allocate(&mut self, count: usize, align_order: u32) -> Option<usize> {
        let order = order_for(count).max(align_order);
        let block = self.best_fit(order)?;
        // A run that fits is better than breaking up a block that is larger than need be.
        if block.order > order
            && !count.is_power_of_two()
            && let found @ Some(_) =
                self.allocate_across_blocks(count, align_order, &mut { GLANCE_VISITS })
        {
            return found;
        }
        // The slack of the previous odd-sized run often lies just before the block. Starting there
        // packs such runs tightly, where each would otherwise strand its own slack.
        let start = match count.is_power_of_two() {
            true => block.start,
            false => {
                self.run_start(block.start, block.order - 1).next_multiple_of(1 << align_order)
            }
        };
        if start == block.start {
            self.take_front(block, count, Mobility::Pinned);
        } else {
            self.take_range(start..start + count);
        }
        Some(start)
    }

    /// Finds room that spans several blocks, each too small for [`allocate`](Self::allocate). It visits
    /// free blocks one by one, using up one of `visits` for each.
    pub(crate) fn allocate_across_blocks(
        &mut self,
        count: usize,
        align_order: u32,
        visits: &mut usize,
    ) -> Option<usize> {
        // The largest block of any run this long has at least this order.
        let least_order = count.ilog2().saturating_sub(1).min(self.top_order());
        let most_order = order_for(count)
            .max(align_order)
            .saturating_sub(1)
            .clamp(least_order, self.top_order());
        for order in (least_order..=most_order).rev() {
            // Going on from the last search spares visiting the same short runs every time.
            for Range { start: mut from, end } in
                [self.rover..self.units.end, self.units.start..self.rover]
            {
                while from < end
                    && let Some(block) = self.next_of_order(from, order)
                {
                    *visits = visits.checked_sub(1)?;
                    let start = self
                        .run_start(block.start, order)
                        .checked_next_multiple_of(1 << align_order)?;
                    from = self.run_end(block.end(), order);
                    self.rover = from;
                    if start + count <= from {
                        self.take_range(start..start + count);
                        return Some(start);
                    }
                }
            }
        }
        None
    }

    /// Where the free blocks of `order` and below that lead up to `start` begin. Away from a run's
    /// largest block, its blocks only get smaller.
    #[inline]
    fn run_start(&self, mut start: usize, order: u32) -> usize {
        for order in (0..=order).rev() {
            while start - self.units.start >= 1 << order
                && self.is_free(Block { start: start - (1 << order), order })
            {
                start -= 1 << order;
            }
        }
        start
    }

    /// The same, upwards from `end`.
    #[inline]
    fn run_end(&self, mut end: usize, order: u32) -> usize {
        for order in (0..=order).rev() {
            while end < self.units.end && self.is_free(Block { start: end, order }) {
                end += 1 << order;
            }
        }
        end
    }

    /// Allocates `range` if all of it is free.
    pub(crate) fn try_take_range(&mut self, range: Range<usize>) -> bool {
        let mut end = range.start;
        while end < range.end
            && let Some(block) = self.free_block_at(end)
        {
            end = block.end();
        }
        let is_free = end >= range.end;
        if is_free {
            self.take_range(range);
        }
        is_free
    }

    /// Allocates `range`, all of which is free.
    pub(crate) fn take_range(&mut self, range: Range<usize>) {
        let mut next = range.start;
        while next < range.end {
            let block = self.free_block_at(next).expect("the range is free");
            self.remove(block);
            self.split_around(block, &range);
            next = block.end();
        }
    }

    /// Frees `range`, all of which is allocated, as the largest blocks that make it up.
    #[inline]
    pub(crate) fn free_range(&mut self, mut range: Range<usize>) {
        while !range.is_empty() {
            let order = range.start.trailing_zeros().min(range.len().ilog2()).min(self.top_order());
            let block = Block { start: range.start, order };
            self.free(block);
            range.start = block.end();
        }
    }
}
