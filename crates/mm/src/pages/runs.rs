//! Runs of frames of any length and alignment, across the ends of zones too. They serve a heap without
//! an `Mmu`, and arenas that are larger than the physical offset is aligned.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{PageAllocator, PoolSet, Shape, Span};
use crate::{FrameRange, Order, Platform};

impl<P: Platform> PageAllocator<'_, P> {
    /// Takes free frames of that shape from `pools`. It visits runs one by one, with no lock held
    /// between two of them, nearest node and highest zone first.
    pub(crate) fn acquire_run(&self, shape: Shape, pools: PoolSet) -> Option<FrameRange> {
        for &node in self.nodes_for(&None) {
            for span in self.spans.iter().rev() {
                let mut next = span.frames.start;
                while span.node == node
                    && pools.contains(span.pool())
                    && let Some(run) = self.next_run(span, next, shape, pools)
                {
                    if let Some(start) = shape.fit(run.start, run.end)
                        && let range @ Some(_) = self.acquire_exactly(start..start + shape.frames)
                    {
                        return range;
                    }
                    next = run.end;
                }
            }
        }
        None
    }

    /// The run around `span`'s next free block that could be part of `shape`, followed until that fits.
    fn next_run(
        &self,
        span: &Span,
        from: usize,
        shape: Shape,
        pools: PoolSet,
    ) -> Option<Range<usize>> {
        // Such a run holds a block of at least this order, even if it lies in two spans.
        let least_order = shape.frames.ilog2().saturating_sub(2).min(Order::MAX.get());
        let pool = self.pools[span.pool()].lock();
        let mut run = pool.extents[span.slot].buddy.next_free(from, least_order)?.units();
        drop(pool);
        let enough = shape.frames.saturating_add(shape.align);
        while run.len() < enough
            && let Some(block) = self.free_block_at(run.start - 1, pools)
        {
            run.start = block.start;
        }
        while run.len() < enough
            && let Some(block) = self.free_block_at(run.end, pools)
        {
            run.end = block.end;
        }
        Some(run)
    }

    fn free_block_at(&self, frame: usize, pools: PoolSet) -> Option<Range<usize>> {
        let span = self.span_of(frame).filter(|span| pools.contains(span.pool()))?;
        Some(self.pools[span.pool()].lock().extents[span.slot].buddy.free_block_at(frame)?.units())
    }

    /// Whether `pools` would hold `shape` if all their frames were free.
    pub(super) fn has_room_for(&self, shape: Shape, pools: PoolSet) -> bool {
        let mut run = 0..0;
        for span in self.spans {
            if pools.contains(span.pool()) {
                let start =
                    if run.end == span.frames.start { run.start } else { span.frames.start };
                run = start..span.frames.end;
                if shape.fit(run.start, run.end).is_some() {
                    return true;
                }
            }
        }
        false
    }

    /// Takes `frames` if all of them are free in the pools.
    pub(crate) fn acquire_exactly(&self, frames: Range<usize>) -> Option<FrameRange> {
        let mut taken = frames.start..frames.start;
        for (span, share) in self.spans_in(frames.clone()) {
            let mut pool = self.pools[span.pool()].lock();
            if share.start != taken.end || !pool.extents[span.slot].try_take(share.clone()) {
                break;
            }
            taken.end = share.end;
        }
        if taken != frames {
            self.free_to_pool(taken);
            return None;
        }
        let range = FrameRange::from_numbers(frames);
        self.trace("alloc", range);
        Some(range)
    }
}
