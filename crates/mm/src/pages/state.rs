//! The states of a frame.

/// What a frame is to the page allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FrameState {
    /// The memory map does not call it usable.
    NotRam,
    /// It was reserved before the page allocator took over, and has not been released.
    Reserved,
    /// It can be allocated.
    Free,
    /// It is allocated.
    InUse,
    /// It will not be handed out.
    Disabled,
    /// It is allocated, and will be disabled once it is freed.
    DisabledInUse,
}

impl FrameState {
    /// Whether the frame may be handed out, now or after it is freed.
    pub fn is_enabled(self) -> bool {
        matches!(self, Self::Free | Self::InUse)
    }

    /// Whether somebody has the frame. That includes a reserved one.
    pub fn is_allocated(self) -> bool {
        matches!(self, Self::InUse | Self::DisabledInUse | Self::Reserved)
    }
}
