//! What a caller can ask for.

use core::ops::Range;

use crate::buddy::order_for;
use crate::frame::overlap;
use crate::{FRAME_BYTES, Frame, NodeId, Order, PhysAddr, Zone};

/// Whether the owner of frames can move them when compaction asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Mobility {
    /// They stay where they are.
    Pinned = 0,
    /// Their owner implements [`Movable`](crate::Movable).
    Movable = 1,
}

/// A request for contiguous frames.
///
/// Unless told otherwise it is pinned, may use any zone, and prefers the calling CPU's node.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Request {
    pub(crate) frames: usize,
    /// Whether it is a buddy block: a power of two, aligned to its size.
    pub(super) is_block: bool,
    /// The alignment that it has asked for beyond that, in frames. It is 0 if that was no power of two.
    pub(super) align: usize,
    /// What is added to the first frame's number to make that multiple. It is not 0 where a heap needs an aligned
    /// virtual address, and the physical offset is not aligned.
    pub(super) skew: usize,
    /// A heap's run may lie across zones and nodes, and so may frames that are asked for by address.
    pub(super) may_span_pools: bool,
    pub(super) zone: Zone,
    pub(crate) node: Option<NodeId>,
    pub(crate) mobility: Mobility,
    pub(super) partial: bool,
    pub(super) zeroed: bool,
    pub(super) start: Option<PhysAddr>,
    pub(super) limit: Option<PhysAddr>,
}

impl Request {
    /// One frame.
    pub const FRAME: Self = Self {
        frames: 1,
        is_block: true,
        align: 1,
        skew: 0,
        may_span_pools: false,
        zone: Zone::Normal,
        node: None,
        mobility: Mobility::Pinned,
        partial: false,
        zeroed: false,
        start: None,
        limit: None,
    };

    /// A naturally aligned block.
    #[inline]
    pub const fn order(order: Order) -> Self {
        Self { frames: order.frames(), ..Self::FRAME }
    }

    /// The smallest naturally aligned block that holds `bytes`.
    #[inline]
    pub const fn bytes(bytes: usize) -> Self {
        let frames = if bytes == 0 { 0 } else { bytes.div_ceil(FRAME_BYTES).next_power_of_two() };
        Self { frames, ..Self::FRAME }
    }

    /// Exactly `frames` frames, with no slack, and no promise of alignment unless it is [asked for](Self::aligned).
    #[inline]
    pub const fn exact(frames: usize) -> Self {
        Self { frames, is_block: frames == 1, ..Self::FRAME }
    }

    /// The first frame's address is a multiple of `bytes`, which must be a power of two. Up to 4 KiB that is always
    /// so, and a block keeps its natural alignment if that is larger.
    ///
    /// ```
    /// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
    /// let ring = pages.allocate(cleave_mm::Request::exact(3).aligned(64 << 10))?;
    /// assert_eq!((ring.range().count(), ring.range().start().address().0 % (64 << 10)), (3, 0));
    /// # Ok::<(), cleave_mm::PageError>(())
    /// ```
    #[inline]
    pub const fn aligned(self, bytes: usize) -> Self {
        let align = if bytes.is_power_of_two() { bytes.div_ceil(FRAME_BYTES) } else { 0 };
        Self { align, ..self }
    }

    /// Only from `zone` or a lower one.
    #[inline]
    pub const fn within(self, zone: Zone) -> Self {
        Self { zone, ..self }
    }

    /// Only from `node`.
    #[inline]
    pub const fn on_node(self, node: NodeId) -> Self {
        Self { node: Some(node), ..self }
    }

    /// Every byte is 0. An allocator that was not made [in place](crate::PageAllocator::in_place) cannot
    /// reach its frames, and gives [`NotMapped`](crate::PageError::NotMapped).
    ///
    /// ```
    /// # let (pages, physical_offset) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
    /// let table = pages.allocate(cleave_mm::Request::FRAME.zeroed())?;
    /// let memory = physical_offset + table.range().start().address().0 as usize;
    /// // SAFETY: the frame is ours, and is mapped there.
    /// assert_eq!(unsafe { *(memory as *const [u64; 512]) }, [0; 512]);
    /// # Ok::<(), cleave_mm::PageError>(())
    /// ```
    #[inline]
    pub const fn zeroed(self) -> Self {
        Self { zeroed: true, ..self }
    }

    /// Only the frames that start at `address`, which must be a multiple of 4 KiB and takes the place of
    /// any other alignment. Caches, heaps and reclaimers give way, and movable frames move. If a frame is
    /// in use all the same, or is reserved or disabled, the error is [`Taken`](crate::PageError::Taken).
    ///
    /// ```
    /// use cleave_mm::{PageError, PhysAddr, Request};
    /// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
    ///
    /// let start_up_code = Request::FRAME.at(PhysAddr(0x9_0000));
    /// let frame = pages.allocate(start_up_code)?;
    /// assert_eq!(pages.allocate(start_up_code).unwrap_err(), PageError::Taken(PhysAddr(0x9_0000)));
    /// # Ok::<(), PageError>(())
    /// ```
    #[inline]
    pub const fn at(self, address: PhysAddr) -> Self {
        Self { start: Some(address), may_span_pools: true, ..self }
    }

    /// Only frames that end at or below `limit`. Unless that is a [zone](Zone)'s end, such requests run
    /// one at a time, so keep them off hot paths.
    ///
    /// ```
    /// use cleave_mm::{PhysAddr, Request};
    /// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
    ///
    /// let real_mode = pages.allocate(Request::exact(2).below(PhysAddr(1 << 20)))?;
    /// assert!(real_mode.range().start().address().0 + 8192 <= 1 << 20);
    /// # Ok::<(), cleave_mm::PageError>(())
    /// ```
    #[inline]
    pub const fn below(self, limit: PhysAddr) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// For an owner that can move the frames; see [`Movable`](crate::Movable).
    #[inline]
    pub const fn movable(self) -> Self {
        Self { mobility: Mobility::Movable, ..self }
    }

    /// Accepts the largest smaller block when none is big enough. Ask again for the rest.
    #[inline]
    pub const fn partial(self) -> Self {
        Self { partial: true, ..self }
    }

    /// Any `frames` in a row whose number plus `skew` is a multiple of `align`, for a heap.
    pub(crate) fn run(frames: usize, align: usize, skew: usize) -> Self {
        Self { align, skew, may_span_pools: true, ..Self::exact(frames) }
    }

    /// Whether it cares where its frames lie, beyond zone, node and alignment. Caches and shards cannot tell that.
    #[inline(always)]
    pub(super) fn is_placed(self) -> bool {
        self.may_span_pools || self.limit.is_some()
    }

    /// Whether any one frame of its zone and node will do.
    pub(super) fn is_any_frame(&self) -> bool {
        self.frames == 0 || self.frames == 1 && self.align == 1 && self.bounds() == (0..usize::MAX)
    }

    /// The order of the smallest buddy block whose front would serve it.
    pub(super) fn block_order(&self) -> u32 {
        order_for(self.frames.max(self.align))
    }

    /// The frames among which it must lie.
    pub(super) fn bounds(&self) -> Range<usize> {
        let ceiling = self.limit.map_or(usize::MAX, |limit| Frame::containing(limit).0);
        let Some(first) = self.start.map(Frame::containing) else { return 0..ceiling };
        first.0..ceiling.min(first.0.saturating_add(self.frames))
    }

    /// What the number of its first frame, with the skew, must be a multiple of.
    fn alignment(&self) -> usize {
        let natural = if self.is_block { self.frames } else { 1 };
        if self.start.is_some() { 1 } else { self.align.max(natural).max(1) }
    }

    /// Its lowest place in `room`.
    pub(crate) fn fit(&self, room: &Range<usize>) -> Option<Range<usize>> {
        let room = overlap(room, &self.bounds());
        let padding = room.start.wrapping_add(self.skew).wrapping_neg() & (self.alignment() - 1);
        let start = room.start.checked_add(padding)?;
        (room.end.checked_sub(start)? >= self.frames).then(|| start..start + self.frames)
    }

    /// Whether the same frames would serve both.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let sizes = |it: &Self| (it.frames, it.is_block, it.alignment(), it.skew);
        let place = |it: &Self| (it.bounds(), it.zone, it.node, it.may_span_pools);
        sizes(self) == sizes(other) && place(self) == place(other)
    }
}

/// What a compaction is meant to achieve.
#[derive(Clone, Copy, Debug)]
pub struct Compaction {
    pub(super) request: Option<Request>,
    /// The slow path has asked for it, and holds the reclaim lock.
    pub(super) is_locked: bool,
    /// A frame may move to any zone and node.
    pub(super) may_leave_pool: bool,
}

impl Compaction {
    /// Packs movable frames towards the low end of every zone.
    pub const FULL: Self = Self { request: None, is_locked: false, may_leave_pool: false };

    /// Frees one block that fits `request`, moving at most that block's worth of frames.
    pub fn for_request(request: Request) -> Self {
        Self { request: Some(request), ..Self::FULL }
    }

    /// For direct mappings and a heap's tables, which make room for a request wherever they can.
    pub(crate) fn anywhere(self) -> Self {
        Self { may_leave_pool: self.request.is_some(), ..self }
    }
}
