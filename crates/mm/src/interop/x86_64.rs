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

/// It takes any unused frame, as `CleanUp` needs for a boot loader's page tables. Reserved RAM is
/// [released](PageAllocator::release_reserved), and so must be mapped as all other RAM is. A frame that cannot be
/// released, or that the map does not call usable, is ignored. One that is free already must not be passed: the map has
/// promised that nothing uses those.
impl<S: PageSize, P: Platform> FrameDeallocator<S> for &PageAllocator<'_, P> {
    #[inline]
    unsafe fn deallocate_frame(&mut self, frame: PhysFrame<S>) {
        let range = FrameRange::new(frame.into(), S::SIZE as usize / FRAME_BYTES);
        // SAFETY: the caller gives up frames that are unused. Any that is managed was in use, so was handed out. Any other is
        // reserved or not RAM.
        unsafe {
            if self.first_managed_in(&range.numbers()) == Some(range.numbers()) {
                return drop(self.adopt(range, Mobility::Pinned));
            }
            for frame in range.iter() {
                if self.node_of(frame).is_some() {
                    self.free_frame(frame);
                } else {
                    _ = self.release_reserved(frame.address(), FRAME_BYTES);
                }
            }
        }
    }
}
