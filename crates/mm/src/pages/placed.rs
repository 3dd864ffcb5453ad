//! Requests for frames at an address, or below one.
//!
//! Lists and bins know nothing of addresses, so these take the slow path at once, and search by place.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::control::ensure_in_reach;
use super::request::Place;
use super::{PageAllocator, PageError, Request, Zone};
use crate::{FRAME_BYTES, Frame, FrameRange, Platform};

impl<P: Platform> PageAllocator<'_, P> {
    /// Narrows `request` to the zone and node that its place implies. Returns whether that leaves any need
    /// to look at addresses.
    #[inline(never)]
    pub(super) fn narrow_to_place(&self, request: &mut Request) -> Result<bool, PageError> {
        let ceiling = request.shape().ceiling;
        request.zone = request.zone.min(Zone::of(Frame(ceiling.saturating_sub(1))));
        if request.place == Place::AtStart {
            self.narrow_to_start(request)?;
            return Ok(true);
        }
        let end_of_ram = self.spans.last().map_or(0, |span| span.frames.end);
        if ceiling >= end_of_ram.min(request.zone.frames().end) {
            request.place = Place::Anywhere;
        }
        Ok(request.place != Place::Anywhere)
    }

    /// Refuses at once what nobody could give back.
    fn narrow_to_start(&self, request: &mut Request) -> Result<(), PageError> {
        if !request.start.0.is_multiple_of(FRAME_BYTES as u64) {
            return Err(PageError::NotAligned);
        }
        ensure_in_reach(request.start)?;
        let frames = least_frames(request);
        self.ensure_ram(frames.clone())?;
        if let reserved = self.end_of_managed(&frames)
            && reserved < frames.end
        {
            return Err(taken(reserved));
        }
        for (span, share) in self.spans_in(frames.clone()) {
            if let Some(disabled) = self.pools[span.pool()].find_disabled(share) {
                return Err(taken(disabled));
            }
        }
        if !self.is_allowed(request, &frames) {
            return Err(PageError::OutOfMemory);
        }
        // Then no other node is asked for memory.
        let node = self.span_of(frames.start).map(|span| span.node);
        if self.is_allowed(&Request { node, ..*request }, &request.shape().bounds()) {
            request.node = node;
        }
        Ok(())
    }

    /// Whether `frames` meet the request's limit, zone and node.
    fn is_allowed(&self, request: &Request, frames: &Range<usize>) -> bool {
        for (span, _) in self.spans_in(frames.clone()) {
            if span.zone > request.zone || request.node.is_some_and(|node| node != span.node) {
                return false;
            }
        }
        frames.end <= request.shape().ceiling
    }

    #[inline(never)]
    pub(super) fn search_in_place(&self, request: &mut Request) -> Result<FrameRange, PageError> {
        request.ignores_turn = true;
        match self.search_slowly(request) {
            Some(range) => Ok(range),
            None if request.place == Place::AtStart => Err(self.first_taken(least_frames(request))),
            None => Err(PageError::OutOfMemory),
        }
    }

    /// Which list holds a frame is not known, and emptying all costs less than the slow path's next steps.
    #[inline(never)]
    pub(super) fn take_at_start(&self, request: &Request) -> Option<FrameRange> {
        let range = FrameRange::new(Frame::containing(request.start), request.frames);
        if !self.is_allowed(request, &range.numbers()) {
            return None;
        }
        if self.try_take(range.numbers(), request.mobility) {
            return Some(range);
        }
        self.steal(None);
        self.try_take(range.numbers(), request.mobility).then_some(range)
    }

    fn first_taken(&self, frames: Range<usize>) -> PageError {
        for (span, share) in self.spans_in(frames.clone()) {
            let end = self.pools[span.pool()].run_at(share.start, share.start).end;
            if end < share.end {
                return taken(end);
            }
        }
        // It has been freed since.
        taken(frames.start)
    }
}

/// The frames without which a request for an address fails.
fn least_frames(request: &Request) -> Range<usize> {
    let start = Frame::containing(request.start).number();
    start..start + if request.partial { 1 } else { request.frames }
}

fn taken(frame: usize) -> PageError {
    PageError::Taken(Frame(frame).address())
}
