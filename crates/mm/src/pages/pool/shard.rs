//! One CPU's part of a pool: the groups that it has split, under a lock of their own.
//!
//! A group stays in its shard until all its frames are free again. So CPUs that each take and free many
//! frames share neither a lock nor a bitmap word.
//!
//! Groups with free frames are in lists by migrate type and by the largest block that they may have. A free
//! raises that order at once. An allocation leaves it, and the next search that fails lowers it.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::Want;
use super::group::{GROUP_FRAMES, GROUP_ORDER, Group};
use crate::corruption::{Corruption, ensure};
use crate::{Lock, LockGuard, LockStats, Mobility, Platform};

const NONE: u32 = u32::MAX;
/// The last is for a *spare*: a group that is all free, and is kept so that taking and freeing one frame
/// does not split and merge each time.
const ORDERS: usize = GROUP_ORDER as usize + 1;
const SPARE: u32 = GROUP_ORDER;

#[repr(align(64))]
pub(super) struct Shard<P> {
    /// The first group of each list.
    heads: Lock<[u32; 2 * ORDERS], P>,
    /// A bit for each list that is not empty. Without the lock, it is a hint.
    stocked: AtomicU32,
    free_frames: AtomicUsize,
}

#[inline(always)]
fn list_of(migrate_type: usize, order: u32) -> usize {
    migrate_type % 2 * ORDERS + order as usize
}

impl<P: Platform> Shard<P> {
    pub(super) fn new() -> Self {
        Self {
            heads: Lock::for_our_own_use("page pool", [NONE; _]),
            stocked: AtomicU32::new(0),
            free_frames: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(super) fn open<'s>(&'s self, groups: &'s [Group]) -> OpenShard<'s, P> {
        OpenShard { shard: self, groups, heads: self.heads.lock() }
    }

    #[inline]
    pub(super) fn free_frames(&self) -> usize {
        self.free_frames.load(Acquire)
    }

    /// The lowest order from `least` on whose list in `migrate_type` is not empty.
    #[inline]
    fn stocked_from(&self, migrate_type: usize, least: u32) -> Option<u32> {
        let orders =
            (self.stocked.load(Relaxed) >> list_of(migrate_type, 0) & ((1 << ORDERS) - 1)) >> least;
        (orders != 0).then(|| least + orders.trailing_zeros())
    }

    pub(super) fn has_spare(&self) -> bool {
        self.stocked.load(Relaxed) & (1 << list_of(0, SPARE) | 1 << list_of(1, SPARE)) != 0
    }

    pub(super) fn lock_stats(&self) -> LockStats {
        self.heads.stats()
    }
}

/// A shard with its lock held. A group is named by its index in the pool.
pub(super) struct OpenShard<'s, P: Platform> {
    shard: &'s Shard<P>,
    groups: &'s [Group],
    heads: LockGuard<'s, [u32; 2 * ORDERS], P>,
}

impl<P: Platform> OpenShard<'_, P> {
    /// Takes as many of the wanted blocks as `migrate_type` has, from the groups with the smallest blocks that will
    /// do. Returns whether it had any.
    #[inline]
    pub(super) fn take(
        &mut self,
        want: &Want,
        migrate_type: usize,
        receive: &mut impl FnMut(Range<usize>),
    ) -> bool {
        let mut left = want.blocks;
        while left != 0
            && let Some(order) = self.shard.stocked_from(migrate_type, want.order)
        {
            let index = self.heads[list_of(migrate_type, order)] as usize;
            let group = &self.groups[index];
            let first_frame = group.first_frame.load(Relaxed);
            if want.frames == 1 {
                left -= group.take_singles(left, first_frame, receive);
            } else {
                while left != 0
                    && let Some(offset) = group.find_block(want.order)
                {
                    group.flip(offset..offset + want.frames, false);
                    receive(first_frame + offset..first_frame + offset + 1);
                    left -= 1;
                }
            }
            let is_exhausted = left != 0 && want.order != 0;
            self.settle(index, if is_exhausted { want.order - 1 } else { order });
        }
        self.count(-((want.blocks - left) as isize * want.frames as isize));
        left != want.blocks
    }

    /// Takes `frames` of one group if all of them are free.
    pub(super) fn try_take(&mut self, index: usize, frames: Range<usize>) -> bool {
        let (group, offsets) = (&self.groups[index], offsets_of(&frames));
        if !group.is_all_free(offsets.clone()) {
            return false;
        }
        group.flip(offsets, false);
        self.settle(index, group.order.load(Relaxed).into());
        self.count(-(frames.len() as isize));
        true
    }

    /// After frames were taken from a group, which has no block above `order`.
    #[inline]
    fn settle(&mut self, index: usize, order: u32) {
        let (group, order) = (&self.groups[index], order.min(SPARE - 1));
        let is_full = group.free_frames() == 0;
        if is_full || order != u32::from(group.order.load(Relaxed)) {
            self.unlist(index);
            if !is_full {
                self.list(index, order);
            }
        }
    }

    /// Frees one frame if it plainly leaves its group in the same list, as most do.
    #[inline(always)]
    pub(super) fn free_quickly(&mut self, index: usize, frame: usize) -> bool {
        let is_freed = self.groups[index].free_unless_merging(frame % GROUP_FRAMES);
        self.count(is_freed.into());
        is_freed
    }

    /// Frees `frames` of one group. Returns whether that is now a second spare of its migrate type.
    #[inline(always)]
    pub(super) fn free(&mut self, index: usize, frames: Range<usize>) -> bool {
        let (group, offsets) = (&self.groups[index], offsets_of(&frames));
        let was_listed = group.free_frames() != 0;
        group.flip(offsets.clone(), true);
        self.count((frames.end - frames.start) as isize);
        let larger = 2 << group.order.load(Relaxed);
        let start = offsets.start & !(larger - 1);
        let is_no_larger = group.free_frames() < larger
            || group.free_frames() != GROUP_FRAMES
                && offsets.end <= start + larger
                && !group.is_all_free(start..start + larger);
        if was_listed && is_no_larger {
            return false;
        }
        self.raise(index, frames.start - offsets.start, was_listed)
    }

    fn raise(&mut self, index: usize, first_frame: usize, was_listed: bool) -> bool {
        let (group, mut order) = (&self.groups[index], 0);
        if was_listed {
            order = group.order.load(Relaxed).into();
            self.unlist(index);
        }
        if group.free_frames() == GROUP_FRAMES {
            order = SPARE;
        }
        while group.free_frames() >= 2 << order && group.find_block(order + 1).is_some() {
            order += 1;
        }
        group.first_frame.store(first_frame, Relaxed);
        self.list(index, order);
        order == SPARE && group.next.load(Relaxed) != NONE
    }

    /// Makes a group that was free in the buddy above a spare of this shard, whose number is `shard`.
    pub(super) fn adopt(
        &mut self,
        index: usize,
        first_frame: usize,
        shard: usize,
        migrate_type: usize,
    ) {
        self.groups[index].shard.store(shard as u8, Relaxed);
        self.groups[index].migrate_type.store(migrate_type as u8, Relaxed);
        self.free(index, first_frame..first_frame + GROUP_FRAMES);
    }

    /// The index and first frame of a spare.
    pub(super) fn spare(&self) -> Option<(usize, usize)> {
        let index = self.heads[list_of(0, SPARE)].min(self.heads[list_of(1, SPARE)]) as usize;
        Some((index, self.groups.get(index)?.first_frame.load(Relaxed)))
    }

    /// Undoes [`adopt`](Self::adopt).
    pub(super) fn disown(&mut self, index: usize) {
        self.try_take(index, 0..GROUP_FRAMES);
        self.groups[index].migrate_type.store(Mobility::Pinned as u8, Relaxed);
    }

    #[inline]
    fn count(&self, frames: isize) {
        let free_frames = &self.shard.free_frames;
        free_frames.store(free_frames.load(Relaxed).wrapping_add_signed(frames), Release);
    }

    fn list(&mut self, index: usize, order: u32) {
        let group = &self.groups[index];
        let list = list_of(group.migrate_type.load(Relaxed).into(), order);
        let next = core::mem::replace(&mut self.heads[list], index as u32);
        group.order.store(order as u8, Relaxed);
        group.next.store(next, Relaxed);
        group.previous.store(NONE, Relaxed);
        if let Some(next) = self.groups.get(next as usize) {
            next.previous.store(index as u32, Relaxed);
        }
        self.shard.stocked.store(self.shard.stocked.load(Relaxed) | 1 << list, Relaxed);
    }

    fn unlist(&mut self, index: usize) {
        let group = &self.groups[index];
        let list =
            list_of(group.migrate_type.load(Relaxed).into(), group.order.load(Relaxed).into());
        let (next, previous) = (group.next.load(Relaxed), group.previous.load(Relaxed));
        if let Some(next) = self.groups.get(next as usize) {
            next.previous.store(previous, Relaxed);
        }
        match self.groups.get(previous as usize) {
            Some(previous) => previous.next.store(next, Relaxed),
            None => self.heads[list] = next,
        }
        if self.heads[list] == NONE {
            self.shard.stocked.store(self.shard.stocked.load(Relaxed) & !(1 << list), Relaxed);
        }
    }

    /// Every group that has a free frame, with its list.
    pub(super) fn listed(&self) -> impl Iterator<Item = (usize, &Group)> {
        (0..self.heads.len()).flat_map(move |list| {
            let first = self.groups.get(self.heads[list] as usize);
            let next = |group: &&Group| self.groups.get(group.next.load(Relaxed) as usize);
            core::iter::successors(first, next).map(move |group| (list, group))
        })
    }

    /// Checks the shard with this `number`. A failure names a frame, not an address.
    pub(super) fn check(&self, number: usize) -> Result<(), Corruption> {
        let (mut free_frames, mut stocked) = (0, 0);
        for (list, group) in self.listed() {
            let (near, order) = (group.first_frame.load(Relaxed), group.order.load(Relaxed).into());
            let is_ours = usize::from(group.shard.load(Relaxed)) == number;
            ensure(
                is_ours && list == list_of(group.migrate_type.load(Relaxed).into(), order),
                "a group is in its own list",
                near,
            )?;
            let is_counted = group.count_bits() == group.free_frames() && group.free_frames() != 0;
            ensure(is_counted, "no frame is freed twice", near)?;
            let is_found = order == SPARE || group.find_block(order + 1).is_none();
            ensure(is_found, "a search finds every free block", near)?;
            (free_frames, stocked) = (free_frames + group.free_frames(), stocked | 1 << list);
        }
        ensure(stocked == self.shard.stocked.load(Relaxed), "the mask of free orders is right", 0)?;
        ensure(
            free_frames == self.shard.free_frames(),
            "every frame is free, in use or disabled",
            0,
        )
    }
}

/// Where `frames` lie in their group.
#[inline(always)]
fn offsets_of(frames: &Range<usize>) -> Range<usize> {
    let start = frames.start % GROUP_FRAMES;
    start..start + (frames.end - frames.start)
}
