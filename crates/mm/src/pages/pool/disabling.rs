//! Taking frames out of service and putting them back, one at a time.
//!
//! | a frame that is | is free in the buddy or its group | `disabled` | `parked` |
//! | --- | --- | --- | --- |
//! | free | yes | | |
//! | in use, or in a CPU's cache | | | |
//! | *pending*: disabled, but still in use | | yes | |
//! | disabled | | yes | yes |
//!
//! Without `disabled`, the `parked` bit is compaction's [mark](super::marks).

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::extent::{Extent, OpenExtent};
use super::shard::OpenShard;
use crate::FrameState::{self, Disabled, DisabledInUse, Free, InUse};
use crate::{Mobility, Platform};

impl<P: Platform> Extent<'_, P> {
    pub(crate) fn disable(&self, frame: usize) {
        let (shard, mut extent) = self.hold(frame);
        if extent.take_part(&shard, frame..frame + 1, Mobility::Pinned) {
            extent.set_state(frame, Disabled);
        } else if extent.state_of(frame) == InUse {
            extent.set_state(frame, DisabledInUse);
        }
    }

    pub(crate) fn enable(&self, frame: usize) {
        let (shard, mut extent) = self.hold(frame);
        if extent.set_state(frame, InUse) == Disabled {
            extent.free_or_park(&shard, frame);
        }
    }

    pub(crate) fn first_disabled_in(&self, frames: Range<usize>) -> Option<usize> {
        self.open().state.disabled.find(frames, true)
    }
}

impl<P: Platform> OpenExtent<'_, '_, P> {
    pub(crate) fn state_of(&self, frame: usize) -> FrameState {
        match (self.state.disabled.get(frame), self.state.parked.get(frame)) {
            (true, true) => Disabled,
            (true, false) => DisabledInUse,
            _ if self.first_free_in(frame..frame + 1).is_some() => Free,
            _ => InUse,
        }
    }

    /// Sets the two bits and the pool's counts, and returns the old state. It neither takes nor frees the frame.
    fn set_state(&mut self, frame: usize, new: FrameState) -> FrameState {
        let (old, pool) = (self.state_of(frame), self.extent.pool);
        for (count, state) in
            [(&pool.parked_frames, Disabled), (&pool.pending_frames, DisabledInUse)]
        {
            count.fetch_add(usize::from(new == state).wrapping_sub((old == state).into()), Relaxed);
        }
        self.state.disabled.fill(frame..frame + 1, new != InUse);
        self.state.parked.fill(frame..frame + 1, new == Disabled);
        old
    }

    /// Frees a frame that may be pending.
    pub(super) fn free_or_park(&mut self, shard: &OpenShard<'_, P>, frame: usize) {
        if self.state.disabled.get(frame) {
            self.set_state(frame, Disabled);
        } else {
            shard.free(self.extent.group_of(frame), frame..frame + 1);
            self.merge(shard, self.extent.group_of(frame));
        }
    }
}
