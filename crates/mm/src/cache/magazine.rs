//! A cache: a header for each class's magazine, and then their items.
//!
//! ```text
//!   | header | header | ... | a  b  c  .  . | d  .  .  . | ...
//!                             ^ floor  ^ top  ^ limit
//! ```
//!
//! Nothing is written into an item, so it may be a frame that is not mapped.

use core::cell::Cell;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicPtr, AtomicUsize};

/// `loom` needs so few items that it reaches a refill and a spill, and must see each atomic made.
pub(crate) const IS_MODEL: bool = cfg!(all(loom, feature = "loom"));

/// Fewer than there are classes, since few magazines are ever full at once.
const QUOTA_PARTS: usize = 16;
const MOST_ITEMS: usize = 256;
/// Beyond a few items, a magazine holds no more than this.
const MOST_BYTES: usize = 1 << 20;
const FEW_ITEMS: usize = 8;

type Item = AtomicUsize;
const ITEM_BYTES: usize = size_of::<Item>();

/// The first half of the rule that sizes all magazines: CPUs have equal shares in half of what is spare.
pub(crate) fn quota_bytes(spare_bytes: usize, cpus: usize) -> usize {
    spare_bytes / 2 / cpus.max(1)
}

/// The second half: each magazine holds an equal part of the quota, up to a limit.
pub(crate) fn depth(quota_bytes: usize, item_bytes: usize) -> usize {
    let most = (MOST_BYTES / item_bytes).clamp(FEW_ITEMS, MOST_ITEMS);
    most.min(quota_bytes / QUOTA_PARTS / item_bytes)
}

/// The kinds of item that a cache has magazines for, numbered from 0.
pub(crate) trait Classes {
    const COUNT: usize;

    fn bytes(class: usize) -> usize;

    fn depth(class: usize, quota_bytes: usize) -> usize {
        depth(quota_bytes, Self::bytes(class))
    }
}

#[repr(C, align(16))]
pub(crate) struct Magazine {
    /// A pointer, since each call waits for the last one's, and an index would add to that wait.
    top: AtomicPtr<Item>,
    /// The low bits of `top` when it is empty, and when it is full.
    floor: u16,
    limit: u16,
    /// How many of the oldest items thieves have taken. The allocator's lock guards it.
    stolen: Cell<u16>,
}

impl Magazine {
    /// The newest item, if there is one and it has none of the bits of `unwanted`.
    #[inline]
    pub(crate) fn pop(&self, unwanted: usize) -> Option<usize> {
        self.announce_and_pop(unwanted, |_| {})
    }

    /// The same, but `announce` first gets the top that is about to move.
    #[inline(always)]
    pub(super) fn announce_and_pop(
        &self,
        unwanted: usize,
        announce: impl FnOnce(usize),
    ) -> Option<usize> {
        let top = self.top.load(Relaxed);
        if top as usize as u16 == self.floor {
            core::hint::cold_path();
            return None;
        }
        // SAFETY: above the floor, an item lies below the top.
        let (newest, item) = unsafe { (top.sub(1), (*top.sub(1)).load(Relaxed)) };
        if item & unwanted != 0 {
            core::hint::cold_path();
            return None;
        }
        announce(top as usize);
        self.top.store(newest, Release);
        Some(item)
    }

    /// Returns whether there was room.
    #[inline(always)]
    pub(crate) fn push(&self, item: usize) -> bool {
        let top = self.top.load(Relaxed);
        if top as usize as u16 == self.limit {
            core::hint::cold_path();
            return false;
        }
        // SAFETY: short of the limit, the top is a place of this magazine.
        unsafe {
            (*top).store(item, Relaxed);
            self.top.store(top.add(1), Release);
        }
        true
    }

    pub(crate) fn depth(&self) -> usize {
        usize::from(self.limit.wrapping_sub(self.floor)) / ITEM_BYTES
    }

    /// All its places, and how many of them lie below the top.
    fn places(&self) -> (&[Item], usize) {
        let top = self.top.load(Acquire);
        let height = usize::from((top.addr() as u16).wrapping_sub(self.floor)) / ITEM_BYTES;
        // SAFETY: `Cache::create` gave it that many, from the floor up.
        (unsafe { core::slice::from_raw_parts(top.sub(height), self.depth()) }, height)
    }

    /// Exact for the owner; a recent value for anyone else.
    pub(crate) fn len(&self) -> usize {
        if self.floor == self.limit { 0 } else { self.places().1 - usize::from(self.stolen.get()) }
    }

    // The allocator's lock is held in all that follows.

    /// If it is empty, lets `supply` add up to `most` items. They come out in the order they went in.
    #[inline]
    pub(crate) fn refill(&self, most: usize, supply: impl FnOnce(&mut Refill<'_>)) {
        let (places, height) = self.places();
        if height == 0 {
            let end = most.min(places.len().div_ceil(2));
            let mut batch = Refill(&places[..end]);
            supply(&mut batch);
            self.keep(places, batch.0.len(), end);
        }
    }

    /// If it is full, hands `take` up to `most` of the oldest items, which are the coldest.
    #[inline]
    pub(crate) fn spill(&self, most: usize, take: impl FnOnce(Spill<'_>)) {
        let (places, height) = self.places();
        if height == places.len() && height != 0 {
            let count = most.min(height.div_ceil(2));
            take(Spill(&places[..count]));
            self.keep(places, count, height);
        }
    }

    /// Takes up to `most` of the oldest items, but not the one below a top that `is_claimed`. Only for a
    /// closed cache.
    pub(super) fn steal(&self, most: usize, is_claimed: impl FnOnce(usize) -> bool) -> Spill<'_> {
        let (places, height) = self.places();
        // If there is no claim, the owner may have moved the top since.
        let height = match is_claimed(places.as_ptr().wrapping_add(height).addr()) {
            true => height.saturating_sub(1),
            false => self.places().1,
        };
        let first = usize::from(self.stolen.get());
        let end = height.clamp(first, first + most);
        self.stolen.set(end as u16);
        Spill(&places[first..end])
    }

    /// Closes up after a theft, so that the owner can use it again.
    pub(super) fn forget_stolen(&self) {
        if self.stolen.get() != 0 {
            let (places, height) = self.places();
            self.keep(places, self.stolen.take().into(), height);
        }
    }

    /// Keeps only the items from `first` up to `end`.
    fn keep(&self, places: &[Item], first: usize, end: usize) {
        let mut from = first;
        while first != 0 && from < end {
            places[from - first].store(places[from].load(Relaxed), Relaxed);
            from += 1;
        }
        self.top.store(places.as_ptr().wrapping_add(end - first).cast_mut(), Release);
    }
}

/// The places that a refill has yet to fill.
pub(crate) struct Refill<'a>(&'a [Item]);

impl Refill<'_> {
    #[inline]
    pub(crate) fn wanted(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, item: usize) {
        let [rest @ .., place] = self.0 else { panic!("a refill gives no more than is wanted") };
        place.store(item, Relaxed);
        self.0 = rest;
    }
}

/// Items on their way out of a magazine, oldest first.
pub(crate) struct Spill<'a>(&'a [Item]);

impl Spill<'_> {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

impl Iterator for Spill<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let [first, rest @ ..] = self.0 else { return None };
        self.0 = rest;
        Some(first.load(Relaxed))
    }
}

/// A handle to a cache. Its [slot](super::Slot) says who may use it.
pub(crate) struct Cache<C>(NonNull<Magazine>, PhantomData<C>);

impl<C: Classes> Cache<C> {
    /// The bytes that a cache with this quota takes itself, and the most that its items can have.
    pub(crate) fn measure(quota_bytes: usize) -> (usize, usize) {
        let (mut own_bytes, mut item_bytes) = (C::COUNT * size_of::<Magazine>(), 0);
        for class in 0..C::COUNT {
            let depth = C::depth(class, quota_bytes);
            own_bytes += depth * ITEM_BYTES;
            item_bytes += depth * C::bytes(class);
        }
        (own_bytes, item_bytes)
    }

    /// Makes an empty cache.
    ///
    /// # Safety
    ///
    /// `memory` is aligned to 16 bytes, has the measured size, and is the cache's until the last use of a handle.
    pub(crate) unsafe fn create(memory: NonNull<MaybeUninit<u8>>, quota_bytes: usize) -> Self {
        let headers = memory.cast::<Magazine>();
        // SAFETY: `measure` counted each header and place.
        unsafe {
            let mut floor = headers.add(C::COUNT).cast::<Item>().as_ptr();
            for class in 0..C::COUNT {
                let (top, depth) = (AtomicPtr::new(floor), C::depth(class, quota_bytes));
                for place in 0..depth * usize::from(IS_MODEL) {
                    floor.add(place).write(Item::new(0));
                }
                let (low, limit) = (floor.addr() as u16, floor.add(depth).addr() as u16);
                headers.add(class).write(Magazine { top, floor: low, limit, stolen: Cell::new(0) });
                floor = floor.add(depth);
            }
        }
        Self(headers, PhantomData)
    }

    /// # Safety
    ///
    /// `address` is that of a cache which stays while the handle is used.
    #[inline(always)]
    pub(super) unsafe fn at(address: usize) -> Self {
        let headers = core::ptr::with_exposed_provenance_mut(address);
        // SAFETY: no cache lies at 0.
        Self(unsafe { NonNull::new_unchecked(headers) }, PhantomData)
    }

    pub(crate) fn address(&self) -> usize {
        self.0.expose_provenance().get()
    }

    #[inline(always)]
    pub(crate) fn magazine(&self, class: usize) -> &Magazine {
        assert!(class < C::COUNT);
        // SAFETY: `create` wrote one for every class.
        unsafe { self.0.add(class).as_ref() }
    }
}
