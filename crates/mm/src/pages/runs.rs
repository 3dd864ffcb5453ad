//! Runs of frames of any length and alignment, which may be several blocks side by side.
//!
//! They serve an exact request that no one block holds, one that must lie below an address, a heap
//! without an `Mmu`, and arenas that are larger than the physical offset is aligned.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::{PageAllocator, PoolSet, Shape, Span};
use crate::frame::overlap;
use crate::{FrameRange, Mobility, Platform};

impl<P: Platform> PageAllocator<'_, P> {
    /// Takes free frames of that shape from `pools`, across the ends of zones too. The nearest node and
    /// the highest zone come first.
    pub(crate) fn acquire_run(&self, shape: Shape, pools: PoolSet) -> Option<FrameRange> {
        for &node in self.nodes_for(&None) {
            for index in pools & self.pools_of(node) {
                if let Some(range) = self.take_run(shape, index, pools, Mobility::Pinned) {
                    self.trace("alloc", range);
                    return Some(range);
                }
            }
        }
        None
    }

    /// Visits the runs of one pool, which may reach into `neighbours`, with no lock held between two.
    pub(super) fn take_run(
        &self,
        shape: Shape,
        pool: usize,
        neighbours: PoolSet,
        mobility: Mobility,
    ) -> Option<FrameRange> {
        let pools = neighbours | PoolSet::only(pool);
        if self.free_frames_in(pools) < shape.frames {
            return None;
        }
        self.pools[pool].merge_spares();
        for span in self.spans.iter().rev().filter(|span| span.pool() == pool) {
            // Going on from the last search spares visiting the same short runs every time.
            let (rover, frames) =
                (self.rover.load(Relaxed), overlap(&span.frames, &shape.bounds()));
            let rover =
                if shape.frames < 1024 && frames.contains(&rover) { rover } else { frames.start };
            for mut rest in [rover..frames.end, frames.start..rover] {
                while let Some(run) = self.pools[pool].next_run(rest.clone(), shape.frames) {
                    rest.start = run.end;
                    let run = self.extend_run(span, run, pools);
                    if let Some(start) = shape.fit(run.start, run.end)
                        && self.try_take(start..start + shape.frames, mobility)
                    {
                        self.rover.store(start, Relaxed);
                        return Some(FrameRange { start, count: shape.frames });
                    }
                }
            }
        }
        None
    }

    /// Follows a run of `span` into the spans of `pools` that touch it.
    fn extend_run(&self, span: &Span, mut run: Range<usize>, pools: PoolSet) -> Range<usize> {
        let usable = |frame| self.span_of(frame).filter(|span| pools.contains(span.pool()));
        let (mut lowest, mut highest) = (span, span);
        while run.start == lowest.frames.start
            && let Some(lower) = usable(run.start - 1)
        {
            (lowest, run.start) =
                (lower, self.pools[lower.pool()].run_at(run.start - 1, run.start).start);
        }
        while run.end == highest.frames.end
            && let Some(higher) = usable(run.end)
        {
            (highest, run.end) = (higher, self.pools[higher.pool()].run_at(run.end, run.end).end);
        }
        run
    }

    /// `frames`, with the free ones that lead up to them and on from them.
    pub(crate) fn with_free_neighbours(&self, mut frames: Range<usize>) -> Range<usize> {
        self.merge_spares(self.populated_pools());
        let run_at = |inside: usize, boundary| {
            let span = self.span_of(inside)?;
            Some(self.extend_run(
                span,
                self.pools[span.pool()].run_at(inside, boundary),
                self.populated_pools(),
            ))
        };
        if let Some(run) = run_at(frames.start.wrapping_sub(1), frames.start) {
            frames.start = run.start;
        }
        if let Some(run) = run_at(frames.end, frames.end) {
            frames.end = run.end;
        }
        frames
    }

    /// Whether `pools` would hold `shape` if all their frames were free.
    pub(super) fn has_room_for(&self, shape: Shape, pools: PoolSet) -> bool {
        let mut run = 0..0;
        self.any_managed(pools, |frames| {
            run = if run.end == frames.start { run.start..frames.end } else { frames };
            shape.fit(run.start, run.end).is_some()
        })
    }

    /// Takes `frames` if all of them are free in the pools.
    pub(crate) fn acquire_exactly(&self, frames: Range<usize>) -> Option<FrameRange> {
        let range = FrameRange::from_numbers(frames.clone());
        self.try_take(frames, Mobility::Pinned).then(|| self.trace("alloc", range))?;
        Some(range)
    }

    pub(super) fn try_take(&self, frames: Range<usize>, mobility: Mobility) -> bool {
        let mut taken = frames.start..frames.start;
        for (span, share) in self.spans_in(frames.clone()) {
            let pool = &self.pools[span.pool()];
            if share.start != taken.end
                || !pool.try_take(span, share.clone(), mobility, &self.pauses)
            {
                break;
            }
            taken.end = share.end;
        }
        if taken != frames {
            self.free_to_pool(taken.clone());
        }
        taken == frames
    }
}
