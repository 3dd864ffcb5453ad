//! Enabling, disabling and asking about frames.

use super::ram::{ensure_in_reach, touched};
use super::{FrameState, PageAllocator, PageError};
use crate::{Frame, NodeId, PhysAddr, Platform};

impl<P: Platform> PageAllocator<'_, P> {
    /// Stops handing out every frame that the range touches. For a frame in use, that takes effect
    /// when it is freed; until then, all CPUs bypass their caches. Frames that are reserved or not
    /// RAM are passed over.
    pub fn disable(&self, address: PhysAddr, bytes: usize) {
        let (_pause, mut rest) = (self.caches.pause(), touched(address, bytes));
        let transfer = self.zones.ledger.begin();
        while let Some(managed) = self.first_managed_in(&rest) {
            rest.start = managed.end;
            for (extent, share) in self.zones.extents().touching(managed) {
                share.for_each(|frame| extent.disable(frame));
            }
        }
        transfer.end(1, 1);
    }

    /// Undoes [`disable`](Self::disable) for every frame that the range touches. All of them must be
    /// RAM. Reserved frames stay reserved: those need [`release_reserved`](Self::release_reserved).
    pub fn enable(&self, address: PhysAddr, bytes: usize) -> Result<(), PageError> {
        if bytes != 0 {
            ensure_in_reach(address)?;
        }
        let frames = touched(address, bytes);
        self.ram.lock().ensure_usable(&frames)?;
        let transfer = self.zones.ledger.begin();
        for (extent, mut rest) in self.zones.extents().touching(frames) {
            while let Some(frame) = extent.first_disabled_in(rest.clone()) {
                extent.enable(frame);
                rest.start = frame + 1;
            }
        }
        transfer.end(1, 1);
        Ok(())
    }

    /// The state of the frame at `address`. A frame in a CPU's cache is free; to tell, this empties
    /// the caches.
    pub fn query(&self, address: PhysAddr) -> FrameState {
        let frame = Frame::containing(address);
        let _pause = self.node_of(frame).map(|_| self.caches.pause());
        self.state_of(frame.0)
    }

    /// The caches must be paused.
    pub(super) fn state_of(&self, frame: usize) -> FrameState {
        match self.zones.extents().around(frame).filter(|_| self.node_of(Frame(frame)).is_some()) {
            Some(extent) => extent.open().state_of(frame),
            None if self.ram.lock().ensure_usable(&(frame..frame + 1)).is_ok() => {
                FrameState::Reserved
            }
            None => FrameState::NotRam,
        }
    }

    /// The node of a frame that this allocator manages.
    pub fn node_of(&self, frame: Frame) -> Option<NodeId> {
        self.first_managed_in(&(frame.0..frame.0 + 1))?;
        Some(self.zones.extents().around(frame.0)?.node)
    }
}
