//! Cutting a map's RAM wherever the node or the zone changes.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::pool::GROUP_FRAMES;
use super::{PoolSet, Zone, pool_index};
use crate::{Frame, MemoryMap, NodeId, Topology};

/// Keeps an extent's block counts within `u32`, whatever a map claims.
const MAX_EXTENT_FRAMES: usize = 1 << 30;
/// Beyond this, the tables of all RAM would take over 3% of what is available.
const MOST_USABLE_TO_AVAILABLE: usize = 256;

/// Which frames get tables. Only those can ever be released.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Coverage {
    AllRam,
    OnlyAvailable,
}

impl Coverage {
    pub(super) fn for_map(map: &MemoryMap) -> Self {
        let available_frames = map.usable_frames() - map.reserved_frames();
        let is_affordable =
            map.usable_frames() <= available_frames.saturating_mul(MOST_USABLE_TO_AVAILABLE);
        if is_affordable { Self::AllRam } else { Self::OnlyAvailable }
    }
}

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
    pub(super) map: &'m MemoryMap,
    pub(super) topology: &'m Topology,
    next_frame: usize,
    coverage: Coverage,
    only_pool: Option<u8>,
}

impl<'m> Spans<'m> {
    pub(super) fn of(map: &'m MemoryMap, topology: &'m Topology, coverage: Coverage) -> Self {
        Self { map, topology, next_frame: 0, coverage, only_pool: None }
    }

    pub(super) fn in_pool(self, pool: usize) -> Self {
        Self { only_pool: Some(pool as u8), ..self }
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
        let run = match self.coverage {
            Coverage::AllRam => self.map.first_usable_in(self.next_frame..usize::MAX)?,
            Coverage::OnlyAvailable => self.map.first_available_in(self.next_frame..usize::MAX)?,
        };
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
            if self.only_pool.is_none_or(|pool| usize::from(pool) == span.pool()) {
                return Some(span);
            }
        }
    }
}
