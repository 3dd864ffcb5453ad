//! What a call that is short tells the slow path about its request.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{Request, Zone};
use crate::NodeId;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Need {
    /// With fewer frames than this, the request is sure to fail.
    pub(crate) frames: usize,
    /// The block that it cannot do without, if single frames will not do.
    pub(crate) shape: Option<Shape>,
    pub(crate) zone: Zone,
    pub(crate) node: Option<NodeId>,
    /// The address of a heap that is not to be asked, since the request is for it to hold more.
    pub(crate) spared_heap: usize,
}

/// Frames in a row, and where they may start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) frames: usize,
    /// A power of two.
    pub(crate) align: usize,
    /// What is added to the first frame's number to make a multiple of `align`. It is not 0 where a
    /// virtual address must be aligned and the physical offset is not.
    pub(crate) skew: usize,
    /// It lies between these two frames.
    pub(super) floor: usize,
    pub(super) ceiling: usize,
}

impl Need {
    /// Any frames, anywhere.
    pub(crate) fn scattered(frames: usize) -> Self {
        Self { frames, shape: None, zone: Zone::Normal, node: None, spared_heap: 0 }
    }

    pub(crate) fn block(shape: Shape) -> Self {
        let is_any_frame = shape.frames == 0
            || shape.frames == 1 && shape.align == 1 && shape.ceiling == usize::MAX;
        Self { shape: (!is_any_frame).then_some(shape), ..Self::scattered(shape.frames) }
    }

    pub(super) fn of(request: &Request) -> Self {
        let block = Self::block(request.shape());
        Self { zone: request.zone, node: request.node, ..block }
    }
}

impl Shape {
    pub(crate) fn anywhere(frames: usize, align: usize, skew: usize) -> Self {
        Self { frames, align, skew, floor: 0, ceiling: usize::MAX }
    }

    /// These very frames.
    pub(crate) fn at(frames: Range<usize>) -> Self {
        Self { floor: frames.start, ceiling: frames.end, ..Self::anywhere(frames.len(), 1, 0) }
    }

    pub(super) fn bounds(self) -> Range<usize> {
        self.floor..self.ceiling
    }

    /// The lowest start from `frame` on at which it ends by `end`.
    pub(crate) fn fit(self, frame: usize, end: usize) -> Option<usize> {
        let (frame, end) = (frame.max(self.floor), end.min(self.ceiling));
        let padding = frame.wrapping_add(self.skew).wrapping_neg() & (self.align - 1);
        let start = frame.checked_add(padding)?;
        (end.checked_sub(start)? >= self.frames).then_some(start)
    }
}
