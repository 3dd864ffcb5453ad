//! The per-CPU caches: the fast path, and making, refilling, spilling and flushing them.
//!
//! A cached block is a live block to its arena, and has just the size of its class. Only a direct
//! mapping that was asked for with a small size can be longer.

mod budget;
mod cache;
mod seat;
mod shelf;

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU16, AtomicUsize};

pub(super) use budget::{Budget, Room};
pub(super) use shelf::SLACK_SHARE;

use super::batch::{Move, Refill, Spill, slot_of};
use super::classes::{Class, MAX_CLASS_BYTES, MAX_EXACT_BYTES};
use super::pointer;
use crate::cache::Pauses;
use crate::spread::{SHARED_CACHES, Spread};
use crate::{CacheGuard, CpuId, Platform};
use budget::Parts;
use cache::{Cache, SHELF_PLACE, place_of};
use seat::{Gate, Owner, Seat};
use shelf::Shelf;

/// These CPUs have their seats in the heap's own struct.
const FIRST_SEATS: usize = SHARED_CACHES;
pub(super) const SEAT_BYTES: usize = size_of::<Seat>();
/// The memory that seats all other CPUs, however it is aligned.
pub(super) const MORE_SEATS_BYTES: usize = (CpuId::LIMIT - FIRST_SEATS + 1) * SEAT_BYTES;
/// A CPU makes a cache after this many calls without one, so one that seldom calls costs nothing.
const MISSES_FOR_A_CACHE: u8 = 32;
/// A CPU asks whether its cache is outdated once in this many slow calls.
const MISSES_FOR_A_REVIEW: u8 = 8;
/// A thread that builds one structure and then goes idle should not come to keep much of it.
const PLEAS_FOR_LARGER_BATCHES: u16 = 128;
/// When a stack has asked in vain for more depth this often, the credit may have gone to classes that are
/// no longer asked for.
const PLEAS_FOR_A_NEW_CACHE: u16 = 1024;
/// A build for size does without.
pub(super) const HAS_SHELVES: bool = !cfg!(optimised_for_size);
const LAST_CLASS_BYTE: u16 = (MAX_CLASS_BYTES - 1) as u16;

#[repr(C)]
pub(super) struct Caches<P> {
    first_seats: [Seat; FIRST_SEATS],
    /// Where the other seats are, and how many. They come once, and never go.
    more_seats: AtomicUsize,
    /// Narrow, so that the compiler sees that a platform which names no CPU has no seat.
    more_seats_len: AtomicU16,
    /// That of the largest class, or 0 while any live block is shorter than the class of its layout.
    trusted_last_byte: AtomicU16,
    spread: Spread,
    /// While there are any, no cache is made.
    pub(super) pauses: Pauses,
    platform: PhantomData<fn() -> P>,
}

/// What is to be done once the lock has gone.
pub(super) enum Chore {
    Make(CpuId),
    Flush(CpuId),
    FlushAll,
}

/// A cache that is yet to be made.
pub(super) struct Plan {
    cpu: CpuId,
    allowance_bytes: usize,
    parts: Parts,
    room: Room,
}

impl Plan {
    pub(super) fn block_bytes(&self) -> usize {
        Cache::bytes_for(self.parts)
    }

    pub(super) fn add_credit(&mut self, budget: &Budget) {
        self.parts = budget.parts_with_credit(self.room, self.allowance_bytes);
    }
}

impl<P: Platform> Caches<P> {
    pub(super) const fn new() -> Self {
        Self {
            first_seats: [const { Seat::new() }; _],
            more_seats: AtomicUsize::new(0),
            more_seats_len: AtomicU16::new(0),
            trusted_last_byte: AtomicU16::new(LAST_CLASS_BYTE),
            spread: Spread::new(),
            pauses: Pauses::new(),
            platform: PhantomData,
        }
    }

    #[inline(always)]
    fn seat(&self, cpu: CpuId) -> Option<&Seat> {
        if P::CACHE_GUARD == CacheGuard::Shared {
            return Some(&self.first_seats[cpu.index() % FIRST_SEATS]);
        }
        self.seat_at(cpu.index())
    }

    #[inline(always)]
    fn seat_at(&self, cpu_index: usize) -> Option<&Seat> {
        let Some(index) = cpu_index.checked_sub(FIRST_SEATS) else {
            return self.first_seats.get(cpu_index);
        };
        core::hint::cold_path();
        if index >= self.more_seats_len.load(Acquire).into() {
            return None;
        }
        // SAFETY: `add_seats` wrote that many before it gave their number.
        Some(unsafe { pointer(self.more_seats.load(Relaxed)).cast::<Seat>().add(index).as_ref() })
    }

    #[inline(always)]
    fn enter<R>(
        &self,
        gate: Gate,
        place: usize,
        work: impl FnOnce(Cache) -> Option<R>,
    ) -> Option<R> {
        if cfg!(feature = "checked") {
            return None;
        }
        P::pin();
        let result = match self.own_seat() {
            Some(seat) => seat.enter::<P, _>(gate, place, work),
            None => None,
        };
        P::unpin();
        result
    }

    /// For a pinned caller.
    #[inline(always)]
    fn own_seat(&self) -> Option<&Seat> {
        if P::CACHE_GUARD == CacheGuard::Shared {
            return self.first_seats.get(self.spread.index());
        }
        if let Some(address) = P::kept_seat() {
            // SAFETY: the platform gives a seat of this heap, or null.
            return unsafe { core::ptr::with_exposed_provenance::<Seat>(address).as_ref() };
        }
        self.seat_at(P::cpu_index())
    }

    pub(super) fn pop(&self, layout: Layout) -> Option<NonNull<u8>> {
        let class = Class::holding(layout.size())?;
        self.enter(Gate::Any, place_of(class), |cache| cache.pop(class, layout.align()))
    }

    /// Caches a block of which only the layout is known.
    pub(super) fn push_by_layout(&self, address: usize, layout: Layout) -> Option<()> {
        if !self.fills_its_class(layout.size()) {
            return None;
        }
        self.push(address, Class::holding(layout.size())?, false)
    }

    /// Notes the span of an arena on this CPU's node.
    pub(super) fn set_home(&self, span: Range<usize>) {
        self.on_this_cpu(|cpu| self.seat(cpu).map(|seat| seat.set_home(span)));
    }

    /// Caches a block, which with `is_local` is known to be on this CPU's node.
    #[inline(always)]
    pub(super) fn push(&self, address: usize, class: Class, is_local: bool) -> Option<()> {
        let gate = if is_local { Gate::Any } else { Gate::BlindFree(address) };
        self.enter(gate, place_of(class), |cache| cache.push(class, address))
    }

    /// Takes a block from this CPU's shelf.
    #[inline]
    pub(super) fn take_from_shelf(&self, bytes: usize, align: usize) -> Option<usize> {
        self.enter(Gate::Any, SHELF_PLACE, |cache| cache.shelf()?.take(bytes, align))
    }

    /// Offers the shelf a block, which with `is_local` is known to be on this CPU's node. Gives the blocks
    /// that are to be freed instead, or `None` if there is no shelf.
    #[inline]
    pub(super) fn put_on_shelf(
        &self,
        address: usize,
        bytes: usize,
        is_local: bool,
    ) -> Option<[Option<usize>; 2]> {
        let gate = if is_local { Gate::Any } else { Gate::BlindFree(address) };
        self.enter(gate, SHELF_PLACE, |cache| Some(cache.shelf()?.put(address, bytes)))
    }

    pub(super) fn note_large_growth(&self) -> Option<usize> {
        self.enter(Gate::Any, SHELF_PLACE, |cache| cache.shelf()?.note_growth())
    }

    /// Runs `work` pinned, with the number of the calling CPU or of the cache that it shares.
    #[inline(always)]
    pub(super) fn on_this_cpu<R>(&self, work: impl FnOnce(CpuId) -> Option<R>) -> Option<R> {
        self.spread.on_this_cpu::<P, _>(work)
    }

    /// Whether a live block that was asked for with `size` is sure to have the size of that class.
    #[inline(always)]
    pub(super) fn fills_its_class(&self, size: usize) -> bool {
        // This has no branch of its own, and the compiler drops it for a small, constant size.
        size.wrapping_sub(1)
            <= usize::from(self.trusted_last_byte.load(Relaxed)) | (MAX_EXACT_BYTES - 1)
    }

    // The heap's lock is held in all that follows.

    /// Must be told before the first odd block reaches its owner.
    pub(super) fn note_odd_blocks(&self, are_any: bool) {
        // A store would take the line from every CPU that reads it.
        let last_byte = if are_any { 0 } else { LAST_CLASS_BYTE };
        if self.trusted_last_byte.load(Relaxed) != last_byte {
            self.trusted_last_byte.store(last_byte, Relaxed);
        }
    }

    /// Pops a block, after letting `supply` refill the stack if it is empty.
    pub(super) fn refill_and_pop(
        &self,
        class: Class,
        align: usize,
        supply: impl FnOnce(&mut Refill<'_>),
    ) -> Option<usize> {
        self.enter(Gate::Any, place_of(class), |cache| {
            cache.refill(class, supply);
            Some(cache.pop(class, align)?.addr().get())
        })
    }

    /// Doubles a stack that has proved too shallow, if its cache has the credit.
    pub(super) fn deepen_if_shallow(&self, class: Class, before: Move) -> Option<()> {
        self.on_this_cpu(|cpu| {
            let seat = self.own_seat()?;
            seat.enter::<P, _>(Gate::Any, place_of(class), |cache| {
                let has_swung = before == Move::Refill && cache.take_swing(class);
                let more = cache.wanted_slots(class, before, has_swung)?;
                let pleas = cache.count_plea(class);
                if !has_swung && pleas < PLEAS_FOR_LARGER_BATCHES {
                    return None;
                }
                let deepened =
                    seat.spend(more * class.bytes(), || cache.deepen(class, more as u32));
                if deepened.is_none() && pleas >= PLEAS_FOR_A_NEW_CACHE {
                    seat.close::<P>(cpu);
                } else if deepened.is_some() && has_swung {
                    seat.note_swing();
                }
                deepened
            })
        })
    }

    /// Pushes a block, after offering `take` a batch if the stack is full.
    pub(super) fn spill_and_push(
        &self,
        class: Class,
        address: usize,
        take: impl FnOnce(&mut Spill<'_>),
    ) -> Option<()> {
        self.enter(Gate::Any, place_of(class), |cache| {
            cache.spill(class, take);
            cache.push(class, address)
        })
    }

    /// Counts a slow call, and says what the caches need.
    pub(super) fn review(&self, budget: &mut Budget, room: Room) -> Option<Chore> {
        if budget.is_overspent(room) {
            return Some(Chore::FlushAll);
        }
        self.on_this_cpu(|cpu| {
            let own = self.seat(cpu);
            if let Some(seat) = own {
                P::keep_seat(core::ptr::from_ref(seat).expose_provenance());
            }
            // Those without a seat borrow the last one's counter.
            let seat = own.unwrap_or(&self.first_seats[FIRST_SEATS - 1]);
            if P::CACHE_GUARD == CacheGuard::Shared && seat.is_busy() {
                let is_first_meeting = self.spread.is_undealt();
                self.spread.deal_again();
                // The cache that all shared is likely left behind, with the largest allowance.
                if HAS_SHELVES && is_first_meeting {
                    budget.users -= usize::from(seat.enrol(false));
                    return Some(Chore::Flush(cpu));
                }
            }
            let misses = seat.count_miss();
            if own.is_none() || !seat.is_open() {
                return misses.is_multiple_of(MISSES_FOR_A_CACHE).then_some(Chore::Make(cpu));
            }
            let is_due = misses.is_multiple_of(MISSES_FOR_A_REVIEW);
            (is_due && budget.is_outdated(room, seat.allowance_bytes()))
                .then_some(Chore::Flush(cpu))
        })
    }

    pub(super) fn lacks_seats_for(&self, cpu: CpuId) -> bool {
        P::CACHE_GUARD != CacheGuard::Shared
            && cpu.index() >= FIRST_SEATS
            && self.more_seats_len.load(Relaxed) == 0
    }

    /// # Safety
    ///
    /// `memory` is writable and the seats' for ever. There are none but the first yet.
    pub(super) unsafe fn add_seats(&self, memory: Range<usize>) {
        let first = memory.start.next_multiple_of(align_of::<Seat>());
        let len = ((memory.end - first) / SEAT_BYTES).min(CpuId::LIMIT - FIRST_SEATS);
        for index in 0..len {
            // SAFETY: it is aligned, and lies in `memory`.
            unsafe { pointer(first).cast::<Seat>().add(index).write(Seat::new()) };
        }
        self.more_seats.store(first, Relaxed);
        self.more_seats_len.store(len as u16, Release);
    }

    /// Gives `cpu` a share in the budget, and a plan if there is room for its cache now.
    pub(super) fn plan(&self, budget: &mut Budget, room: Room, cpu: CpuId) -> Option<Plan> {
        let seat = self.seat(cpu)?;
        budget.users += usize::from(!seat.enrol(true));
        let allowance_bytes = budget.offer(room);
        let is_unwanted = cfg!(feature = "checked") || self.pauses.any() || seat.cache().is_some();
        if is_unwanted || allowance_bytes == 0 {
            return None;
        }
        Some(Plan { cpu, allowance_bytes, parts: Parts::without_credit(allowance_bytes), room })
    }

    /// Makes the planned cache in `block`.
    ///
    /// # Safety
    ///
    /// `block` is a live block of the planned size, which the caller gives up. The lock has been held
    /// since the plan was made.
    pub(super) unsafe fn install(
        &self,
        budget: &mut Budget,
        plan: Plan,
        block: usize,
        has_one_node: bool,
    ) -> Option<()> {
        budget.grant(plan.room, plan.allowance_bytes);
        // SAFETY: passed on from the caller.
        let cache = unsafe { Cache::create(block, plan.parts) };
        if HAS_SHELVES && let Some(shelf) = cache.shelf() {
            shelf.open(plan.parts.shelf_bytes, plan.room.allows_slack());
        }
        self.seat(plan.cpu)?.open(
            cache,
            plan.allowance_bytes,
            plan.parts.credit_bytes,
            has_one_node,
        );
        Some(())
    }

    /// Every CPU that has a seat. It needs no lock.
    pub(super) fn cpus(&self) -> impl Iterator<Item = CpuId> {
        let is_shared = P::CACHE_GUARD == CacheGuard::Shared;
        let seats = if is_shared {
            FIRST_SEATS
        } else {
            FIRST_SEATS + usize::from(self.more_seats_len.load(Acquire))
        };
        (0..seats).map(|index| CpuId::new(index as u8))
    }

    /// Where `cpu`'s cache is, open or closed. Without the lock, that may just have changed.
    pub(super) fn cache_address(&self, cpu: CpuId) -> Option<usize> {
        Some(self.seat(cpu)?.cache()?.address())
    }

    pub(super) fn is_open(&self, cpu: CpuId) -> bool {
        self.seat(cpu).is_some_and(Seat::is_open)
    }

    pub(super) fn is_fitted_to_swings(&self, cpu: CpuId) -> bool {
        self.seat(cpu).is_some_and(|seat| seat.is_open() && seat.has_swung())
    }

    /// One step of taking `cpu`'s cache away: offers `take` the blocks of one stack, and in
    /// the end the cache's own. Returns whether there is more to do.
    pub(super) fn flush_step(
        &self,
        budget: &mut Budget,
        cpu: CpuId,
        take: impl FnOnce(&mut Spill<'_>),
    ) -> bool {
        let Some(seat) = self.seat(cpu) else { return false };
        let Some(cache) = seat.cache() else { return false };
        if !seat.close::<P>(cpu) {
            return false;
        }
        let owner = seat.owner();
        for class in Class::all() {
            let spared = usize::from(owner == Owner::Busy(place_of(class)));
            if cache.len(class) > spared {
                cache.drain(class, spared, take);
                return true;
            }
        }
        if HAS_SHELVES && let Some(block) = cache.shelf().and_then(Shelf::steal) {
            take(&mut Spill(&[slot_of(block)]));
            return true;
        }
        if owner == Owner::Gone {
            budget.revoke(seat.allowance_bytes());
            seat.forget_cache();
            take(&mut Spill(&[slot_of(cache.address())]));
        }
        false
    }

    /// Takes `cpu` out of the budget. Nobody is using its seat.
    pub(super) fn forget(&self, budget: &mut Budget, cpu: CpuId) {
        if let Some(seat) = self.seat(cpu) {
            seat.forget_owner();
            budget.users -= usize::from(seat.enrol(false));
        }
    }

    pub(super) fn cached_blocks(&self, class: Class) -> usize {
        self.cpus().filter_map(|cpu| Some(self.seat(cpu)?.cache()?.len(class))).sum()
    }
}

#[cfg(all(test, not(feature = "checked")))]
mod tests {
    extern crate std;

    use super::*;
    use crate::Portable;

    #[test]
    fn the_cache_that_all_shared_goes_when_two_first_meet_in_it() {
        let (caches, mut budget, cpu) = (Caches::<Portable>::new(), Budget::new(), CpuId::new(0));
        let room =
            Room { owned_bytes: 64 << 20, used_bytes: 0, is_attached: false, can_grow: false };
        let plan = caches.plan(&mut budget, room, cpu).unwrap();
        let mut block = std::vec![0u128; plan.block_bytes() / 16 + 1];
        let address = block.as_mut_ptr().expose_provenance().next_multiple_of(16);
        // SAFETY: it has the planned size, and outlives every use.
        unsafe { caches.install(&mut budget, plan, address, true) }.unwrap();
        assert!(caches.review(&mut budget, room).is_none());

        let chore = caches.enter(Gate::Any, 0, |_| caches.review(&mut budget, room));
        assert!(matches!(chore, Some(Chore::Flush(left)) if left == cpu));
        assert!(budget.users == 0 && !caches.spread.is_undealt());
    }
}
