//! A set of numbers, held as sorted ranges that neither overlap nor touch.

use core::ops::Range;

use super::{MapError, MemoryMap};
use crate::frame::overlap;

#[derive(Clone)]
pub(super) struct RangeSet {
    ranges: [Range<usize>; MemoryMap::MAX_RUNS],
    len: usize,
}

impl RangeSet {
    pub(super) const EMPTY: Self = Self { ranges: [const { 0..0 }; MemoryMap::MAX_RUNS], len: 0 };

    pub(super) fn ranges(&self) -> &[Range<usize>] {
        &self.ranges[..self.len]
    }

    pub(super) fn count(&self) -> usize {
        self.ranges().iter().map(Range::len).sum()
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    /// The first run of members among `numbers`.
    pub(super) fn first_in(&self, numbers: &Range<usize>) -> Option<Range<usize>> {
        let first = self.ranges().partition_point(|range| range.end <= numbers.start);
        Some(overlap(self.ranges().get(first)?, numbers)).filter(|run| !run.is_empty())
    }

    /// Makes it the set of the aligned units that it covers.
    pub(super) fn keep_whole_units(&mut self, unit: usize) {
        let old_len = core::mem::take(&mut self.len);
        for index in 0..old_len {
            let units = self.ranges[index].start.div_ceil(unit)..self.ranges[index].end / unit;
            if !units.is_empty() {
                self.ranges[self.len] = units;
                self.len += 1;
            }
        }
    }

    pub(super) fn insert(&mut self, mut new: Range<usize>) -> Result<(), MapError> {
        if new.is_empty() {
            return Ok(());
        }
        let first = self.ranges().partition_point(|range| range.end < new.start);
        let end = self.ranges().partition_point(|range| range.start <= new.end);
        if first < end {
            new = new.start.min(self.ranges[first].start)..new.end.max(self.ranges[end - 1].end);
        }
        self.replace(first..end, [new, 0..0])
    }

    pub(super) fn remove(&mut self, gone: Range<usize>) -> Result<(), MapError> {
        let first = self.ranges().partition_point(|range| range.end <= gone.start);
        let end = self.ranges().partition_point(|range| range.start < gone.end);
        if gone.is_empty() || first >= end {
            return Ok(());
        }
        let remains = [self.ranges[first].start..gone.start, gone.end..self.ranges[end - 1].end];
        self.replace(first..end, remains)
    }

    /// Puts the non-empty ranges of `new` in place of those at `old`, or changes nothing.
    fn replace(&mut self, old: Range<usize>, new: [Range<usize>; 2]) -> Result<(), MapError> {
        let new = new.into_iter().filter(|range| !range.is_empty());
        let added = new.clone().count();
        let len = self.len - old.len() + added;
        if len > self.ranges.len() {
            return Err(MapError::TooManyRuns);
        }
        if len > self.len {
            self.ranges[old.end..len].rotate_right(len - self.len);
        } else {
            self.ranges[old.start + added..self.len].rotate_left(self.len - len);
        }
        self.ranges[old.start..].iter_mut().zip(new).for_each(|(slot, range)| *slot = range);
        self.len = len;
        Ok(())
    }
}
