//! Long runs of free frames, of any length and across the ends of zones, for a heap without an `Mmu`.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{PageAllocator, Span};
use crate::{FrameRange, Order, Platform};

impl<P: Platform> PageAllocator<'_, P> {
    /// Any `count` free frames in a row that start at a multiple of `align`. It visits runs one by
    /// one, with no lock held between two of them, nearest node and highest zone first.
    pub(crate) fn acquire_run(&self, count: usize, align: usize) -> Option<FrameRange> {
        if count > self.managed_frames() {
            return None;
        }
        let _pause = self.pause_lists();
        // Such a run holds a block of at least this order, even if it lies in two spans.
        let least_order = count.ilog2().saturating_sub(2).min(Order::MAX.get());
        for &node in self.nodes_by_distance(P::node()) {
            for span in self.spans.iter().rev().filter(|span| span.node == node) {
                let mut next = span.frames.start;
                while let Some(run) = self.next_run(span, next, least_order, count + align) {
                    let start = run.start.checked_next_multiple_of(align)?;
                    next = run.end;
                    if run.end.saturating_sub(start) >= count
                        && let range @ Some(_) = self.acquire_exactly(start..start + count)
                    {
                        return range;
                    }
                }
            }
        }
        None
    }

    /// The run around `span`'s next free block of `least_order` or more, followed as far as `enough`.
    fn next_run(
        &self,
        span: &Span,
        from: usize,
        least_order: u32,
        enough: usize,
    ) -> Option<Range<usize>> {
        let pool = self.pool(span.node, span.zone).lock();
        let mut run = pool.extents[span.slot].buddy.next_free(from, least_order)?.units();
        drop(pool);
        while let Some(block) = run.start.checked_sub(1).and_then(|frame| self.free_block_at(frame))
            && run.len() < enough
        {
            run.start = block.start;
        }
        while let Some(block) = self.free_block_at(run.end)
            && run.len() < enough
        {
            run.end = block.end;
        }
        Some(run)
    }

    fn free_block_at(&self, frame: usize) -> Option<Range<usize>> {
        let span = self.span_of(frame)?;
        let pool = self.pool(span.node, span.zone).lock();
        Some(pool.extents[span.slot].buddy.free_block_at(frame)?.units())
    }

    /// Takes `frames` if all of them are free in the pools.
    pub(crate) fn acquire_exactly(&self, frames: Range<usize>) -> Option<FrameRange> {
        let mut taken = frames.start..frames.start;
        for (span, share) in self.spans_in(frames.clone()) {
            let mut pool = self.pool(span.node, span.zone).lock();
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
