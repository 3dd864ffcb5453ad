//! Per-CPU lists of free blocks: refilled and spilled in batches, and open to theft.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::pool::Mixing;
use super::{PageAllocator, Request, Span, Zone};
use crate::cache::{Cache, Items, Pause};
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

pub(super) struct FrameList<P> {
    pub(super) cache: Cache<P, { BINS.len() }, SLOTS>,
    /// The frames that may be freed into this list: those as good as its last refill.
    accepts_from: AtomicUsize,
    accepts_count: AtomicUsize,
    frames_per_bin: usize,
}

impl<P: Platform> FrameList<P> {
    pub(super) fn new(owner: CpuId, frames_per_cpu: usize) -> Self {
        Self {
            cache: Cache::new("frame list", owner),
            accepts_from: AtomicUsize::new(0),
            accepts_count: AtomicUsize::new(0),
            frames_per_bin: frames_per_cpu / BIN_SHARE,
        }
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

    pub(super) fn cached_frames(&self) -> usize {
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
        request: Request,
        node: NodeId,
        zone: Zone,
        mixing: Mixing,
    ) -> Option<usize> {
        let bin = bin_for_request(request)?;
        on_this_cpu::<P, _>(|cpu| {
            let list = self.lists.get(cpu.index()).filter(|_| self.home_node() == Some(node))?;
            let (room, batch) = list.room(bin)?;
            let mut owner = list.cache.lock_as_owner().filter(|_| !self.pauses.any())?;
            let order = BINS[bin].0;
            owner.pop_or_refill(bin, room, batch, |batch| {
                let mut pool = self.pool(node, zone).lock();
                let first =
                    pool.extents.first().and_then(|first| self.span_of(first.buddy.units().start));
                if first.is_none_or(|span| span.cacheable.is_empty()) {
                    return;
                }
                let mut latest = None;
                while batch.wanted() != 0
                    && let Some((slot, block)) = pool.choose(order.get(), request.mobility, mixing)
                {
                    let count = block.len().min(batch.wanted() << order.get());
                    let frames = pool.extents[slot].take_front(block, count, request.mobility);
                    frames.step_by(order.frames()).for_each(|start| batch.push(start));
                    latest = Some(block.start);
                }
                if let Some(span) = latest.and_then(|frame| self.span_of(frame)) {
                    list.accept(span);
                }
            })
        })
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

    /// Takes each extent's lock once, however the blocks are ordered.
    fn free_blocks(&self, blocks: Items<'_>, bin: usize) {
        let mut starts = [0; BINS[0].1.end];
        let mut rest = blocks.copy_to(&mut starts);
        while let Some(&first) = rest.first() {
            let span = self.span_of(first).expect("cached frames are managed");
            let ours;
            (ours, rest) = partition(rest, |start| span.frames.contains(start));
            let mut pool = self.pool(span.node, span.zone).lock();
            self.settle_pending(pool.extents[span.slot].free_blocks(ours, BINS[bin].0.get()));
        }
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
            let (frames, victim) = (self.empty(list), list.cache.owner());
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
