//! Growing a block that is a run of frames over the free frames beside it, so that it needs no second place.

use core::alloc::Layout;
use core::ops::Range;

use super::Backing;
use crate::frame::addresses;
use crate::pages::{Need, Shape};
use crate::{FRAME_BYTES, FrameRange, Movable, Platform};

impl<P: Platform> Backing<P> {
    /// See [`Pages::grow_run`](crate::heap::Pages::grow_run).
    pub(super) fn grow_run(
        &self,
        run: Range<usize>,
        layout: Layout,
        may_slide: bool,
        record: &dyn Fn(&Range<usize>) -> Option<()>,
    ) -> Option<usize> {
        let (own, shape) = (self.numbers(run), self.shape(layout.size(), layout.align()));
        let mut new = own.start..own.start + shape.frames;
        // Staying where it is spares a copy.
        if self.take_all_but(&new, &own).is_none() {
            let room = may_slide.then(|| self.pages.with_free_neighbours(own.clone()))?;
            let start = shape.fit(room.start, room.end).filter(|&start| start < own.start)?;
            new = start..start + shape.frames;
            self.take_all_but(&new, &own)?;
        }
        let [from, to] = [&own, &new].map(|run| self.memory(FrameRange::from_numbers(run.clone())));
        let (from, to) = (from?, to?);
        if record(&addresses(to)).is_none() {
            self.release_all_but(&new, &own);
            return None;
        }
        if new.start != own.start {
            // SAFETY: both places are the caller's, and the new one is longer.
            unsafe { from.cast::<u8>().copy_to(to.cast(), from.len()) };
        }
        self.release_all_but(&own, &new);
        Some(to.addr().get())
    }

    /// What a block needs that could grow if the tables beside it moved away, or else the frames behind it.
    #[inline(never)]
    pub(super) fn room_to_grow(&self, held: Range<usize>, layout: Layout) -> Option<Need> {
        let own = self.numbers(held.start..held.end.next_multiple_of(FRAME_BYTES));
        let shape = self.shape(layout.size(), layout.align());
        let mut room = own.clone();
        while shape.fit(room.start, room.end).is_none() {
            let mut wider = self.pages.with_free_neighbours(room.clone());
            self.tables().for_each_frame(|frame| {
                wider.start -= usize::from(frame.number() + 1 == wider.start);
                wider.end += usize::from(frame.number() == wider.end);
            });
            if wider == room {
                break;
            }
            room = wider;
        }
        let start = shape.fit(room.start, room.end).unwrap_or(own.start);
        let place = Shape::at(start..start.checked_add(shape.frames)?);
        Some(Need { frames: shape.frames.saturating_sub(own.len()), ..Need::block(place) })
    }

    /// Takes both parts or neither.
    fn take_all_but(&self, frames: &Range<usize>, own: &Range<usize>) -> Option<()> {
        let [below, above] = all_but(frames, own);
        let take = |part: &Range<usize>| {
            part.is_empty() || self.pages.acquire_exactly(part.clone()).is_some()
        };
        take(&below).then_some(())?;
        if !take(&above) {
            self.release_all_but(&below, own);
            return None;
        }
        Some(())
    }

    fn release_all_but(&self, frames: &Range<usize>, kept: &Range<usize>) {
        for part in all_but(frames, kept) {
            if !part.is_empty() {
                self.pages.release_to_pool(FrameRange::from_numbers(part));
            }
        }
    }
}

/// The parts of `frames` below `other`, and above it.
fn all_but(frames: &Range<usize>, other: &Range<usize>) -> [Range<usize>; 2] {
    [frames.start..frames.end.min(other.start), frames.start.max(other.end)..frames.end]
}
