//! Enabling, disabling and asking about frames.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{PageAllocator, PageError, Span};
use crate::frame::frames_touching;
use crate::{FRAME_BYTES, Frame, NodeId, PhysAddr, Platform};

/// What a frame is to the page allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FrameState {
    /// The memory map does not call it usable.
    NotRam,
    /// It was reserved before the page allocator took over, and has not been released.
    Reserved,
    /// It can be allocated.
    Free,
    /// It is allocated.
    InUse,
    /// It will not be handed out.
    Disabled,
    /// It is allocated, and will be disabled once it is freed.
    DisabledInUse,
}

impl FrameState {
    /// Whether the frame may be handed out, now or after it is freed.
    pub fn is_enabled(self) -> bool {
        matches!(self, Self::Free | Self::InUse)
    }

    /// Whether somebody has the frame. That includes a reserved one.
    pub fn is_allocated(self) -> bool {
        matches!(self, Self::InUse | Self::DisabledInUse | Self::Reserved)
    }
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Stops handing out every frame that the range touches. For a frame in use, that takes effect
    /// when it is freed; until then, all CPUs bypass their caches. Frames that are reserved or not
    /// RAM are passed over.
    pub fn disable(&self, address: PhysAddr, bytes: usize) {
        let _pause = self.pause_caches();
        let mut rest = touched(address, bytes);
        while let Some(managed) = self.first_managed_in(&rest) {
            rest.start = managed.end;
            for (span, share) in self.spans_in(managed) {
                self.pools[span.pool()].disable(span, share, &self.pauses);
            }
        }
    }

    /// Undoes [`disable`](Self::disable) for every frame that the range touches. All of them must be
    /// RAM. Reserved frames stay reserved: those need [`release_reserved`](Self::release_reserved).
    pub fn enable(&self, address: PhysAddr, bytes: usize) -> Result<(), PageError> {
        if bytes != 0 {
            ensure_in_reach(address)?;
        }
        let frames = touched(address, bytes);
        self.ensure_ram(frames.clone())?;
        for (span, share) in self.spans_in(frames) {
            self.pools[span.pool()].enable(span, share, &self.pauses);
        }
        Ok(())
    }

    /// The state of the frame at `address`. A frame in a CPU's list is free; to tell, this empties
    /// the caches.
    pub fn query(&self, address: PhysAddr) -> FrameState {
        let frame = Frame::containing(address).number();
        match self.managed_span_of(frame) {
            Some(span) => {
                let _pause = self.pause_caches();
                self.pools[span.pool()].state(frame)
            }
            None if self.ensure_ram(frame..frame + 1).is_ok() => FrameState::Reserved,
            None => FrameState::NotRam,
        }
    }

    /// The node of a frame that this allocator manages.
    pub fn node_of(&self, frame: Frame) -> Option<NodeId> {
        self.managed_span_of(frame.number()).map(|span| span.node)
    }

    fn managed_span_of(&self, frame: usize) -> Option<&Span> {
        self.first_managed_in(&(frame..frame + 1))?;
        self.span_of(frame)
    }

    pub(super) fn ensure_ram(&self, frames: Range<usize>) -> Result<(), PageError> {
        let run =
            self.usable.iter().map(|run| run.numbers()).find(|run| run.contains(&frames.start));
        match run.map_or(frames.start, |run| run.end) {
            hole if hole < frames.end => Err(PageError::NotRam(Frame(hole).address())),
            _ => Ok(()),
        }
    }

    /// The caches must be paused.
    pub(super) fn ensure_in_use(&self, frames: Range<usize>) -> Result<(), PageError> {
        self.ensure_ram(frames.clone())?;
        let not_allocated = |frame| Err(PageError::NotAllocated(Frame(frame).address()));
        let managed = frames.start..self.end_of_managed(&frames);
        for (span, share) in self.spans_in(managed.clone()) {
            if let Some(unused) = self.pools[span.pool()].find_unused(share) {
                return not_allocated(unused);
            }
        }
        if managed == frames { Ok(()) } else { not_allocated(managed.end) }
    }
}

/// Refuses what is too high for a 32-bit target, where a frame's number may not name the address.
pub(super) fn ensure_in_reach(address: PhysAddr) -> Result<(), PageError> {
    if usize::try_from(address.0).is_err() {
        return Err(PageError::NotRam(PhysAddr(address.0 - address.0 % FRAME_BYTES as u64)));
    }
    Ok(())
}

pub(super) fn touched(address: PhysAddr, bytes: usize) -> Range<usize> {
    let frames = frames_touching(address.0..address.0.saturating_add(bytes as u64));
    // The very last byte of the address space would otherwise be an empty range.
    let first = Frame::containing(address).number();
    if bytes != 0 && frames.is_empty() { first..first + 1 } else { frames }
}
