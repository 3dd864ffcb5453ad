//! Owned frames, which free themselves.

use core::fmt;

use super::control::ensure_in_reach;
use super::{PageAllocator, PageError, Request};
use crate::{
    FRAME_BYTES, Frame, FrameAllocator, FrameRange, Mobility, NodeId, PhysAddr, Platform, Portable,
    junk,
};

/// Contiguous frames that are freed on drop, so freeing them twice does not compile:
///
/// ```compile_fail,E0382
/// fn twice(frames: cleave_mm::Frames<'_>) {
///     drop(frames);
///     drop(frames);
/// }
/// ```
#[must_use = "dropping frames frees them"]
pub struct Frames<'p, P: Platform = Portable> {
    allocator: &'p PageAllocator<'p, P>,
    start: usize,
    count: u32,
    mobility: Mobility,
}

impl<P: Platform> Frames<'_, P> {
    /// Which frames these are. After a partial request there may be fewer than were asked for.
    #[inline]
    pub fn range(&self) -> FrameRange {
        FrameRange { start: self.start, count: self.count as usize }
    }

    /// The node that they belong to.
    pub fn node(&self) -> NodeId {
        self.allocator.node_of(Frame(self.start)).expect("owned frames are managed")
    }

    /// Keeps the frames allocated without a handle, for a page table or a device to own. To free
    /// them, use [`PageAllocator::free`] or [`PageAllocator::adopt`].
    #[inline]
    pub fn leak(self) -> FrameRange {
        core::mem::ManuallyDrop::new(self).range()
    }
}

impl<P: Platform> Drop for Frames<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the handle owns the frames, and its life is over.
        unsafe { fill::<P>(self.range(), junk::FREED) };
        self.allocator.release(self.range(), self.mobility);
    }
}

impl<P: Platform> fmt::Debug for Frames<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frames({:?})", self.range())
    }
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Allocates contiguous frames.
    ///
    /// The nearest node comes first, and within it the highest zone. Before the request fails,
    /// other CPUs' lists are emptied, the [reclaimers](Self::set_reclaimer) are asked, and movable
    /// frames are compacted.
    #[inline(always)]
    pub fn allocate(&self, request: Request) -> Result<Frames<'_, P>, PageError> {
        let range = self.acquire(request)?;
        // SAFETY: the frames were free until just now, so they are ours alone.
        unsafe {
            fill::<P>(range, junk::ALLOCATED);
            Ok(self.adopt(range, request.mobility))
        }
    }

    /// Makes a handle for leaked frames, without a check. Dropping it is the fast way to free them.
    ///
    /// # Safety
    ///
    /// `range` is not empty, lies within one range that this allocator handed out, and has no other
    /// owner.
    #[inline]
    pub unsafe fn adopt(&self, range: FrameRange, mobility: Mobility) -> Frames<'_, P> {
        Frames {
            allocator: self.shortened(),
            start: range.start,
            count: range.count as u32,
            mobility,
        }
    }

    /// Frees leaked frames, after checking that each is allocated. That check empties every CPU's
    /// list, so prefer handles where speed matters.
    ///
    /// # Safety
    ///
    /// If the frames are allocated, the caller owns them and no longer uses them.
    pub unsafe fn free(&self, address: PhysAddr, bytes: usize) -> Result<(), PageError> {
        if bytes == 0 {
            return Err(PageError::ZeroSize);
        }
        if !(address.0 | bytes as u64).is_multiple_of(FRAME_BYTES as u64) {
            return Err(PageError::NotAligned);
        }
        ensure_in_reach(address)?;
        let range = FrameRange::new(Frame::containing(address), bytes / FRAME_BYTES);
        let _pause = self.pause_lists();
        self.ensure_in_use(range.numbers())?;
        // SAFETY: they are allocated, so the caller owns them.
        unsafe { fill::<P>(range, junk::FREED) };
        self.release_to_pool(range);
        Ok(())
    }

    /// Spares [`Frames`] a second lifetime parameter.
    #[inline]
    fn shortened(&self) -> &PageAllocator<'_, P> {
        // SAFETY: the locks make the type invariant in its lifetime, but once it is built nothing
        // stores a reference into it, so no shorter-lived one can get in.
        unsafe { &*core::ptr::from_ref(self).cast() }
    }
}

impl<P: Platform> FrameAllocator for &PageAllocator<'_, P> {
    #[inline]
    fn allocate_frame(&mut self) -> Option<Frame> {
        self.allocate(Request::FRAME).ok().map(|frames| frames.leak().start())
    }
}

/// # Safety
///
/// The caller owns `range`.
#[inline(always)]
unsafe fn fill<P: Platform>(range: FrameRange, junk: u8) {
    if cfg!(feature = "checked") {
        // SAFETY: passed on from the caller.
        unsafe { P::fill_frames(range, junk) };
    }
}
