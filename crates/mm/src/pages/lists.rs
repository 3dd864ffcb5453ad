//! Per-CPU lists of free blocks: refilled and spilled in batches, and open to theft.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bins::{Bins, batch_of, bin_of, frames_in};
use super::pool::{Mixing, Want};
use super::request::Place;
use super::{PageAllocator, PoolSet, Request, Span, Zone};
use crate::bookkeeping::Carver;
use crate::cache::{Cache, Classes, Pause, SHARED_CACHES, Slot, Spill, Theft, quota_bytes};
use crate::trace::emit;
use crate::{
    CacheGuard, CpuId, FRAME_BYTES, FrameRange, Lock, LockGuard, Mobility, NodeId, Platform,
};

/// A CPU's [cache](crate::cache) of frames. A thief leaves it in place, for its owner to open again.
pub(super) struct FrameList<P> {
    slot: Slot<Bins>,
    /// The frames that may be freed into this list: those as good as its last refill.
    accepts_from: AtomicUsize,
    accepts_count: AtomicUsize,
    /// Guards refill, spill and theft.
    pub(super) lock: Lock<(), P>,
    owner: CpuId,
}

/// Caches are made of these, so that two CPUs share none.
#[repr(align(64))]
struct CacheLine(#[expect(dead_code, reason = "it is only room")] [u8; 64]);

impl<P: Platform> FrameList<P> {
    #[inline(never)]
    pub(super) fn build_all<'a>(cpus: usize, frames: usize, carver: &mut Carver<'a>) -> &'a [Self] {
        let quota_bytes = quota_bytes(frames, cpus).saturating_mul(FRAME_BYTES);
        let lines = Cache::<Bins>::measure(quota_bytes).0.div_ceil(size_of::<CacheLine>());
        carver.build(cpus.min(CpuId::LIMIT), |carver, cpu| {
            let slot = Slot::new();
            if let Some(memory) = carver.reserve::<CacheLine>(lines) {
                // SAFETY: the memory has that size, and is lent for as long as the list lives.
                let cache = unsafe { Cache::create(NonNull::from(memory).cast(), quota_bytes) };
                slot.install(cache, quota_bytes);
            }
            Self {
                slot,
                accepts_from: AtomicUsize::new(0),
                accepts_count: AtomicUsize::new(0),
                lock: Lock::for_our_own_use("frame list", ()),
                owner: CpuId::new(cpu as u8),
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
        let _lock = self.lock.lock();
        (0..Bins::COUNT).map(|bin| self.slot.len(bin) * frames_in(bin)).sum()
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
    fn with_own_list<R>(&self, work: impl FnOnce(&FrameList<P>) -> Option<R>) -> Option<R> {
        P::pin();
        let result = match self.lists.get(self.spread.own_slot::<P>()) {
            Some(list) => work(list),
            None if P::CACHE_GUARD == CacheGuard::Shared => self.lists.first().and_then(work),
            None => None,
        };
        P::unpin();
        result
    }

    /// Takes the caller's own list for a refill or a spill, unless the lists are to stay empty.
    fn open<'l>(&self, list: &'l FrameList<P>) -> Option<LockGuard<'l, (), P>> {
        if P::CACHE_GUARD == CacheGuard::Shared && list.slot.is_busy() && self.lists.len() > 1 {
            self.spread.deal_again();
        }
        let lock = list.lock.lock();
        if self.pauses.any() {
            return None;
        }
        list.slot.reopen::<P>();
        Some(lock)
    }

    #[inline(always)]
    pub(super) fn pop_cached(&self, request: Request) -> Option<usize> {
        let bin = bin_for_request(request)?;
        self.with_own_list(|list| list.slot.pop::<P>(bin, 0))
    }

    #[inline(always)]
    pub(super) fn push_cached(&self, range: FrameRange, mobility: Mobility) -> Option<()> {
        let bin = bin_for_range(range, mobility)?;
        self.with_own_list(|list| {
            (list.accepts(range.start) && list.slot.push::<P>(bin, range.start)).then_some(())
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
        self.with_own_list(|list| {
            // The caller may have moved to another node since it chose the pool.
            if !self.pools_of(self.home_node()?).contains(pool)
                || !self.cacheable_pools.contains(pool)
            {
                return None;
            }
            let (_lock, magazine) = (self.open(list)?, list.slot.magazine::<P>(bin)?);
            let mut want = Want::new(request.frames, request.mobility, list.owner.index());
            want.blocks = magazine.wanted().min(batch_of(bin));
            let is_refilled = want.blocks != 0
                && self.pools[pool].take(
                    &want,
                    mixing,
                    &|| !self.turns.is_taken(),
                    &mut |starts| {
                        for start in starts {
                            assert!(magazine.push(start), "a pool gives no more than is wanted");
                        }
                    },
                );
            if is_refilled {
                magazine.reverse();
            }
            let start = magazine.pop(0)?;
            if is_refilled {
                list.accept(self.span_of(start)?);
            }
            Some(start)
        })
    }

    /// Frees what the fast path could not take.
    pub(super) fn spill_or_free(&self, range: FrameRange, mobility: Mobility) {
        let cached = self.with_own_list(|list| {
            let bin = bin_for_range(range, mobility)?;
            // A CPU that only ever frees has had no refill to tell it what to accept.
            if list.accepts_count.load(Relaxed) == 0 {
                let best_pool = self.pools_of(self.home_node()?).next()?;
                list.accept(self.span_of(range.start).filter(|span| span.pool() == best_pool)?);
            }
            let _lock = self.open(Some(list).filter(|list| list.accepts(range.start))?)?;
            let magazine = list.slot.magazine::<P>(bin)?;
            self.free_blocks(magazine.spill(batch_of(bin)), bin);
            magazine.close_up();
            magazine.push(range.start).then_some(())
        });
        if cached.is_none() {
            self.free_to_pool(range.numbers());
        }
    }

    /// Keeps a shard's lock for as long as the blocks are that shard's.
    fn free_blocks(&self, mut starts: Spill<'_>, bin: usize) {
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
        } else if let Some(list) = P::cpu().and_then(|cpu| self.lists.get(cpu.index())) {
            self.empty(list);
        }
    }

    /// Empties a list into the pools, and returns how many frames it held.
    fn empty(&self, list: &FrameList<P>) -> usize {
        let (_lock, mut bin, mut frames) = (list.lock.lock(), 0, 0);
        list.slot.close::<P>(list.owner, |cpu| {
            P::fence_cpu(cpu);
            true
        });
        while let Theft::Batch(starts) = list.slot.steal(&mut bin, u16::MAX.into()) {
            frames += starts.len() * frames_in(bin);
            self.free_blocks(starts, bin);
        }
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
            if !node.is_none_or(is_near) || list.cached_frames() == 0 {
                continue;
            }
            let (frames, victim) = (self.empty(list), list.owner);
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
