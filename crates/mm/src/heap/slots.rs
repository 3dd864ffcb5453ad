//! Every CPU's [slot](crate::cache) in a heap, and with that the fast path.
//!
//! A cached block is a live block to its arena, and is at least as long as its class.

use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};

use super::address::{UNIT_BYTES, pointer};
use super::classes::{Class, Sizes};
use crate::cache::{Entered, Pauses, SHARED_CACHES, Spread};
use crate::{CacheGuard, CpuId, Platform};

pub(super) type Slot = crate::cache::Slot<Sizes>;

/// These CPUs have their slots in the heap's own struct.
pub(super) const FIRST_SLOTS: usize = SHARED_CACHES;
/// The memory for all other CPUs' slots, however it is aligned.
pub(super) const MORE_SLOTS_BYTES: usize = (CpuId::LIMIT - FIRST_SLOTS + 1) * size_of::<Slot>();

#[repr(C)]
pub(super) struct Slots<P> {
    first: [Slot; FIRST_SLOTS],
    /// Where the others are, and how many. They come once, and never go.
    more: AtomicUsize,
    /// Narrow, so that the compiler sees that a platform which names no CPU has no slot.
    more_len: AtomicU16,
    /// Set before the first cache is made.
    has_several_nodes: AtomicBool,
    spread: Spread,
    /// While there are any, no cache is made and no depot is fed.
    pub(super) pauses: Pauses,
    platform: PhantomData<fn() -> P>,
}

impl<P: Platform> Slots<P> {
    const IS_SHARED: bool = matches!(P::CACHE_GUARD, CacheGuard::Shared);

    pub(super) const fn new() -> Self {
        Self {
            first: [const { Slot::new() }; _],
            more: AtomicUsize::new(0),
            more_len: AtomicU16::new(0),
            has_several_nodes: AtomicBool::new(false),
            spread: Spread::new(),
            pauses: Pauses::new(),
            platform: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn get(&self, cpu_index: usize) -> Option<&Slot> {
        if cpu_index < FIRST_SLOTS {
            return Some(&self.first[cpu_index]);
        }
        core::hint::cold_path();
        if Self::IS_SHARED || cpu_index - FIRST_SLOTS >= self.more_len.load(Acquire) as usize {
            return None;
        }
        // SAFETY: `add_more` wrote that many before it gave their number.
        Some(unsafe {
            pointer(self.more.load(Relaxed)).cast::<Slot>().add(cpu_index - FIRST_SLOTS).as_ref()
        })
    }

    /// For a pinned caller. There are no caches in checked mode.
    #[inline(always)]
    pub(super) fn own(&self) -> Option<&Slot> {
        if cfg!(feature = "checked") { None } else { self.get(self.spread.own_slot::<P>()) }
    }

    /// A block from this CPU's cache, if the newest of its class happens to have that alignment.
    #[inline(always)]
    pub(super) fn pop(&self, class: Class, align: usize) -> Option<usize> {
        P::pin();
        let block = match self.own() {
            Some(slot) => slot.pop::<P>(class.index(), (align - 1) & !(UNIT_BYTES - 1)),
            None => None,
        };
        P::unpin();
        block
    }

    /// Returns whether this CPU's cache took the block.
    #[inline(always)]
    pub(super) fn push(&self, class: Class, address: usize) -> bool {
        P::pin();
        let is_pushed = match self.own() {
            Some(slot) => slot.push::<P>(class.index(), address),
            None => false,
        };
        P::unpin();
        is_pushed
    }

    /// A stale answer costs only locality.
    #[inline(always)]
    pub(super) fn has_one_node(&self) -> bool {
        !self.has_several_nodes.load(Relaxed)
    }

    pub(super) fn note_nodes(&self, nodes: usize) {
        if nodes > 1 && self.has_one_node() {
            self.has_several_nodes.store(true, Relaxed);
        }
    }

    /// The number of the calling CPU, or of the cache that it shares.
    #[inline]
    pub(super) fn own_number(&self) -> Option<CpuId> {
        self.spread.own_number::<P>()
    }

    /// How many there are. It needs no lock.
    pub(super) fn len(&self) -> usize {
        FIRST_SLOTS + if Self::IS_SHARED { 0 } else { usize::from(self.more_len.load(Acquire)) }
    }

    // The heap's lock is held in all that follows.

    #[inline]
    pub(super) fn magazine(&self, class: Class) -> Option<Entered<'_>> {
        self.own()?.magazine::<P>(class.index())
    }

    /// Counts a call that `cpu`'s cache did not serve, and gives the count.
    #[inline]
    pub(super) fn count_miss(&self, cpu: CpuId) -> usize {
        // Those without a slot borrow the last one's counter.
        let slot = self.get(cpu.index()).unwrap_or(&self.first[FIRST_SLOTS - 1]);
        if Self::IS_SHARED && slot.is_busy() {
            self.spread.deal_again();
        }
        slot.set_misses(slot.misses().wrapping_add(1));
        slot.misses()
    }

    /// # Safety
    ///
    /// `memory` is writable and the slots' for ever. There are none but the first yet.
    pub(super) unsafe fn add_more(&self, memory: Range<usize>) {
        let first = memory.start.next_multiple_of(align_of::<Slot>());
        let len = ((memory.end - first) / size_of::<Slot>()).min(CpuId::LIMIT - FIRST_SLOTS);
        for index in 0..len {
            // SAFETY: it is aligned, and lies in `memory`.
            unsafe { pointer(first).cast::<Slot>().add(index).write(Slot::new()) };
        }
        self.more.store(first, Relaxed);
        self.more_len.store(len as u16, Release);
    }
}
