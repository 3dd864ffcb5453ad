//! A set of numbers, held as sorted ranges that neither overlap nor touch.

use core::ops::Range;

use super::{MapError, MemoryMap};
use crate::frame::overlap;

/// It holds as many ranges as `S` has room for.
#[derive(Clone)]
pub(crate) struct RangeSet<S = [Range<usize>; MemoryMap::MAX_RUNS]> {
    ranges: S,
    len: usize,
}

impl RangeSet {
    pub(super) const EMPTY: Self = Self::empty_in([const { 0..0 }; MemoryMap::MAX_RUNS]);
}

impl<S: AsRef<[Range<usize>]> + AsMut<[Range<usize>]>> RangeSet<S> {
    pub(crate) const fn empty_in(room: S) -> Self {
        Self { ranges: room, len: 0 }
    }

    pub(crate) fn ranges(&self) -> &[Range<usize>] {
        &self.ranges.as_ref()[..self.len]
    }

    pub(crate) fn count(&self) -> usize {
        self.ranges().iter().map(Range::len).sum()
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    /// The first run of members among `numbers`.
    pub(crate) fn first_in(&self, numbers: &Range<usize>) -> Option<Range<usize>> {
        let first = self.ranges().partition_point(|range| range.end <= numbers.start);
        Some(overlap(self.ranges().get(first)?, numbers)).filter(|run| !run.is_empty())
    }

    /// The first of `numbers` that is no member.
    pub(crate) fn first_missing_in(&self, numbers: &Range<usize>) -> Option<usize> {
        let missing = match self.first_in(numbers) {
            Some(run) if run.start == numbers.start => run.end,
            _ => numbers.start,
        };
        (missing < numbers.end).then_some(missing)
    }

    /// Makes it the set of the aligned units that it covers.
    pub(super) fn keep_whole_units(&mut self, unit: usize) {
        let (old_len, ranges) = (core::mem::take(&mut self.len), self.ranges.as_mut());
        for index in 0..old_len {
            let units = ranges[index].start.div_ceil(unit)..ranges[index].end / unit;
            if !units.is_empty() {
                ranges[self.len] = units;
                self.len += 1;
            }
        }
    }

    pub(crate) fn insert(&mut self, mut new: Range<usize>) -> Result<(), MapError> {
        if new.is_empty() {
            return Ok(());
        }
        let first = self.ranges().partition_point(|range| range.end < new.start);
        let end = self.ranges().partition_point(|range| range.start <= new.end);
        if first < end {
            new =
                new.start.min(self.ranges()[first].start)..new.end.max(self.ranges()[end - 1].end);
        }
        self.replace(first..end, [new, 0..0])
    }

    pub(crate) fn remove(&mut self, gone: Range<usize>) -> Result<(), MapError> {
        let first = self.ranges().partition_point(|range| range.end <= gone.start);
        let end = self.ranges().partition_point(|range| range.start < gone.end);
        if gone.is_empty() || first >= end {
            return Ok(());
        }
        let remains =
            [self.ranges()[first].start..gone.start, gone.end..self.ranges()[end - 1].end];
        self.replace(first..end, remains)
    }

    /// Puts the non-empty ranges of `new` in place of those at `old`, or changes nothing.
    fn replace(&mut self, old: Range<usize>, new: [Range<usize>; 2]) -> Result<(), MapError> {
        let new = new.into_iter().filter(|range| !range.is_empty());
        let (added, ranges) = (new.clone().count(), self.ranges.as_mut());
        let len = self.len - old.len() + added;
        if len > ranges.len() {
            return Err(MapError::TooManyRuns);
        }
        if len > self.len {
            ranges[old.end..len].rotate_right(len - self.len);
        } else {
            ranges[old.start + added..self.len].rotate_left(self.len - len);
        }
        ranges[old.start..].iter_mut().zip(new).for_each(|(slot, range)| *slot = range);
        self.len = len;
        Ok(())
    }
}
