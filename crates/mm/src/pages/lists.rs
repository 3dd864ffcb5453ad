//! Per-CPU lists of free blocks: refilled and spilled in batches, and open to theft.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::pool::{Mixing, Pool};
use super::{PageAllocator, PoolSet, Request, Span, Zone};
use crate::bookkeeping::Carver;
use crate::cache::{Batch, Cache, Items, Pause};
use crate::platform::on_this_cpu;
use crate::trace::emit;
use crate::{CpuId, FrameRange, Mobility, NodeId, Order, Platform};

/// Each bin's order and slots: pinned frames, movable frames, pinned 2 MiB, movable 2 MiB.
#[cfg(not(all(loom, feature = "loom")))]
const BINS: [(Order, Range<usize>); 4] = [
    (Order::FRAME, 0..192),
    (Order::FRAME, 192..248),
    (Order::HUGE, 248..252),
    (Order::HUGE, 252..256),
];
/// Small enough for a model to reach a spill.
#[cfg(all(loom, feature = "loom"))]
const BINS: [(Order, Range<usize>); 4] =
    [(Order::FRAME, 0..3), (Order::FRAME, 3..6), (Order::HUGE, 6..7), (Order::HUGE, 7..8)];
const SLOTS: usize = BINS[3].1.end;

/// No bin holds more than this part of its CPU's share of memory.
const BIN_SHARE: usize = 16;
/// How many blocks are merged together, in a buffer on the stack.
const MERGE_BATCH: usize = 64;

pub(super) struct FrameList<P> {
    pub(super) cache: Cache<P, { BINS.len() }, SLOTS>,
    /// The frames that may be freed into this list: those as good as its last refill.
    accepts_from: AtomicUsize,
    accepts_count: AtomicUsize,
    frames_per_bin: usize,
}

impl<P: Platform> FrameList<P> {
    #[inline(never)]
    pub(super) fn build_all<'a>(cpus: usize, frames: usize, carver: &mut Carver<'a>) -> &'a [Self] {
        // A list is large, so it starts as a constant, which need not be built on the stack.
        let lists = carver.repeat(cpus.min(CpuId::LIMIT), Self::blank);
        for (cpu, list) in lists.iter_mut().enumerate() {
            list.cache.owner = CpuId::new(cpu as u8);
            list.frames_per_bin = frames / cpus / BIN_SHARE;
        }
        lists
    }

    #[inline(always)]
    fn blank() -> Self {
        crate::sync::constant!(Self {
            cache: Cache::new("frame list"),
            accepts_from: AtomicUsize::new(0),
            accepts_count: AtomicUsize::new(0),
            frames_per_bin: 0,
        })
    }

    #[inline(always)]
    fn accepts(&self, frame: usize) -> bool {
        frame.wrapping_sub(self.accepts_from.load(Relaxed)) < self.accepts_count.load(Relaxed)
    }

    fn accept(&self, span: &Span) {
        self.accepts_from.store(span.cacheable.start, Relaxed);
        self.accepts_count.store(span.cacheable.len(), Relaxed);
    }

    /// A bin's slots, and how many blocks move at once. `None` if memory is too small for the bin.
    fn room(&self, bin: usize) -> Option<(Range<usize>, usize)> {
        let (order, slots) = &BINS[bin];
        let capacity = slots.len().min(self.frames_per_bin / order.frames());
        (capacity != 0).then(|| (slots.start..slots.start + capacity, (capacity * 2).div_ceil(3)))
    }

    fn cached_frames(&self) -> usize {
        let cache = self.cache.lock();
        BINS.iter().enumerate().map(|(bin, (order, _))| cache.len(bin) * order.frames()).sum()
    }
}

#[inline(always)]
fn bin_of(frames: usize, mobility: Mobility) -> Option<usize> {
    match frames {
        1 => Some(mobility as usize),
        512 => Some(2 + mobility as usize),
        _ => None,
    }
}

#[inline(always)]
fn bin_for_request(request: Request) -> Option<usize> {
    let is_ordinary = request.aligned && request.zone == Zone::Normal && request.node.is_none();
    bin_of(request.frames, request.mobility).filter(|_| is_ordinary)
}

#[inline(always)]
fn bin_for_range(range: FrameRange, mobility: Mobility) -> Option<usize> {
    bin_of(range.count, mobility).filter(|_| range.start & (range.count - 1) == 0)
}

/// Moves the items that are `wanted` to the front, without a branch on each, and splits there.
fn partition(items: &mut [usize], wanted: impl Fn(&usize) -> bool) -> (&mut [usize], &mut [usize]) {
    let in_place = items.iter().take_while(|item| wanted(item)).count();
    let mut front = in_place;
    for next in in_place..items.len() {
        items.swap(front, next);
        front += usize::from(wanted(&items[front]));
    }
    items.split_at_mut(front)
}

impl<P: Platform> PageAllocator<'_, P> {
    #[inline(always)]
    pub(super) fn pop_cached(&self, request: Request) -> Option<usize> {
        let bin = bin_for_request(request)?;
        on_this_cpu::<P, _>(|cpu| self.lists.get(cpu.index())?.cache.pop(bin))
    }

    #[inline(always)]
    pub(super) fn push_cached(&self, range: FrameRange, mobility: Mobility) -> Option<()> {
        let bin = bin_for_range(range, mobility)?;
        on_this_cpu::<P, _>(|cpu| {
            let list = self.lists.get(cpu.index()).filter(|list| list.accepts(range.start))?;
            list.cache.push(bin, range.start)
        })
    }

    /// Serves `request` by refilling this CPU's list from one pool, if both are fit for that.
    pub(super) fn take_through_list(
        &self,
        request: &Request,
        pool: usize,
        mixing: Mixing,
    ) -> Option<usize> {
        let bin = bin_for_request(*request).filter(|_| !request.has_turn)?;
        on_this_cpu::<P, _>(|cpu| {
            let list = self.lists.get(cpu.index())?;
            // The caller may have moved to another node since it chose the pool.
            if !PoolSet::of(self.home_node()?, Zone::Normal).contains(pool) {
                return None;
            }
            let (room, batch) = list.room(bin)?;
            let mut owner = list.cache.lock_as_owner()?;
            if self.pauses.any() {
                return None;
            }
            owner.pop_or_refill(bin, room, batch, |batch| {
                if let Some(mut pool) = self.lock_to_take(pool, request)
                    && let Some(span) = self.refill(batch, &mut pool, request, mixing)
                {
                    list.accept(span);
                }
            })
        })
    }

    /// Fills `batch` with blocks like the one requested, and gives the span of the last.
    #[inline]
    fn refill(
        &self,
        batch: &mut Batch<'_>,
        pool: &mut Pool<'_>,
        request: &Request,
        mixing: Mixing,
    ) -> Option<&Span> {
        if self.span_of(pool.extents.first()?.buddy.units().start)?.cacheable.is_empty() {
            return None;
        }
        let (order, mut latest) = (request.block_order(), None);
        while batch.wanted() != 0
            && let Some((slot, block)) = pool.choose(order, request.mobility, mixing)
        {
            let count = block.len().min(batch.wanted() << order);
            pool.extents[slot].take_front(block, count, request.mobility);
            for index in 0..count >> order {
                batch.push(block.start + (index << order));
            }
            latest = Some(block.start);
        }
        self.span_of(latest?)
    }

    /// Frees what the fast path could not take.
    pub(super) fn spill_or_free(&self, range: FrameRange, mobility: Mobility) {
        let cached = on_this_cpu::<P, _>(|cpu| {
            let (list, bin) = (self.lists.get(cpu.index())?, bin_for_range(range, mobility)?);
            // A CPU that only ever frees has had no refill to tell it what to accept.
            if list.accepts_count.load(Relaxed) == 0 {
                list.accept(
                    self.span_of(range.start).filter(|span| Some(span.node) == self.home_node())?,
                );
            }
            let (room, batch) = list.room(bin).filter(|_| list.accepts(range.start))?;
            let mut owner = list.cache.lock_as_owner().filter(|_| !self.pauses.any())?;
            owner.push_or_spill(bin, room, batch, range.start, |oldest| {
                self.free_blocks(oldest, bin)
            });
            Some(())
        });
        if cached.is_none() {
            self.free_to_pool(range.numbers());
        }
    }

    /// Keeps a pool's lock for as long as the blocks are that pool's.
    fn free_blocks(&self, mut blocks: Items<'_>, bin: usize) {
        let (mut starts, mut held) = ([0; MERGE_BATCH], None);
        while blocks.len() != 0 {
            let mut rest = blocks.move_to(&mut starts);
            while let Some(&first) = rest.first() {
                let span = self.span_of(first).expect("cached frames are managed");
                let ours;
                (ours, rest) = partition(rest, |start| span.frames.contains(start));
                held.take_if(|(index, _)| *index != span.pool());
                let (_, pool) =
                    held.get_or_insert_with(|| (span.pool(), self.pools[span.pool()].lock()));
                self.settle_pending(pool.extents[span.slot].free_blocks(ours, BINS[bin].0.get()));
            }
        }
    }

    pub(super) fn cached_frames(&self) -> usize {
        self.lists.iter().map(FrameList::cached_frames).sum()
    }

    /// Without CPU numbers, all callers share the first.
    pub(super) fn empty_own_list(&self) {
        on_this_cpu::<P, _>(|cpu| Some(self.empty(self.lists.get(cpu.index())?)));
    }

    /// Empties a list into the pools, and returns how many frames it held.
    fn empty(&self, list: &FrameList<P>) -> usize {
        let mut frames = 0;
        list.cache.lock().steal_all(|bin, starts| {
            frames += starts.len() * BINS[bin].0.frames();
            self.free_blocks(starts, bin);
        });
        frames
    }

    /// Empties the lists that hold `node`'s frames, or all lists, because a request is short.
    pub(super) fn steal(&self, node: Option<NodeId>) {
        for list in self.lists {
            let is_near = |node| {
                let from = list.accepts_from.load(Relaxed);
                let mut spans =
                    self.spans_in(from..from.saturating_add(list.accepts_count.load(Relaxed)));
                spans.next().is_some_and(|(span, _)| span.node == node)
            };
            // Closing an empty list would interrupt its CPU for nothing.
            if !node.is_none_or(is_near) || list.cache.lock().is_empty() {
                continue;
            }
            let (frames, victim) = (self.empty(list), list.cache.owner);
            if frames != 0 && P::cpu() != Some(victim) {
                self.steals.increment();
                if self.tracing.load(Relaxed) {
                    emit::<P>(format_args!("pages steal frames={frames} from={}", victim.index()));
                }
            }
        }
    }

    /// Returns every CPU's cached frames to the buddy allocator, where they can merge.
    pub fn flush(&self) {
        drop(self.pause_lists());
    }

    /// Until the result drops, the lists hand out nothing, and what was in them is in the pools.
    pub(super) fn pause_lists(&self) -> Pause<'_> {
        let pause = self.pauses.begin();
        for list in self.lists {
            self.empty(list);
        }
        pause
    }
}
