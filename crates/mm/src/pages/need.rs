//! What a call that is short tells the slow path about its request.

#![forbid(unsafe_code)]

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
}

impl Need {
    /// Any frames, anywhere.
    pub(crate) fn scattered(frames: usize) -> Self {
        Self { frames, shape: None, zone: Zone::Normal, node: None, spared_heap: 0 }
    }

    pub(crate) fn block(shape: Shape) -> Self {
        let is_any_frame = shape.frames <= 1 && shape.align == 1;
        Self { shape: (!is_any_frame).then_some(shape), ..Self::scattered(shape.frames) }
    }

    pub(super) fn of(request: &Request) -> Self {
        let align = if request.aligned { request.frames.max(1) } else { 1 };
        let block = Self::block(Shape { frames: request.frames, align, skew: 0 });
        Self { zone: request.zone, node: request.node, ..block }
    }
}

impl Shape {
    /// The lowest start from `frame` on at which it ends by `end`.
    pub(super) fn fit(self, frame: usize, end: usize) -> Option<usize> {
        let padding = frame.wrapping_add(self.skew).wrapping_neg() & (self.align - 1);
        let start = frame.checked_add(padding)?;
        (end.checked_sub(start)? >= self.frames).then_some(start)
    }
}
