//! Frames with several owners, as copy-on-write needs.
//!
//! The counts lie in a table by frame, so a page-table entry needs to hold only the frame. A count means
//! something only while its frame is shared, so the table is never cleared.

use core::fmt;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, fence};

use super::{Frames, Mobility, PageAllocator, PageError, Request};
use crate::{FRAME_BYTES, Frame, FrameRange, Order, Platform, Portable};

/// The table is in pieces of up to 2 MiB, so that it needs no longer run of frames than that.
const COUNTS_IN_A_PIECE: usize = Order::HUGE.bytes() / size_of::<AtomicU32>();
/// Half of what a count holds, so that owners that come at once cannot wrap it.
const MOST_OWNERS: u32 = u32::MAX / 2;

/// The counts of owners behind [`SharedFrame`]s. It takes 4 bytes for each frame of RAM, or 0.1%, until it
/// drops. A kernel that makes none pays nothing.
///
/// ```
/// use cleave_mm::{Request, SharedFrames};
/// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
///
/// let shared = SharedFrames::new(pages)?;
/// let parent = shared.allocate(Request::FRAME.zeroed())?;
/// let mut child = parent.clone();
/// assert!(!parent.is_unique());
///
/// child.make_unique()?; // copies the frame
/// assert!(parent.is_unique() && child.frame() != parent.frame());
/// # Ok::<(), cleave_mm::PageError>(())
/// ```
pub struct SharedFrames<'p, P: Platform = Portable> {
    pages: &'p PageAllocator<'p, P>,
    physical_offset: usize,
    /// Holds a `FrameRange` for each piece of the table.
    directory: Frames<'p, P>,
    pieces: usize,
}

impl<'p, P: Platform> SharedFrames<'p, P> {
    /// Takes the table from `pages`, which must have been made [in place](PageAllocator::in_place).
    pub fn new(pages: &'p PageAllocator<'_, P>) -> Result<Self, PageError> {
        let (pages, physical_offset) = (pages.shortened(), pages.physical_offset()?);
        let mut counts =
            pages.spans.last().map_or(0, |span| span.frames_before + span.frames.len());
        let request = |bytes: usize| Request::exact(bytes.div_ceil(FRAME_BYTES));
        let directory = pages
            .allocate(request(counts.div_ceil(COUNTS_IN_A_PIECE) * size_of::<FrameRange>()))?;
        let mut shared = Self { pages, physical_offset, directory, pieces: 0 };
        while counts != 0 {
            let in_piece = counts.min(COUNTS_IN_A_PIECE);
            let piece = pages.allocate(request(in_piece * size_of::<AtomicU32>()))?;
            // SAFETY: the directory has room for every piece.
            unsafe { shared.piece(shared.pieces).write(piece.leak()) };
            shared.pieces += 1;
            counts -= in_piece;
        }
        Ok(shared)
    }

    /// A new frame with one owner. `request` must be for one frame, which is never movable.
    #[inline]
    pub fn allocate(&self, request: Request) -> Result<SharedFrame<'_, P>, PageError> {
        if request.frames != 1 {
            return Err(PageError::NotOneFrame);
        }
        let frames = self.pages.allocate(Request { mobility: Mobility::Pinned, ..request })?;
        let frame = frames.leak().start();
        // SAFETY: the frame is ours alone, and so is its count, which is that of the new handle.
        unsafe {
            self.count(frame).write(MaybeUninit::new(AtomicU32::new(1)));
            Ok(self.adopt(frame))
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
        let owners = unsafe { (*self.count(frame)).assume_init_ref() };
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

    fn piece(&self, index: usize) -> *mut FrameRange {
        let directory = self.directory.range().start().memory(self.physical_offset);
        directory.cast::<FrameRange>().wrapping_add(index)
    }

    #[inline]
    fn count(&self, frame: Frame) -> *mut MaybeUninit<AtomicU32> {
        let span = self.pages.span_of(frame.0).expect("shared frames are managed");
        let index = span.frames_before + (frame.0 - span.frames.start);
        // SAFETY: `new` wrote a piece for every frame of every span.
        let piece = unsafe { self.piece(index / COUNTS_IN_A_PIECE).read() };
        let counts = piece.start().memory(self.physical_offset).cast::<MaybeUninit<AtomicU32>>();
        counts.wrapping_add(index % COUNTS_IN_A_PIECE)
    }
}

impl<P: Platform> Drop for SharedFrames<'_, P> {
    fn drop(&mut self) {
        for index in 0..self.pieces {
            // SAFETY: `new` leaked that piece, and no handle outlives the table.
            drop(unsafe { self.pages.adopt(self.piece(index).read(), Mobility::Pinned) });
        }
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
        // SAFETY: the handle never drops.
        unsafe { ManuallyDrop::new(self).leave() }
    }

    /// # Safety
    ///
    /// It is the last use of this handle.
    #[inline]
    unsafe fn leave(&self) -> bool {
        let is_last = self.owners.fetch_sub(1, Release) == 1;
        if is_last {
            fence(Acquire);
            // SAFETY: there is no other owner.
            unsafe { self.shared.pages.free_frame(self.frame) };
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
        // SAFETY: its life is over.
        unsafe { self.leave() };
    }
}

impl<P: Platform> fmt::Debug for SharedFrame<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedFrame({:?}, {} owners)", self.frame.address(), self.owners.load(Relaxed))
    }
}
