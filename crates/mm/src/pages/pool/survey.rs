//! A pool's figures, and the check of its invariants.

use core::sync::atomic::Ordering::Relaxed;

use super::Pool;
use super::extent::Extent;
use super::group::{GROUP_FRAMES, GROUP_ORDER};
use super::shard::Shard;
use crate::corruption::{Corruption, ensure};
use crate::{LockStats, Platform};

impl<P: Platform> Pool<'_, P> {
    pub(in crate::pages) fn parked_frames(&self) -> usize {
        self.extents.lock().all.iter().map(|extent| extent.parked_frames).sum()
    }

    /// Adds the free blocks to `counts`, by order.
    pub(in crate::pages) fn count_blocks(&self, counts: &mut [usize]) {
        self.merge_spares();
        for shard in self.shards {
            shard.open(self.groups).listed().for_each(|(_, group)| group.count_blocks(counts));
        }
        for extent in &*self.extents.lock().all {
            for (order, blocks) in extent.buddy.free_blocks().enumerate() {
                counts[GROUP_ORDER as usize + order] += blocks;
            }
        }
    }

    pub(in crate::pages) fn locks(&self) -> impl Iterator<Item = LockStats> {
        self.shards.iter().map(Shard::lock_stats).chain([self.extents.stats()])
    }

    /// A failure names a frame, not an address.
    pub(in crate::pages) fn check(&self) -> Result<(), Corruption> {
        for (number, shard) in self.shards.iter().enumerate() {
            let shard = shard.open(self.groups);
            shard.check(number)?;
            let mut extents = self.extents.lock();
            for (_, group) in shard.listed() {
                let frame = group.first_frame.load(Relaxed) + group.next(0, true);
                ensure(
                    extents.around(frame).whole_block_at(frame).is_none(),
                    "no frame is freed twice",
                    frame,
                )?;
            }
        }
        let (extents, mut free_groups, mut pending_frames) = (self.extents.lock(), 0, 0);
        for extent in &*extents.all {
            extent.check()?;
            free_groups += extent.buddy.free_units();
            pending_frames += extent.disabled.count() - extent.parked_frames;
        }
        ensure(
            free_groups == self.free_groups.load(Relaxed),
            "every frame is free, in use or disabled",
            0,
        )?;
        ensure(
            pending_frames == self.pending_frames.load(Relaxed),
            "disabled frames are counted right",
            0,
        )
    }
}

impl Extent<'_> {
    fn check(&self) -> Result<(), Corruption> {
        self.buddy.check().map_err(|corruption| corruption.in_units_of(GROUP_FRAMES))?;
        let mut rest = self.frames.clone();
        let is_counted = self.parked.count_shared(&self.disabled) == self.parked_frames;
        ensure(is_counted, "disabled frames are counted right", rest.start)?;
        while let Some(disabled) = self.disabled.run(rest.clone(), true) {
            rest.start = disabled.end;
            ensure(
                self.first_free_in(disabled.clone()).is_none(),
                "no disabled frame is free",
                disabled.start,
            )?;
        }
        Ok(())
    }
}
