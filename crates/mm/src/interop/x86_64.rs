//! Lets the `x86_64` crate's mapper take its frames from us.

use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PageSize, PhysFrame, Size4KiB};

use crate::{
    AreaFrameAllocator, FRAME_BYTES, Frame, FrameRange, Mobility, PageAllocator, PhysAddr,
    Platform, Request,
};

fn to_theirs<S: PageSize>(frame: Frame) -> PhysFrame<S> {
    PhysFrame::containing_address(x86_64::PhysAddr::new(frame.address().0))
}

impl From<Frame> for PhysFrame {
    fn from(frame: Frame) -> Self {
        to_theirs(frame)
    }
}

impl<S: PageSize> From<PhysFrame<S>> for Frame {
    fn from(frame: PhysFrame<S>) -> Self {
        Self::containing(PhysAddr(frame.start_address().as_u64()))
    }
}

// SAFETY: each frame is reserved in the map as it is handed out, so it is handed out once.
unsafe impl FrameAllocator<Size4KiB> for AreaFrameAllocator<'_> {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        crate::FrameAllocator::allocate_frame(self).map(to_theirs)
    }
}

// SAFETY: a block stays allocated until it is freed, and is aligned to its size.
unsafe impl<S: PageSize, P: Platform> FrameAllocator<S> for &PageAllocator<'_, P> {
    #[inline]
    fn allocate_frame(&mut self) -> Option<PhysFrame<S>> {
        Some(to_theirs(self.allocate(Request::bytes(S::SIZE as usize)).ok()?.leak().start()))
    }
}

impl<S: PageSize, P: Platform> FrameDeallocator<S> for &PageAllocator<'_, P> {
    #[inline]
    unsafe fn deallocate_frame(&mut self, frame: PhysFrame<S>) {
        let range = FrameRange::new(frame.into(), S::SIZE as usize / FRAME_BYTES);
        // SAFETY: the caller gives up a frame that it got from us.
        drop(unsafe { self.adopt(range, Mobility::Pinned) });
    }
}
