//! Growing a block that is a run of frames over the free frames beside it, so that it needs no second place.

use core::alloc::Layout;
use core::ops::Range;

use super::Backing;
use crate::frame::addresses;
use crate::pages::Shortfall;
use crate::{FRAME_BYTES, Frame, FrameRange, Movable, Platform, Request};

impl<P: Platform> Backing<P> {
    /// See [`Pages::grow_run`](crate::heap::Pages::grow_run).
    pub(super) fn grow_run(
        &self,
        run: Range<usize>,
        layout: Layout,
        may_slide: bool,
        record: &dyn Fn(&Range<usize>) -> Option<()>,
    ) -> Option<usize> {
        let (own, request) = (self.numbers(run), self.run(layout.size(), layout.align()));
        let mut new = own.start..own.start + request.frames;
        // Staying where it is spares a copy.
        if self.take_all_but(&new, &own).is_none() {
            if !may_slide {
                return None;
            }
            new = request
                .fit(&self.with_free_neighbours(own.clone()))
                .filter(|new| new.start < own.start)?;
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
    pub(super) fn room_to_grow(&self, held: Range<usize>, layout: Layout) -> Shortfall {
        let own = self.numbers(held.start..held.end.next_multiple_of(FRAME_BYTES));
        let request = self.run(layout.size(), layout.align());
        let mut room = own.clone();
        while request.fit(&room).is_none() {
            let mut wider = self.with_free_neighbours(room.clone());
            self.tables().for_each_frame(|frame| {
                wider.start -= usize::from(frame.number() + 1 == wider.start);
                wider.end += usize::from(frame.number() == wider.end);
            });
            if wider == room {
                break;
            }
            room = wider;
        }
        let start = request.fit(&room).map_or(own.start, |place| place.start);
        let place = Request::exact(request.frames).at(Frame(start).address());
        Shortfall::new(place, request.frames.saturating_sub(own.len()))
    }

    /// Takes `frames` if all of them are free in the pools.
    pub(super) fn take_exactly(&self, frames: Range<usize>) -> Option<FrameRange> {
        let request = Request::exact(frames.len()).at(Frame(frames.start).address());
        self.pages.acquire_in(request, self.pages.zones.populated())
    }

    fn with_free_neighbours(&self, frames: Range<usize>) -> Range<usize> {
        self.pages.zones.run_around(frames, self.pages.zones.populated())
    }

    /// Takes both parts or neither.
    fn take_all_but(&self, frames: &Range<usize>, own: &Range<usize>) -> Option<()> {
        let [below, above] = all_but(frames, own);
        let take =
            |part: &Range<usize>| part.is_empty() || self.take_exactly(part.clone()).is_some();
        if !take(&below) {
            return None;
        }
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
