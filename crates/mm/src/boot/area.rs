//! The allocator for the time before there is bookkeeping.

use super::{MapError, MemoryMap};
use crate::{FRAME_BYTES, Frame, FrameAllocator, FrameRange, Zone};

/// Hands out a map's frames in address order, skipping what is reserved.
///
/// It records what it hands out as reservations in the map, and never takes anything back. A
/// [`PageAllocator`](crate::PageAllocator) made from that map gets all that is left, and once one has
/// taken the map over [in place](crate::PageAllocator::in_place), every request here fails.
pub struct AreaFrameAllocator<'m> {
    map: &'m mut MemoryMap,
    reason: &'static str,
}

impl<'m> AreaFrameAllocator<'m> {
    /// An allocator whose frames are reserved under the name `reason`.
    pub fn new(map: &'m mut MemoryMap, reason: &'static str) -> Self {
        Self { map, reason }
    }

    /// The lowest `count` consecutive frames. Several frames come from above 16 MiB if they can, so
    /// that a large table does not use up the memory that old devices need.
    pub fn allocate_contiguous(&mut self, count: usize) -> Result<FrameRange, MapError> {
        let first_fit = |floor: usize| {
            let mut runs = self.map.available().map(|run| run.start.max(floor)..run.numbers().end);
            runs.find(|run| run.len() >= count).map(|run| run.start)
        };
        let floor = if count > 1 { Zone::Dma.frames().end } else { 0 };
        let start = first_fit(floor).or_else(|| first_fit(0));
        let start = start.ok_or(MapError::NoRoom { bytes: count.saturating_mul(FRAME_BYTES) })?;
        self.map.reserve_frames(start..start + count, self.reason)?;
        Ok(FrameRange { start, count })
    }
}

impl FrameAllocator for AreaFrameAllocator<'_> {
    fn allocate_frame(&mut self) -> Option<Frame> {
        self.allocate_contiguous(1).ok().map(FrameRange::start)
    }
}
