//! A pool's figures, and the check of its invariants. A failure names a frame, not an address.

use core::sync::atomic::Ordering::Relaxed;

use super::extent::Extent;
use super::group::{GROUP_FRAMES, GROUP_ORDER};
use super::{Extents, Pool};
use crate::corruption::{Corruption, ensure};
use crate::{LockStats, Platform};

impl<'a, P: Platform> Pool<'a, P> {
    /// Adds the free blocks to `counts`, by order.
    pub(crate) fn count_blocks(&self, extents: &Extents<'a, P>, counts: &mut [usize]) {
        for extent in extents.in_pool(self.index) {
            let state = extent.state.lock();
            extent.groups.iter().for_each(|group| group.count_blocks(counts));
            for (order, blocks) in state.buddy.free_blocks().enumerate() {
                counts[GROUP_ORDER as usize + order] += blocks;
            }
        }
    }

    pub(crate) fn locks(&self, extents: &Extents<'a, P>) -> impl Iterator<Item = LockStats> {
        let shards = self.shards.iter().map(|shard| shard.lock.stats());
        shards.chain(extents.in_pool(self.index).map(|extent| extent.state.stats()))
    }

    /// Checks each part by itself, and returns whether the pool's totals agree with theirs. They may not while
    /// others use it.
    pub(crate) fn check(&self, extents: &Extents<'a, P>) -> Result<bool, Corruption> {
        for shard in self.shards {
            shard.open().check()?;
        }
        let (mut free_groups, mut parked_frames, mut disabled_frames) = (0, 0, 0);
        for extent in extents.in_pool(self.index) {
            extent.check()?;
            let state = extent.state.lock();
            free_groups += state.buddy.free_units();
            parked_frames += state.parked.count_shared(&state.disabled);
            disabled_frames += state.disabled.count();
        }
        let totals = [&self.free_groups, &self.parked_frames, &self.pending_frames];
        let counted = [free_groups, parked_frames, disabled_frames - parked_frames];
        Ok(totals.map(|total| total.load(Relaxed)) == counted)
    }
}

impl<P: Platform> Extent<'_, P> {
    fn check(&self) -> Result<(), Corruption> {
        let (extent, mut rest) = (self.open(), self.frames.clone());
        extent.state.buddy.check().map_err(|corruption| corruption.in_units_of(GROUP_FRAMES))?;
        let is_copied = extent.state.buddy.free_orders() == self.free_orders.load(Relaxed).into();
        ensure(is_copied, "a search finds every free group", rest.start)?;
        for group in self.groups {
            let is_in_both =
                group.free_frames() != 0 && extent.whole_block_at(group.first_frame).is_some();
            ensure(!is_in_both, "no frame is free in both tiers", group.first_frame)?;
        }
        while let Some(disabled) = extent.state.disabled.run(rest.clone(), true) {
            rest.start = disabled.end;
            let free = extent.first_free_in(disabled);
            ensure(free.is_none(), "no disabled frame is free", free.unwrap_or(0))?;
        }
        Ok(())
    }
}
