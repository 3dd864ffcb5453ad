//! Frames with several owners, as copy-on-write needs.
//!
//! The counts lie in [a table](super::counts) by frame, so a page-table entry needs to hold only the frame.

#![allow(unsafe_code)]

use core::fmt;
use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, fence};

use super::{Mobility, PageError, Request, SharedFrames};
use crate::{FRAME_BYTES, Frame, Platform, Portable};

/// Half of what a count holds, so that owners that come at once cannot wrap it.
const MOST_OWNERS: u32 = u32::MAX / 2;

impl<P: Platform> SharedFrames<'_, P> {
    /// A new frame with one owner. `request` must be for one frame, which is never movable.
    #[inline]
    pub fn allocate(&self, request: Request) -> Result<SharedFrame<'_, P>, PageError> {
        if request.frames != 1 {
            return Err(PageError::NotOneFrame);
        }
        let frames = self.pages.allocate(Request { mobility: Mobility::Pinned, ..request })?;
        // SAFETY: the frame is ours alone, and so is its count, which is that of the new handle.
        unsafe {
            self.count_of(frames.range().start())?.write(AtomicU32::new(1));
            Ok(self.adopt(frames.leak().start()))
        }
    }

    /// Makes a handle again for an owner that was [leaked](SharedFrame::leak), as when a page is unmapped
    /// or a write to it faults.
    ///
    /// # Safety
    ///
    /// `frame` was leaked from a handle of this table, and the caller gives that owner up.
    #[inline]
    pub unsafe fn adopt(&self, frame: Frame) -> SharedFrame<'_, P> {
        // SAFETY: the frame is shared, so its count was written, and stays while we are an owner.
        let owners = unsafe { &*self.count_of(frame).expect("a shared frame has a count") };
        // SAFETY: it only shortens the lifetime, which spares handles a second one. Nothing is ever stored
        // through this reference.
        let shared = unsafe { &*core::ptr::from_ref(self).cast() };
        SharedFrame { shared, frame, owners }
    }

    /// One more owner for a [leaked](SharedFrame::leak) frame, as when `fork` copies a page-table entry.
    ///
    /// # Safety
    ///
    /// `frame` was leaked from a handle of this table, and that owner lasts until the call returns.
    #[inline]
    pub unsafe fn share(&self, frame: Frame) -> SharedFrame<'_, P> {
        // SAFETY: the handle only borrows that owner, since it never drops.
        SharedFrame::clone(&ManuallyDrop::new(unsafe { self.adopt(frame) }))
    }
}

/// One owner of a frame from [`SharedFrames`]. A clone is one more, and the last to drop frees the frame.
///
/// ```
/// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
/// # let shared = cleave_mm::SharedFrames::new(pages)?;
/// // A page-table entry holds the owner as a bare frame.
/// let in_parent = shared.allocate(cleave_mm::Request::FRAME.zeroed())?.leak();
/// // SAFETY: the parent's entry stays an owner.
/// let in_child = unsafe { shared.share(in_parent) }.leak();
/// // SAFETY: each entry is cleared, and so gives up its owner.
/// unsafe {
///     drop(shared.adopt(in_child));
///     assert!(shared.adopt(in_parent).is_unique());
/// }
/// # Ok::<(), cleave_mm::PageError>(())
/// ```
#[must_use = "dropping the last owner frees the frame"]
pub struct SharedFrame<'s, P: Platform = Portable> {
    shared: &'s SharedFrames<'s, P>,
    frame: Frame,
    owners: &'s AtomicU32,
}

impl<P: Platform> SharedFrame<'_, P> {
    /// Which frame it is.
    #[inline]
    pub fn frame(&self) -> Frame {
        self.frame
    }

    /// Whether this is the only owner, leaked ones counted. All that the others did then comes before
    /// what the caller does next.
    #[inline]
    pub fn is_unique(&self) -> bool {
        self.owners.load(Acquire) == 1
    }

    /// Unless this is the only owner, makes it the owner of a copy, and gives back its share of the original.
    /// Keep that until no TLB leads to the original through this owner. Nobody may be writing to the frame.
    /// After an error it is unchanged.
    pub fn make_unique(&mut self) -> Result<Option<Self>, PageError> {
        if self.is_unique() {
            return Ok(None);
        }
        let copy = self.shared.allocate(Request::FRAME);
        // A reclaimer may have dropped the others meanwhile.
        if self.is_unique() {
            return Ok(None);
        }
        let (copy, offset) = (copy?, self.shared.physical_offset);
        // SAFETY: both frames are mapped there, the copy is ours alone, and we own a share of the other.
        unsafe {
            self.frame.memory(offset).copy_to_nonoverlapping(copy.frame.memory(offset), FRAME_BYTES)
        };
        Ok(Some(core::mem::replace(self, copy)))
    }

    /// Like dropping it, and says whether that freed the frame.
    #[inline]
    pub fn release(self) -> bool {
        let Self { shared, frame, owners } = *ManuallyDrop::new(self);
        let is_last = owners.fetch_sub(1, Release) == 1;
        if is_last {
            fence(Acquire);
            // SAFETY: there is no other owner.
            unsafe { shared.pages.free_frame(frame) };
        }
        is_last
    }

    /// Keeps this owner without a handle, for a page-table entry. [`SharedFrames::adopt`] takes it back.
    #[inline]
    pub fn leak(self) -> Frame {
        ManuallyDrop::new(self).frame
    }
}

impl<P: Platform> Clone for SharedFrame<'_, P> {
    /// # Panics
    ///
    /// If the frame has 2<sup>31</sup> owners.
    #[inline]
    fn clone(&self) -> Self {
        if self.owners.fetch_add(1, Relaxed) > MOST_OWNERS {
            self.owners.fetch_sub(1, Relaxed);
            panic!("{:?} has too many owners", self.frame);
        }
        Self { ..*self }
    }
}

impl<P: Platform> Drop for SharedFrame<'_, P> {
    #[inline]
    fn drop(&mut self) {
        // The copy stands in for this handle, whose life is over.
        Self { ..*self }.release();
    }
}

impl<P: Platform> fmt::Debug for SharedFrame<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedFrame({:?}, {} owners)", self.frame.address(), self.owners.load(Relaxed))
    }
}
