//! Per-CPU lists of free blocks: refilled and spilled in batches, and open to theft.

#![forbid(unsafe_code)]

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bins::{BINS, Depths, bin_of, frames_in};
use super::pool::{Mixing, Want};
use super::request::Place;
use super::{PageAllocator, PoolSet, Request, Span, Zone};
use crate::bookkeeping::Carver;
use crate::cache::{Cache, Items, Pause};
use crate::spread::SHARED_CACHES;
use crate::trace::emit;
use crate::{CacheGuard, CpuId, FrameRange, Mobility, NodeId, Platform};

pub(super) struct FrameList<'a, P> {
    pub(super) cache: Cache<'a, P, BINS>,
    /// The frames that may be freed into this list: those as good as its last refill.
    accepts_from: AtomicUsize,
    accepts_count: AtomicUsize,
    depths: Depths,
}

impl<'a, P: Platform> FrameList<'a, P> {
    #[inline(never)]
    pub(super) fn build_all(cpus: usize, frames: usize, carver: &mut Carver<'a>) -> &'a [Self] {
        let depths = Depths::new(frames / cpus.max(1));
        carver.build(cpus.min(CpuId::LIMIT), |carver, cpu| {
            // Whole cache lines, so that two CPUs share none.
            let slots = carver.build(depths.slots().next_multiple_of(16), |_, _| {
                crate::sync::AtomicUsize::new(0)
            });
            Self {
                cache: Cache::new("frame list", CpuId::new(cpu as u8), slots),
                accepts_from: AtomicUsize::new(0),
                accepts_count: AtomicUsize::new(0),
                depths,
            }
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

    fn cached_frames(&self) -> usize {
        let cache = self.cache.lock();
        (0..BINS).map(|bin| cache.len(bin) * frames_in(bin)).sum()
    }
}

#[inline(always)]
fn bin_for_request(request: Request) -> Option<usize> {
    let is_ordinary =
        request.zone == Zone::Normal && request.node.is_none() && request.place == Place::Anywhere;
    bin_of(request.frames, request.mobility).filter(|_| is_ordinary)
}

#[inline(always)]
fn bin_for_range(range: FrameRange, mobility: Mobility) -> Option<usize> {
    // The start's lowest bit is no lower than the length's.
    bin_of(range.count, mobility).filter(|_| range.start & !range.count & (range.count - 1) == 0)
}

impl<P: Platform> PageAllocator<'_, P> {
    #[inline(always)]
    fn with_own_list<R>(
        &self,
        work: impl FnOnce(CpuId, &FrameList<'_, P>) -> Option<R>,
    ) -> Option<R> {
        self.spread.on_this_cpu::<P, _>(|cpu| match self.lists.get(cpu.index()) {
            Some(list) => work(cpu, list),
            None if P::CACHE_GUARD == CacheGuard::Shared => {
                work(CpuId::new(0), self.lists.first()?)
            }
            None => None,
        })
    }

    fn avoid_others(&self, list: &FrameList<'_, P>) {
        if list.cache.is_contended() && self.lists.len() > 1 {
            self.spread.deal_again();
        }
    }

    #[inline(always)]
    pub(super) fn pop_cached(&self, request: Request) -> Option<usize> {
        let bin = bin_for_request(request)?;
        self.with_own_list(|_, list| list.cache.pop(bin))
    }

    #[inline(always)]
    pub(super) fn push_cached(&self, range: FrameRange, mobility: Mobility) -> Option<()> {
        let bin = bin_for_range(range, mobility)?;
        self.with_own_list(|_, list| {
            if list.accepts(range.start) { list.cache.push(bin, range.start) } else { None }
        })
    }

    /// Serves `request` by refilling this CPU's list from one pool, if both are fit for that.
    pub(super) fn take_through_list(
        &self,
        request: &Request,
        pool: usize,
        mixing: Mixing,
    ) -> Option<usize> {
        let bin = bin_for_request(*request).filter(|_| !request.ignores_turn)?;
        self.with_own_list(|cpu, list| {
            self.avoid_others(list);
            // The caller may have moved to another node since it chose the pool.
            if !self.pools_of(self.home_node()?).contains(pool)
                || !self.cacheable_pools.contains(pool)
            {
                return None;
            }
            let (room, batch) = list.depths.room(bin)?;
            let mut owner = list.cache.lock_as_owner()?;
            if self.pauses.any() {
                return None;
            }
            let mut is_refilled = false;
            let start = owner.pop_or_refill(bin, room, batch, |batch| {
                let mut want = Want::new(request.frames, request.mobility, cpu.index());
                want.blocks = batch.wanted();
                let may_take = || !self.turns.is_taken();
                is_refilled = self.pools[pool]
                    .take(&want, mixing, &may_take, &mut |starts| batch.extend(starts));
            })?;
            if is_refilled {
                list.accept(self.span_of(start)?);
            }
            Some(start)
        })
    }

    /// Frees what the fast path could not take.
    pub(super) fn spill_or_free(&self, range: FrameRange, mobility: Mobility) {
        let cached = self.with_own_list(|_, list| {
            let bin = bin_for_range(range, mobility)?;
            self.avoid_others(list);
            // A CPU that only ever frees has had no refill to tell it what to accept.
            if list.accepts_count.load(Relaxed) == 0 {
                let best_pool = self.pools_of(self.home_node()?).next()?;
                list.accept(self.span_of(range.start).filter(|span| span.pool() == best_pool)?);
            }
            let (room, batch) = list.depths.room(bin).filter(|_| list.accepts(range.start))?;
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

    /// Keeps a shard's lock for as long as the blocks are that shard's.
    fn free_blocks(&self, mut starts: Items<'_>, bin: usize) {
        let mut next = starts.next();
        while let Some(start) = next {
            let span = self.span_of(start).expect("cached frames are managed");
            // A request for an address may have had frames of two spans.
            if start + frames_in(bin) > span.frames.end {
                self.free_to_pool(start..start + frames_in(bin));
                next = starts.next();
                continue;
            }
            let (pool, blocks) = (&self.pools[span.pool()], (start, &mut starts));
            next = pool.free_many(span, frames_in(bin), blocks, &self.pauses);
        }
    }

    pub(super) fn cached_frames(&self) -> usize {
        self.lists.iter().map(FrameList::cached_frames).sum()
    }

    /// Without CPU numbers, any list may be the caller's.
    pub(super) fn empty_own_list(&self) {
        if P::CACHE_GUARD == CacheGuard::Shared {
            self.lists.iter().take(SHARED_CACHES).for_each(|list| _ = self.empty(list));
        } else {
            self.with_own_list(|_, list| Some(self.empty(list)));
        }
    }

    /// Empties a list into the pools, and returns how many frames it held.
    fn empty(&self, list: &FrameList<'_, P>) -> usize {
        let mut frames = 0;
        list.cache.lock().steal_all(|bin, starts| {
            frames += starts.len() * frames_in(bin);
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
        self.merge_spares(node.map_or(self.populated_pools(), |node| self.pools_of(node)));
    }

    pub(super) fn merge_spares(&self, pools: PoolSet) {
        for index in pools {
            self.pools[index].merge_spares();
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
        self.merge_spares(self.populated_pools());
        pause
    }
}
