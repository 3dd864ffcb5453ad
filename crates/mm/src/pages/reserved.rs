//! Which usable frames are *managed* and which are reserved, and releasing reserved ones.
//!
//! The pools' tables cover both, and count a reserved frame as in use. So releasing it is a free.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::control::{ensure_in_reach, touched};
use super::{PageAllocator, PageError, PoolSet};
use crate::boot::RangeSet;
use crate::frame::overlap;
use crate::{FRAME_BYTES, Frame, Lock, PhysAddr, Platform};

/// No other lock is taken under this one.
pub(super) type Managed<'a, P> = Lock<RangeSet<&'a mut [Range<usize>]>, P>;

impl<P: Platform> PageAllocator<'_, P> {
    /// Makes RAM free that was [reserved](crate::MemoryMap::reserve) in the memory map, such as an initrd
    /// that has been unpacked. Returns how many frames that is. A frame that lies only partly in the
    /// range stays reserved, since the rest of it may hold something else.
    ///
    /// ```
    /// # use cleave_mm::{PageError, PhysAddr};
    /// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
    /// # let (initrd, initrd_bytes) = (PhysAddr(1 << 20), 40_000);
    /// // SAFETY: nothing reads the initrd any more.
    /// assert_eq!(unsafe { pages.release_reserved(initrd, initrd_bytes) }, Ok(9));
    /// assert_eq!(unsafe { pages.release_reserved(initrd, 4096) }, Err(PageError::NotReserved(initrd)));
    /// ```
    ///
    /// # Errors
    ///
    /// | error | if |
    /// | --- | --- |
    /// | `NotRam`, `NotReserved` | any of the range is not reserved RAM |
    /// | `ZeroSize`, `NotAligned` | it holds no whole frame |
    /// | `ReservedForGood` | it has frame 0, or this allocator's bookkeeping. Also for any range, if there was no room for reserved RAM's bookkeeping at the start, or under 1/256 of all RAM was available |
    /// | `TooManyRuns` | unreserved RAM would be in over 256 separate runs |
    ///
    /// # Safety
    ///
    /// If the frames are reserved, nothing uses them any more, and they are mapped as this allocator, and
    /// every heap and mapping on it, was promised of its other frames.
    pub unsafe fn release_reserved(
        &self,
        address: PhysAddr,
        bytes: usize,
    ) -> Result<usize, PageError> {
        if bytes == 0 {
            return Err(PageError::ZeroSize);
        }
        ensure_in_reach(address)?;
        let touched = touched(address, bytes);
        self.ensure_ram(touched.clone())?;
        let first = address.0.div_ceil(FRAME_BYTES as u64) as usize;
        let frames = first..Frame::containing(PhysAddr(address.0.saturating_add(bytes as u64))).0;

        let mut managed = self.managed.lock();
        if let Some(run) = managed.first_in(&touched) {
            return Err(PageError::NotReserved(Frame(run.start).address()));
        }
        if frames.is_empty() {
            return Err(PageError::NotAligned);
        }
        if let Some(frame) = self.first_reserved_for_good(&frames) {
            return Err(PageError::ReservedForGood(Frame(frame).address()));
        }
        managed.insert(frames.clone()).map_err(|_| PageError::TooManyRuns)?;
        drop(managed);

        for (span, share) in self.spans_in(frames.clone()) {
            self.populated_pools.fetch_or(PoolSet::only(span.pool()).0, Relaxed);
            self.pools[span.pool()].add(span, share, &self.pauses);
        }
        Ok(frames.len())
    }

    fn first_reserved_for_good(&self, frames: &Range<usize>) -> Option<usize> {
        if frames.start == 0 || self.span_of(frames.start).is_none() {
            return Some(frames.start);
        }
        let start = self.placement?.first_bookkeeping_frame.get();
        let ours = overlap(frames, &(start..start + self.bookkeeping_bytes.div_ceil(FRAME_BYTES)));
        (!ours.is_empty()).then_some(ours.start)
    }

    pub(crate) fn first_managed_in(&self, frames: &Range<usize>) -> Option<Range<usize>> {
        self.managed.lock().first_in(frames)
    }

    /// The first of `frames` that is not managed, or else their end.
    pub(super) fn end_of_managed(&self, frames: &Range<usize>) -> usize {
        match self.first_managed_in(frames) {
            Some(run) if run.start == frames.start => run.end,
            _ => frames.start,
        }
    }

    pub(crate) fn managed_frames(&self) -> usize {
        self.managed.lock().count()
    }

    /// Whether `test` holds for any run of managed frames in `pools`. It is asked in address order, under
    /// the lock.
    #[inline]
    pub(super) fn any_managed(
        &self,
        pools: PoolSet,
        mut test: impl FnMut(Range<usize>) -> bool,
    ) -> bool {
        let managed = self.managed.lock();
        let (mut runs, mut spans) = (managed.ranges(), self.spans);
        while let ([run, later_runs @ ..], [span, later_spans @ ..]) = (runs, spans) {
            let share = overlap(run, &span.frames);
            if pools.contains(span.pool()) && !share.is_empty() && test(share) {
                return true;
            }
            if run.end <= span.frames.end {
                runs = later_runs;
            }
            if span.frames.end <= run.end {
                spans = later_spans;
            }
        }
        false
    }
}
