//! The frames of one node and zone: a buddy allocator in two tiers.
//!
//! ```text
//!   extents   blocks of 2 MiB to 1 GiB, in a buddy for each run of RAM      one lock      extent.rs
//!   shards    the 2 MiB groups that have been split, by the CPU that did    a lock each   shard.rs
//!   groups    a bit for each frame                                                        group.rs
//! ```
//!
//! A shard's lock comes before the extents'. Groups pass between the tiers only under both, so with the
//! second alone, one can look at every frame and miss none that is free.

#![deny(unsafe_code)]

mod choice;
mod disabling;
mod extent;
mod group;
mod ranges;
mod shard;
mod survey;

use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub(super) use group::GROUP_FRAMES;
use group::Group;

use super::Span;
use super::spans::Spans;
use crate::bookkeeping::Carver;
use crate::buddy::order_for;
use crate::cache::Pauses;
use crate::{Lock, Mobility, Platform};
use extent::{Extent, Extents, groups_of};
use group::GROUP_ORDER;
use shard::{OpenShard, Shard};

const MAX_SHARDS: usize = 64;
/// Each shard keeps a few groups partly used, so a small pool has few shards.
const GROUPS_FOR_A_SHARD: usize = 16;
/// Once whole groups are less than this part of a pool, other shards' holes are filled first.
const SCARCE_SHARE: usize = 4;
/// A shard with more free frames than this has more than the groups that it is working on.
const SURPLUS_FRAMES: usize = 4 * GROUP_FRAMES;

pub(super) struct Pool<'a, P> {
    groups: &'a [Group],
    /// A power of two of them.
    shards: &'a [Shard<P>],
    extents: Lock<Extents<'a>, P>,
    /// In the extents' buddies. Like the next, it changes under their lock.
    free_groups: AtomicUsize,
    /// Frames that are disabled but still in use.
    pending_frames: AtomicUsize,
}

/// What to take from a pool.
pub(super) struct Want {
    /// Each block is this long, and is the front of an aligned one of `order`.
    frames: usize,
    order: u32,
    pub(super) blocks: usize,
    mobility: Mobility,
    cpu: usize,
}

impl Want {
    #[inline]
    pub(super) fn new(frames: usize, mobility: Mobility, cpu: usize) -> Self {
        Self { frames, order: order_for(frames), blocks: 1, mobility, cpu }
    }
}

/// Whether a request may enter a 2 MiB group that holds frames of the other [`Mobility`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mixing {
    Avoid,
    Allow,
}

impl<'a, P: Platform> Pool<'a, P> {
    pub(super) fn empty() -> Self {
        Self {
            groups: &[],
            shards: &[],
            extents: Lock::for_our_own_use(
                "page pool",
                Extents { all: &mut [], chosen: 0..0, next_hole: 0 },
            ),
            free_groups: AtomicUsize::new(0),
            pending_frames: AtomicUsize::new(0),
        }
    }

    /// Gives an empty `pool` its tables, with every frame in use. There is none while `carver` only measures.
    #[inline(never)]
    pub(super) fn furnish(
        pool: Option<&mut Self>,
        mut spans: Spans<'_>,
        cpus: usize,
        carver: &mut Carver<'a>,
    ) {
        let group_count: usize = spans.map(|span| groups_of(&span.frames).len()).sum();
        let (groups, mut first_group) = (&*carver.zeroed(group_count), 0);
        let all = carver.build(spans.count(), |carver, _| {
            let frames = spans.next().expect("they were counted").frames;
            let extent = Extent::new(frames, groups, first_group, carver);
            first_group += groups_of(&extent.frames).len();
            extent
        });
        let most_shards = 1 << (group_count / GROUPS_FOR_A_SHARD).clamp(1, MAX_SHARDS).ilog2();
        let shards = cpus.min(most_shards).next_power_of_two().min(group_count);
        let shards = &*carver.build(shards, |_, _| Shard::new());
        if let Some(pool) = pool {
            (pool.groups, pool.shards, pool.extents.get_mut().all) = (groups, shards, all);
        }
    }

    /// Hands `receive` the blocks' starts, those of single frames many at a time, and returns whether there
    /// was any. `may_take` is asked under the lock of whatever is about to be taken.
    #[inline]
    pub(super) fn take(
        &self,
        want: &Want,
        mixing: Mixing,
        may_take: &impl Fn() -> bool,
        receive: &mut impl FnMut(Range<usize>),
    ) -> bool {
        let is_small = want.order < GROUP_ORDER;
        if mixing == Mixing::Allow {
            let other_type = want.mobility as usize ^ 1;
            return is_small && self.take_from_any_shard(want, other_type, 0, may_take, receive);
        }
        let mut has_merged = false;
        loop {
            let is_served = match is_small {
                true => self.take_within_group(want, may_take, receive),
                false => self.take_groups(want, may_take, receive),
            };
            if is_served || has_merged || !self.merge_spares() {
                return is_served;
            }
            has_merged = true;
        }
    }

    #[inline]
    fn take_within_group(
        &self,
        want: &Want,
        may_take: &impl Fn() -> bool,
        receive: &mut impl FnMut(Range<usize>),
    ) -> bool {
        let (own, migrate_type) = (self.shard_of_cpu(want.cpu), want.mobility as usize);
        let mut shard = self.shards[own].open(self.groups);
        if !may_take() {
            return false;
        }
        if shard.take(want, migrate_type, receive) {
            return true;
        }
        if self.free_groups.load(Relaxed) * SCARCE_SHARE < self.groups.len() {
            drop(shard);
            if self.take_from_any_shard(want, migrate_type, SURPLUS_FRAMES, may_take, receive) {
                return true;
            }
            shard = self.shards[own].open(self.groups);
        }
        if self.split_group(&mut shard, want, may_take) {
            return shard.take(want, migrate_type, receive);
        }
        drop(shard);
        self.take_from_any_shard(want, migrate_type, 0, may_take, receive)
    }

    #[inline]
    fn shard_of_cpu(&self, cpu: usize) -> usize {
        cpu & (self.shards.len() - 1)
    }

    #[inline(never)]
    fn take_from_any_shard(
        &self,
        want: &Want,
        migrate_type: usize,
        least_free_frames: usize,
        may_take: &impl Fn() -> bool,
        receive: &mut impl FnMut(Range<usize>),
    ) -> bool {
        for step in 0..self.shards.len() {
            let shard = &self.shards[self.shard_of_cpu(want.cpu + step)];
            // Only the count is right at every moment: a group leaves one list before it joins the next.
            if shard.free_frames() >= least_free_frames.max(want.frames) {
                let mut shard = shard.open(self.groups);
                if may_take() && shard.take(want, migrate_type, receive) {
                    return true;
                }
            }
        }
        false
    }

    /// Moves a free group into the caller's own shard.
    #[inline(never)]
    fn split_group(
        &self,
        shard: &mut OpenShard<'_, P>,
        want: &Want,
        may_take: &impl Fn() -> bool,
    ) -> bool {
        if self.free_groups.load(Relaxed) == 0 {
            return false;
        }
        let mut extents = self.extents.lock();
        let Some((extent, start)) = may_take().then(|| extents.take(1)).flatten() else {
            return false;
        };
        shard.adopt(
            extent.index_of(start),
            start,
            self.shard_of_cpu(want.cpu),
            want.mobility as usize,
        );
        self.count_groups(-1);
        true
    }

    fn take_groups(
        &self,
        want: &Want,
        may_take: &impl Fn() -> bool,
        receive: &mut impl FnMut(Range<usize>),
    ) -> bool {
        let (groups, in_last_group) =
            (want.frames.div_ceil(GROUP_FRAMES), want.frames % GROUP_FRAMES);
        // What a block leaves of its last group goes to a shard.
        let own = self.shard_of_cpu(want.cpu);
        let mut shard = (in_last_group != 0).then(|| self.shards[own].open(self.groups));
        let (mut extents, mut left) = (self.extents.lock(), want.blocks);
        while left != 0
            && may_take()
            && let Some((extent, start)) = extents.take(groups)
        {
            if let Some(shard) = &mut shard {
                let last = start + want.frames - in_last_group;
                shard.adopt(extent.index_of(last), last, own, want.mobility as usize);
                shard.try_take(extent.index_of(last), last..start + want.frames);
            }
            self.count_groups(-groups.cast_signed());
            receive(start..start + 1);
            left -= 1;
        }
        left != want.blocks
    }

    /// Frees frames of `span` that were reserved.
    pub(super) fn add(&self, span: &Span, frames: Range<usize>, pauses: &Pauses) {
        let mut extents = self.extents.lock();
        let searched = &mut extents.around(frames.start).searched;
        let start =
            if Range::is_empty(searched) { frames.start } else { searched.start.min(frames.start) };
        *searched = start..searched.end.max(frames.end);
        drop(extents);
        self.free(span, frames, pauses);
    }

    /// Frees frames of `span` that are in use. Those that were waiting to be disabled leave `pauses`.
    pub(super) fn free(&self, span: &Span, mut frames: Range<usize>, pauses: &Pauses) {
        while !frames.is_empty() {
            let whole = frames.start..frames.end / GROUP_FRAMES * GROUP_FRAMES;
            if whole.start.is_multiple_of(GROUP_FRAMES)
                && !whole.is_empty()
                && self.free_whole(&whole)
            {
                frames.start = whole.end;
                continue;
            }
            let (part, index) = (first_part(&frames), span.group_of(frames.start));
            frames.start = part.end;
            self.free_part(&mut self.shard_of(index).open(self.groups), index, part, pauses);
        }
    }

    /// Frees blocks of `frames` each, from `start` on, for as long as they lie within single groups of
    /// `span` that are in one shard. Returns the first of `starts` that does not.
    #[inline]
    pub(super) fn free_many(
        &self,
        span: &Span,
        frames: usize,
        (mut start, starts): (usize, &mut impl Iterator<Item = usize>),
        pauses: &Pauses,
    ) -> Option<usize> {
        let number = self.groups[span.group_of(start)].shard.load(Relaxed);
        let is_alike = |start: usize| {
            (span.frames.start <= start && start + frames <= span.frames.end)
                && start % GROUP_FRAMES + frames <= GROUP_FRAMES
                && self.groups[span.group_of(start)].shard.load(Relaxed) == number
        };
        if frames >= GROUP_FRAMES || !is_alike(start) {
            self.free(span, start..start + frames, pauses);
            return starts.next();
        }
        let mut shard = self.shards[usize::from(number)].open(self.groups);
        let is_plain = frames == 1 && self.pending_frames.load(Relaxed) == 0;
        loop {
            let index = span.group_of(start);
            if !(is_plain && shard.free_quickly(index, start)) {
                self.free_part(&mut shard, index, start..start + frames, pauses);
            }
            start = starts.next()?;
            if !is_alike(start) {
                return Some(start);
            }
        }
    }

    /// Does nothing while any frame waits to be disabled.
    fn free_whole(&self, frames: &Range<usize>) -> bool {
        let mut extents = self.extents.lock();
        if self.pending_frames.load(Relaxed) != 0 {
            return false;
        }
        extents.around(frames.start).buddy.free_range(groups_of(frames));
        self.count_groups((frames.len() / GROUP_FRAMES).cast_signed());
        true
    }

    #[inline(never)]
    fn free_part(
        &self,
        shard: &mut OpenShard<'_, P>,
        index: usize,
        frames: Range<usize>,
        pauses: &Pauses,
    ) {
        let first_frame = frames.start / GROUP_FRAMES * GROUP_FRAMES;
        if self.pending_frames.load(Relaxed) != 0 {
            self.free_or_park(shard, index, frames, pauses);
        } else if shard.free(index, frames) {
            self.merge_group(shard, &mut self.extents.lock(), index, first_frame);
        }
    }

    /// Moves a spare up into its extent's buddy.
    #[inline(never)]
    fn merge_group(
        &self,
        shard: &mut OpenShard<'_, P>,
        extents: &mut Extents<'_>,
        index: usize,
        first_frame: usize,
    ) {
        extents.around(first_frame).buddy.free_range(groups_of(&(first_frame..first_frame + 1)));
        self.count_groups(1);
        shard.disown(index);
    }

    /// Lets every spare merge with its buddies, and returns whether there was any.
    #[inline(never)]
    pub(super) fn merge_spares(&self) -> bool {
        let mut has_merged = false;
        for shard in self.shards.iter().filter(|shard| shard.has_spare()) {
            let mut shard = shard.open(self.groups);
            while let Some((index, first_frame)) = shard.spare() {
                self.merge_group(&mut shard, &mut self.extents.lock(), index, first_frame);
                has_merged = true;
            }
        }
        has_merged
    }

    /// That stays the same while any of the group's frames is in use.
    #[inline]
    fn shard_of(&self, index: usize) -> &Shard<P> {
        &self.shards[usize::from(self.groups[index].shard.load(Relaxed))]
    }

    fn count_groups(&self, groups: isize) {
        self.free_groups.store(self.free_groups.load(Relaxed).wrapping_add_signed(groups), Release);
    }

    /// It takes no lock. A group that merges meanwhile may be counted twice, but is not missed.
    pub(super) fn free_frames(&self) -> usize {
        let in_shards: usize = self.shards.iter().map(Shard::free_frames).sum();
        in_shards + self.free_groups.load(Acquire) * GROUP_FRAMES
    }
}

/// What `frames` has of its first group.
fn first_part(frames: &Range<usize>) -> Range<usize> {
    frames.start..frames.end.min((frames.start | (GROUP_FRAMES - 1)) + 1)
}
