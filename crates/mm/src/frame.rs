//! Physical addresses, frames and block orders.

use core::alloc::Layout;
use core::fmt;
use core::ops::Range;
use core::ptr::NonNull;

/// The bytes in a frame.
pub const FRAME_BYTES: usize = 4096;

/// Only half of `usize`, so that adding the frames of any size in bytes cannot overflow.
const LAST_FRAME: usize = 1 << (usize::BITS - 1);

/// A physical address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PhysAddr(pub u64);

impl fmt::Debug for PhysAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// An aligned 4 KiB of physical memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(pub(crate) usize);

impl Frame {
    /// The frame that contains `address`.
    ///
    /// On a 32-bit target, every address from 8 TiB on gives the frame at 8 TiB, which is never
    /// [usable](crate::MemoryMap#on-32-bit-targets).
    #[inline]
    pub const fn containing(address: PhysAddr) -> Self {
        let number = address.0 / FRAME_BYTES as u64;
        Self(if number < LAST_FRAME as u64 { number as usize } else { LAST_FRAME })
    }

    /// Its position, counted in frames from address 0.
    #[inline]
    pub const fn number(self) -> usize {
        self.0
    }

    /// The address of its first byte.
    #[inline]
    pub const fn address(self) -> PhysAddr {
        PhysAddr(self.0 as u64 * FRAME_BYTES as u64)
    }

    /// Where it is mapped. The sum wraps where RAM is mapped below its physical address.
    #[inline]
    pub(crate) fn memory(self, physical_offset: usize) -> *mut u8 {
        core::ptr::with_exposed_provenance_mut(physical_offset.wrapping_add(self.0 * FRAME_BYTES))
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({:?})", self.address())
    }
}

/// Consecutive frames.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FrameRange {
    pub(crate) start: usize,
    pub(crate) count: usize,
}

impl FrameRange {
    /// `count` frames, from `start` on.
    #[inline]
    pub const fn new(start: Frame, count: usize) -> Self {
        Self { start: start.0, count }
    }

    /// The first frame.
    #[inline]
    pub const fn start(self) -> Frame {
        Frame(self.start)
    }

    /// The number of frames.
    #[inline]
    pub const fn count(self) -> usize {
        self.count
    }

    /// The size in bytes. It fits a `usize` for every range that a map or an allocator gives.
    #[inline]
    pub const fn bytes(self) -> usize {
        self.count * FRAME_BYTES
    }

    /// Each frame, in address order.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Frame> {
        self.numbers().map(Frame)
    }

    #[inline]
    pub(crate) fn numbers(self) -> Range<usize> {
        self.start..self.start + self.count
    }

    #[inline]
    pub(crate) fn from_numbers(numbers: Range<usize>) -> Self {
        Self { start: numbers.start, count: numbers.len() }
    }
}

impl fmt::Debug for FrameRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}..{:?}", self.start().address(), Frame(self.numbers().end).address())
    }
}

/// The size of a naturally aligned block of `2^order` frames, from 4 KiB to 1 GiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Order(u8);

impl Order {
    /// 4 KiB.
    pub const FRAME: Self = Self(0);
    /// 2 MiB.
    pub const HUGE: Self = Self(9);
    /// 1 GiB.
    pub const MAX: Self = Self(18);

    /// The order, unless it is above [`MAX`](Self::MAX).
    #[inline]
    pub const fn new(order: u32) -> Option<Self> {
        if order <= Self::MAX.get() { Some(Self(order as u8)) } else { None }
    }

    /// Every order, smallest first.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..=Self::MAX.0).map(Self)
    }

    /// The exponent.
    #[inline]
    pub const fn get(self) -> u32 {
        self.0 as u32
    }

    /// The frames in a block.
    #[inline]
    pub const fn frames(self) -> usize {
        1 << self.0
    }

    /// The bytes in a block.
    #[inline]
    pub const fn bytes(self) -> usize {
        FRAME_BYTES << self.0
    }
}

/// Anything that hands out single frames.
pub trait FrameAllocator {
    /// A frame that nobody else uses, or `None` if there is none.
    fn allocate_frame(&mut self) -> Option<Frame>;
}

/// The numbers of the frames that a range of bytes touches.
pub(crate) fn frames_touching(bytes: Range<u64>) -> Range<usize> {
    if bytes.is_empty() {
        return 0..0;
    }
    let number = |address| Frame::containing(PhysAddr(address)).0;
    number(bytes.start)..number(bytes.end - 1) + 1
}

/// What two ranges have in common; empty if nothing.
#[inline]
pub(crate) fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// The size in whole pages, and at least one.
pub(crate) fn page_bytes(layout: Layout) -> usize {
    layout.size().max(1).next_multiple_of(FRAME_BYTES)
}

pub(crate) fn addresses(mapping: NonNull<[u8]>) -> Range<usize> {
    mapping.addr().get()..mapping.addr().get() + mapping.len()
}

pub(crate) fn as_slice(mapping: Range<usize>) -> Option<NonNull<[u8]>> {
    let start = NonNull::new(core::ptr::with_exposed_provenance_mut(mapping.start))?;
    Some(NonNull::slice_from_raw_parts(start, mapping.len()))
}
