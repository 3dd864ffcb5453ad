//! Cutting a map's RAM wherever the node or the zone changes.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::pool::GROUP_FRAMES;
use super::{PoolSet, Zone, pool_index};
use crate::{Frame, MemoryMap, NodeId, Topology};

/// Keeps an extent's block counts within `u32`, whatever a map claims.
const MAX_EXTENT_FRAMES: usize = 1 << 30;
/// Reserved RAM gets tables, so that it can be released, unless all RAM is over this many times what is
/// available. The tables would then take 3% of that.
const MOST_USABLE_TO_AVAILABLE: usize = 256;

/// The part of an extent that never changes, and so is read without a lock.
pub(super) struct Span {
    pub(super) frames: Range<usize>,
    pub(super) node: NodeId,
    pub(super) zone: Zone,
    /// The index of its first group in its pool.
    pub(super) first_group: usize,
    /// How many frames the spans below it have.
    pub(super) frames_before: usize,
    /// The frames that are as good as this span's: its node's, in its zone or a higher one. Empty
    /// for memory below 16 MiB, which is too scarce to cache unless the node has no other.
    pub(super) cacheable: Range<usize>,
}

impl Span {
    #[inline]
    pub(super) fn pool(&self) -> usize {
        pool_index(self.node, self.zone)
    }

    /// The index in its pool of the group around `frame`.
    #[inline(always)]
    pub(super) fn group_of(&self, frame: usize) -> usize {
        self.first_group + frame / GROUP_FRAMES - self.frames.start / GROUP_FRAMES
    }
}

/// The spans in address order, with their groups and frames yet to be numbered.
#[derive(Clone, Copy)]
pub(super) struct Spans<'m> {
    map: &'m MemoryMap,
    topology: &'m Topology,
    next_frame: usize,
    end_frame: usize,
    only_pool: Option<usize>,
}

impl<'m> Spans<'m> {
    pub(super) fn of(map: &'m MemoryMap, topology: &'m Topology) -> Self {
        let (mut first, mut end, mut available_frames) = (usize::MAX, 0, 0usize);
        while let Some(run) = map.first_available_in(end..usize::MAX) {
            (first, end) = (first.min(run.start), run.end);
            available_frames += run.len();
        }
        if map.usable_frames() <= available_frames.saturating_mul(MOST_USABLE_TO_AVAILABLE) {
            (first, end) = (0, usize::MAX);
        }
        Self { map, topology, next_frame: first, end_frame: end, only_pool: None }
    }

    pub(super) fn in_pool(self, pool: usize) -> Self {
        Self { only_pool: Some(pool), ..self }
    }

    /// Those that have a span that `counts`.
    #[inline(never)]
    pub(super) fn pools(self, counts: &dyn Fn(&Span) -> bool) -> PoolSet {
        let mut pools = PoolSet::EMPTY;
        for span in self {
            if counts(&span) {
                pools = pools | PoolSet::only(span.pool());
            }
        }
        pools
    }

    fn cut(&self) -> Option<Span> {
        let run = self.map.first_usable_in(self.next_frame..self.end_frame)?;
        let ((stretch, node), zone) =
            (self.topology.stretch_at(run.start), Zone::of(Frame(run.start)));
        let end = (run.end.min(stretch.end).min(zone.frames().end))
            .min((run.start + 1).next_multiple_of(MAX_EXTENT_FRAMES));
        let is_scarce = zone == Zone::Dma
            && self.map.first_available_in(zone.frames().end..stretch.end).is_some();
        let cacheable =
            if is_scarce { 0..0 } else { stretch.start.max(zone.frames().start)..stretch.end };
        Some(Span {
            frames: run.start..end,
            node,
            zone,
            first_group: 0,
            frames_before: 0,
            cacheable,
        })
    }
}

impl Iterator for Spans<'_> {
    type Item = Span;

    fn next(&mut self) -> Option<Span> {
        loop {
            let span = self.cut()?;
            self.next_frame = span.frames.end;
            if self.only_pool.is_none_or(|pool| pool == span.pool()) {
                return Some(span);
            }
        }
    }
}
