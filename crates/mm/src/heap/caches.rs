//! Each CPU's cache of blocks: making it, and refilling and spilling its stacks.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::arenas::{Owner, Want};
use super::classes::{CACHE_BINS, CACHE_SLOTS, Class};
use super::place::Place;
use super::{BuddyAllocatorManager, LEAST_CACHED_HEAP_BYTES, Source, pointer};
use crate::cache::Cache;
use crate::platform::on_this_cpu;
use crate::trace::{Level, emit};
use crate::{CpuId, Lock, NodeId, Platform};

pub(super) type CpuCache<P> = Cache<P, CACHE_BINS, CACHE_SLOTS>;

/// One stack may hold this part of its CPU's share of the heap, within the bounds below.
const STACK_SHARE: usize = 128;
const STACK_BYTES: Range<usize> = 2 << 10..512 << 10;

/// For each CPU, its cache or null.
pub(super) struct Lanes<P>([AtomicPtr<CpuCache<P>>; CpuId::LIMIT]);

impl<P: Platform> Lanes<P> {
    const fn new() -> Self {
        Self([const { AtomicPtr::new(core::ptr::null_mut()) }; _])
    }

    #[inline(always)]
    pub(super) fn get(&self, cpu: CpuId) -> Option<&CpuCache<P>> {
        // SAFETY: a cache is initialised before it is entered here, and is never freed.
        unsafe { self.0[cpu.index()].load(Acquire).as_ref() }
    }

    fn set(&self, cpu: CpuId, cache: Option<&CpuCache<P>>) {
        self.0[cpu.index()]
            .store(cache.map_or(core::ptr::null(), core::ptr::from_ref).cast_mut(), Release);
    }

    #[inline(always)]
    pub(super) fn pop(&self, class: Class) -> Option<usize> {
        on_this_cpu::<P, _>(|cpu| self.get(cpu)?.pop(class.index()))
    }

    #[inline(always)]
    pub(super) fn push(&self, class: Class, address: usize) -> Option<()> {
        on_this_cpu::<P, _>(|cpu| self.get(cpu)?.push(class.index(), address))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &CpuCache<P>> {
        (0..=u8::MAX).filter_map(|cpu| self.get(CpuId::new(cpu)))
    }
}

/// The fast path must test for a CPU without a cache anyway. Hiding the caches from it, when tracing
/// or NUMA needs a say, costs it nothing more.
#[repr(C)]
pub(super) struct Caches<P> {
    pub(super) fast_allocate: Lanes<P>,
    pub(super) fast_free: Lanes<P>,
    pub(super) all: Lanes<P>,
    count: AtomicUsize,
    /// Guards changes to the lanes. Holds the arena bytes that the caches themselves take.
    pub(super) registry: Lock<usize, P>,
}

impl<P: Platform> Caches<P> {
    pub(super) const fn new() -> Self {
        Self {
            fast_allocate: Lanes::new(),
            fast_free: Lanes::new(),
            all: Lanes::new(),
            count: AtomicUsize::new(0),
            registry: Lock::new("cache registry", 0),
        }
    }
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// Makes the calling CPU's cache now, where its first request otherwise would. A cache takes
    /// 36 KiB of the heap and is never freed, so call this before counting on a balance.
    pub fn prepare_cpu(&self) {
        on_this_cpu::<P, _>(|cpu| self.cache_of(cpu).map(drop));
    }

    #[inline]
    fn cache_of(&self, cpu: CpuId) -> Option<&CpuCache<P>> {
        self.caches.all.get(cpu).or_else(|| self.create_cache(cpu))
    }

    #[cold]
    fn create_cache(&self, cpu: CpuId) -> Option<&CpuCache<P>> {
        if !self.may_have_caches() || self.pauses.any() {
            return None;
        }
        let mut cache_bytes = self.caches.registry.lock();
        // An interrupt handler may have got here first.
        if self.caches.all.get(cpu).is_none() {
            let want = Want { bytes: size_of::<CpuCache<P>>(), align: align_of::<CpuCache<P>>() };
            let address = self.nodes().iter().find_map(|&node| self.cut_block(want, node))?;
            *cache_bytes += self.granted_bytes(address)?;
            let place = pointer(address).cast();
            // SAFETY: the block is ours, fits a cache, and is never freed.
            let cache = unsafe {
                CpuCache::new_at(place.as_ptr(), "heap cache", cpu);
                place.as_ref()
            };
            self.caches.all.set(cpu, Some(cache));
            self.caches.count.fetch_add(1, Relaxed);
            self.update_lanes(cache);
            self.trace_cache(cache);
        }
        self.caches.all.get(cpu)
    }

    /// Tells the trace that a cache's block is neither free nor a caller's.
    pub(super) fn trace_cache(&self, cache: &CpuCache<P>) {
        let address = core::ptr::from_ref(cache).addr();
        if self.arenas.traces(Level::Events)
            && let Some(arena) = self.place_of(address).and_then(Place::arena)
            && let Some(size) = self.granted_bytes(address)
        {
            emit::<P>(format_args!("arena keep addr={address:#x} size={size} arena={}", arena.id));
        }
    }

    /// Shows a cache to the fast path, or hides it. The registry must be locked.
    pub(super) fn update_lanes(&self, cache: &CpuCache<P>) {
        let shown = Some(cache)
            .filter(|_| !cfg!(feature = "checked") && !self.arenas.traces(Level::Events));
        self.caches.fast_allocate.set(cache.owner(), shown);
        // With several nodes, a free must first see whether the block has to go home.
        self.caches.fast_free.set(cache.owner(), shown.filter(|_| self.nodes().len() == 1));
    }

    /// A class's slots and how many blocks move at once, or `None` if one block is too much to cache.
    #[inline]
    fn room(&self, class: Class) -> Option<(Range<usize>, usize)> {
        let heap_bytes = self.arenas.owned_bytes().max(LEAST_CACHED_HEAP_BYTES);
        let share = heap_bytes / STACK_SHARE / self.caches.count.load(Relaxed).max(1);
        let slots = class.cache_slots();
        let capacity =
            slots.len().min(share.clamp(STACK_BYTES.start, STACK_BYTES.end) / class.bytes());
        // Arena blocks cost the same one by one, and a batch would take a block's room to grow.
        let batch = if class.uses_slabs() { capacity.div_ceil(2) } else { 1 };
        (capacity != 0).then_some((slots.start..slots.start + capacity, batch))
    }

    /// A block through this CPU's cache, refilled from `home` if need be.
    pub(super) fn refill_and_pop(&self, class: Class, home: NodeId) -> Option<usize> {
        on_this_cpu::<P, _>(|cpu| {
            let cache = self.cache_of(cpu)?;
            let (room, batch) = self.room(class)?;
            let mut owner = cache.lock_as_owner().filter(|_| !self.pauses.any())?;
            owner.pop_or_refill(class.index(), room, batch, |batch| self.fill(class, home, batch))
        })
    }

    /// Puts a block into this CPU's cache, spilling the oldest if need be.
    pub(super) fn spill_and_push(&self, class: Class, address: usize) -> Option<()> {
        if let [home, _, ..] = self.nodes() {
            let Owner::Arena(arena) = self.arenas.owner_of(address)? else { return None };
            if arena.node != *home {
                return None;
            }
            if self.caches.all.push(class, address).is_some() {
                return Some(());
            }
        }
        on_this_cpu::<P, _>(|cpu| {
            let cache = self.cache_of(cpu)?;
            let (room, batch) = self.room(class)?;
            let mut owner = cache.lock_as_owner().filter(|_| !self.pauses.any())?;
            owner.push_or_spill(class.index(), room, batch, address, |oldest| {
                self.send_all_home(oldest)
            });
            Some(())
        })
    }
}
