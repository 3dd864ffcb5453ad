//! What a caller can ask for.

#![forbid(unsafe_code)]

use super::Shape;
use crate::buddy::order_for;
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
    pub(super) frames: usize,
    /// Whether the block must be aligned to its size, which is then a power of two.
    pub(super) aligned: bool,
    pub(super) zone: Zone,
    pub(super) node: Option<NodeId>,
    pub(super) mobility: Mobility,
    pub(super) partial: bool,
    /// Unless it is on the slow path, or a heap's, it gives way to the request that has the turn.
    pub(super) ignores_turn: bool,
    pub(super) zeroed: bool,
    pub(super) place: Place,
    pub(super) start: PhysAddr,
    pub(super) limit: PhysAddr,
}

/// Which of a request's two addresses count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    Anywhere,
    BelowLimit,
    /// And below the limit.
    AtStart,
}

impl Request {
    /// One frame.
    pub const FRAME: Self = Self {
        frames: 1,
        aligned: true,
        zone: Zone::Normal,
        node: None,
        mobility: Mobility::Pinned,
        partial: false,
        ignores_turn: false,
        zeroed: false,
        place: Place::Anywhere,
        start: PhysAddr(0),
        limit: PhysAddr(u64::MAX),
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

    /// Exactly `frames` frames, with no slack and no promise of alignment.
    #[inline]
    pub const fn exact(frames: usize) -> Self {
        Self { frames, aligned: frames == 1, ..Self::FRAME }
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
        Self { place: Place::AtStart, start: address, ..self }
    }

    /// Only frames that end at or below `limit`. Unless that is a [zone](Zone)'s end, such requests take
    /// turns, so keep them off hot paths.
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
        let place =
            if matches!(self.place, Place::AtStart) { self.place } else { Place::BelowLimit };
        Self { place, limit, ..self }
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

    #[inline]
    pub(super) const fn ignoring_turn(self) -> Self {
        Self { ignores_turn: true, ..self }
    }

    pub(super) fn shape(&self) -> Shape {
        let align = if self.aligned { self.frames.max(1) } else { 1 };
        let anywhere = Shape::anywhere(self.frames, align, 0);
        let (floor, ceiling) = (Frame::containing(self.start).0, Frame::containing(self.limit).0);
        match self.place {
            Place::Anywhere => anywhere,
            Place::BelowLimit => Shape { ceiling, ..anywhere },
            Place::AtStart => {
                let ceiling = ceiling.min(floor.saturating_add(self.frames));
                Shape { align: 1, floor, ceiling, ..anywhere }
            }
        }
    }

    /// The order of the smallest block that holds the request.
    #[inline]
    pub(super) fn block_order(self) -> u32 {
        order_for(self.frames)
    }
}
