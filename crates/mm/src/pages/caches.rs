//! Per-CPU caches of free blocks: refilled and spilled in batches, and open to theft.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::classes::{Lengths, batch_of, class_of, frames_in};
use super::pool::{Mixing, Want};
use super::request::Place;
use super::{PageAllocator, PoolSet, Request, Span, Zone};
use crate::bookkeeping::Carver;
use crate::cache::{Batch, Cache, Classes, Pause, Pressure, SHARED_CACHES, Slot, Theft};
use crate::platform::emit;
use crate::{
    CacheGuard, CpuId, FRAME_BYTES, FrameRange, Lock, LockGuard, Mobility, NodeId, Platform,
};

/// A CPU's [cache](crate::cache) of frames. A thief leaves it in place, for its owner to open again.
pub(super) struct FrameCache<P> {
    slot: Slot<Lengths>,
    /// The frames that may be freed into this cache: those as good as its last refill.
    accepts_from: AtomicUsize,
    accepts_count: AtomicUsize,
    /// Guards refill, spill and theft.
    pub(super) lock: Lock<(), P>,
    owner: CpuId,
}

/// Caches are made of these, so that two CPUs share none.
#[repr(align(64))]
struct CacheLine(#[expect(dead_code, reason = "it is only room")] [u8; 64]);

impl<P: Platform> FrameCache<P> {
    #[inline(never)]
    pub(super) fn build_all<'a>(cpus: usize, frames: usize, carver: &mut Carver<'a>) -> &'a [Self] {
        let quota_bytes =
            Pressure::Low { spare_bytes: frames.saturating_mul(FRAME_BYTES) }.quota_bytes(cpus, 0);
        let lines = Cache::<Lengths>::measure(quota_bytes).0.div_ceil(size_of::<CacheLine>());
        carver.build(cpus.min(CpuId::LIMIT), |carver, cpu| {
            let slot = Slot::new();
            if let Some(memory) = carver.reserve::<CacheLine>(lines) {
                // SAFETY: the memory has that size, and is lent for as long as the cache lives.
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
        (0..Lengths::COUNT).map(|class| self.slot.len(class) * frames_in(class)).sum()
    }
}

#[inline(always)]
fn class_for_request(request: Request) -> Option<usize> {
    let is_ordinary =
        request.zone == Zone::Normal && request.node.is_none() && request.place == Place::Anywhere;
    class_of(request.frames, request.mobility).filter(|_| is_ordinary)
}

#[inline(always)]
fn class_for_range(range: FrameRange, mobility: Mobility) -> Option<usize> {
    // The start must be a multiple of the largest power of two that divides the length.
    class_of(range.count, mobility).filter(|_| range.start & !range.count & (range.count - 1) == 0)
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Takes the caller's own cache for a refill or a spill, unless the caches are to stay empty.
    fn open<'l>(&self, cache: &'l FrameCache<P>) -> Option<LockGuard<'l, (), P>> {
        if P::CACHE_GUARD == CacheGuard::Shared && cache.slot.is_busy() && self.caches.len() > 1 {
            self.caches.rehash();
        }
        let lock = cache.lock.lock();
        if self.pauses.any() {
            return None;
        }
        cache.slot.reopen::<P>();
        Some(lock)
    }

    #[inline(always)]
    pub(super) fn pop_cached(&self, request: Request) -> Option<usize> {
        let class = class_for_request(request)?;
        self.caches.own()?.slot.pop::<P>(class, 0)
    }

    #[inline(always)]
    pub(super) fn push_cached(&self, range: FrameRange, mobility: Mobility) -> Option<()> {
        let (class, cache) = (class_for_range(range, mobility)?, self.caches.own()?);
        (cache.accepts(range.start) && cache.slot.push::<P>(class, range.start)).then_some(())
    }

    /// Serves `request` by refilling this CPU's cache from one pool, if both are fit for that.
    pub(super) fn take_through_cache(
        &self,
        request: &Request,
        pool: usize,
        mixing: Mixing,
    ) -> Option<usize> {
        let class = class_for_request(*request).filter(|_| !request.ignores_turn)?;
        let cache = self.caches.own()?;
        // The caller may have moved to another node since it chose the pool.
        if !self.pools_of(self.home_node()?).contains(pool) || !self.cacheable_pools.contains(pool)
        {
            return None;
        }
        let _lock = self.open(&cache)?;
        let magazine = cache.slot.magazine::<P>(class)?;
        let mut want = Want::new(request.frames, request.mobility, cache.owner.index());
        want.blocks = magazine.wanted().min(batch_of(class));
        if want.blocks == 0 {
            return magazine.pop(0);
        }
        self.pools[pool].take(&want, mixing, &|| !self.turns.is_taken(), &mut |starts| {
            for start in starts {
                assert!(magazine.push(start), "a pool gives no more than is wanted");
            }
        });
        magazine.reverse();
        let start = magazine.pop(0)?;
        cache.accept(self.span_of(start)?);
        Some(start)
    }

    /// Frees what the fast path could not take.
    pub(super) fn spill_or_free(&self, range: FrameRange, mobility: Mobility) {
        if self.spill_and_push(range, mobility).is_none() {
            self.free_to_pool(range.numbers());
        }
    }

    fn spill_and_push(&self, range: FrameRange, mobility: Mobility) -> Option<()> {
        let (class, cache) = (class_for_range(range, mobility)?, self.caches.own()?);
        // A CPU that only ever frees has had no refill to tell it what to accept.
        if cache.accepts_count.load(Relaxed) == 0 {
            let best_pool = self.pools_of(self.home_node()?).next()?;
            cache.accept(self.span_of(range.start).filter(|span| span.pool() == best_pool)?);
        }
        let _lock = cache.accepts(range.start).then(|| self.open(&cache))??;
        let magazine = cache.slot.magazine::<P>(class)?;
        self.free_blocks(magazine.spill(batch_of(class)), class);
        magazine.close_up();
        magazine.push(range.start).then_some(())
    }

    /// Keeps a shard's lock for as long as the blocks are that shard's.
    fn free_blocks(&self, mut starts: Batch<'_>, class: usize) {
        let mut next = starts.next();
        while let Some(start) = next {
            let span = self.span_of(start).expect("cached frames are managed");
            // A request for an address may have had frames of two spans.
            if start + frames_in(class) > span.frames.end {
                self.free_to_pool(start..start + frames_in(class));
                next = starts.next();
                continue;
            }
            let (pool, blocks) = (&self.pools[span.pool()], (start, &mut starts));
            next = pool.free_many(span, frames_in(class), blocks, &self.pauses);
        }
    }

    pub(super) fn cached_frames(&self) -> usize {
        self.caches.iter().map(|(_, cache)| cache.cached_frames()).sum()
    }

    /// Without CPU numbers, any cache may be the caller's.
    pub(super) fn empty_own_cache(&self) {
        if P::CACHE_GUARD == CacheGuard::Shared {
            self.caches.iter().take(SHARED_CACHES).for_each(|(_, cache)| _ = self.empty(cache));
        } else if let Some(cache) = P::cpu().and_then(|cpu| self.caches.get(cpu.index())) {
            self.empty(cache);
        }
    }

    /// Empties a cache into the pools, and returns how many frames it held.
    fn empty(&self, cache: &FrameCache<P>) -> usize {
        let (_lock, mut class, mut frames) = (cache.lock.lock(), 0, 0);
        cache.slot.close::<P>(cache.owner, |cpu| {
            P::fence_cpu(cpu);
            true
        });
        while let Theft::Batch(starts) = cache.slot.steal(&mut class, u16::MAX.into()) {
            frames += starts.len() * frames_in(class);
            self.free_blocks(starts, class);
        }
        frames
    }

    /// Empties the caches that hold `node`'s frames, or all caches, because a request is short.
    pub(super) fn steal(&self, node: Option<NodeId>) {
        for (_, cache) in self.caches.iter() {
            let is_near = |node| {
                let from = cache.accepts_from.load(Relaxed);
                let mut spans =
                    self.spans_in(from..from.saturating_add(cache.accepts_count.load(Relaxed)));
                spans.next().is_some_and(|(span, _)| span.node == node)
            };
            // Closing an empty cache would interrupt its CPU for nothing.
            if !node.is_none_or(is_near) || cache.cached_frames() == 0 {
                continue;
            }
            let (frames, victim) = (self.empty(cache), cache.owner);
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
        drop(self.pause_caches());
    }

    /// Until the result drops, the caches hand out nothing, and what was in them is in the pools.
    pub(super) fn pause_caches(&self) -> Pause<'_> {
        let pause = self.pauses.begin();
        for (_, cache) in self.caches.iter() {
            self.empty(cache);
        }
        self.merge_spares(self.populated_pools());
        pause
    }
}
