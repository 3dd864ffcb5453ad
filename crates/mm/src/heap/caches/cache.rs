//! One CPU's cache: for each class, a stack of free blocks. It is itself a block of the heap.
//!
//! ```text
//!   | a header for each class | shelf | spare slots | 0 | a  b  c  .  . | 0 | d  .  .  . | ... |
//!                                                        ^ floor  ^ top  ^ limit
//! ```
//!
//! The slot below each stack is null, which is how a pop finds that it is empty.
//! A stack is deepened by sliding it, and those before it, down into the spare slots.
//! Nothing is written into a cached block, so blocks pass between CPUs without their cache lines.

use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;

use super::HAS_SHELVES;
use super::budget::{MOST_SLOT_BYTES, Parts};
use super::shelf::Shelf;
use crate::heap::arenas::LEAST_LONE_BYTES;
use crate::heap::batch::{Move, Refill, Slot, Spill, slot_of};
use crate::heap::classes::{CLASSES, Class, rounded};
use crate::heap::depot::TRAY_BLOCKS;
use crate::heap::{UNIT_BYTES, pointer};
use crate::sync::AtomicPtr;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

const SLOT_BYTES: usize = size_of::<Slot>();
/// Each class in turn, from the smallest, may have this part of what is left of the allowance.
const CLASS_SHARE: usize = 32;
/// No stack is made deeper than this.
const MOST_FIRST_DEPTH: u32 = 256;
const MOST_DEPTH: usize = 2048;
/// What one deepened stack may hold.
const MOST_DEEP_BYTES: usize = 512 << 10;
const MOST_BATCH_BLOCKS: usize = 4 * TRAY_BLOCKS;
/// With batches of this size, the lock costs little beside the blocks.
const AMPLE_BATCH_BYTES: usize = 16 << 10;

#[repr(C, align(16))]
struct Stack {
    /// A pointer, since each call waits for the last one's, and an index would add to that wait.
    top: AtomicPtr<Slot>,
    /// The [`low_bits`] of a full stack's top. Only the owner moves it, with the heap's lock.
    limit: Cell<u16>,
    /// A slot's number. The heap's lock guards it. Only the owner moves it, until no pop can begin any more.
    floor: Cell<u16>,
    /// How often it has asked for more depth since it last got any.
    pleas: Cell<u16>,
    /// Whether a push has found it full since its last refill.
    has_spilled: Cell<bool>,
    /// The same in every stack.
    has_shelf: bool,
}

/// How far into a cache the header of a class lies. A seat's state names a stack by this, since a fast
/// path has it at hand.
#[inline(always)]
pub(super) fn place_of(class: Class) -> usize {
    class.index() * size_of::<Stack>()
}

/// Likewise for the shelf.
pub(super) const SHELF_PLACE: usize = size_of::<[Stack; CLASSES]>();

/// They tell the slots of one stack apart, and keep its header small.
#[inline(always)]
fn low_bits(slot: *mut Slot) -> u16 {
    const { assert!(MOST_DEPTH * SLOT_BYTES <= u16::MAX as usize) };
    slot.addr() as u16
}

/// Slots are numbered from the start of the cache, as if the headers and the shelf were slots too.
const fn first_slot(has_shelf: bool) -> u32 {
    let shelf_bytes = if HAS_SHELVES && has_shelf { size_of::<Shelf>() } else { 0 };
    (SHELF_PLACE + shelf_bytes).div_ceil(SLOT_BYTES) as u32
}

/// In a new cache, the stacks follow the spare slots.
fn first_stack_slot(parts: Parts) -> u32 {
    first_slot(parts.shelf_bytes != 0) + (parts.slot_bytes / SLOT_BYTES) as u32
}

const MOST_SLOTS: usize = first_slot(true) as usize
    + MOST_SLOT_BYTES / SLOT_BYTES
    + CLASSES * (1 + MOST_FIRST_DEPTH as usize);
const _: () = assert!(MOST_SLOTS <= u16::MAX as usize);

/// A handle to a cache. Its [seat](super::seat::Seat) says who may use it.
#[derive(Clone, Copy)]
pub(super) struct Cache(NonNull<[Stack; CLASSES]>);

/// How deep each class's stack is, so that the cache and all that it can hold fit an allowance.
struct Depths {
    left_bytes: usize,
}

impl Depths {
    fn within(allowance_bytes: usize) -> Self {
        let own_bytes = size_of::<[Stack; CLASSES]>() + CLASSES * SLOT_BYTES;
        Self { left_bytes: allowance_bytes.saturating_sub(own_bytes + own_bytes / 8) }
    }

    fn next(&mut self, class: Class) -> usize {
        let most = match class.bytes() {
            // One class, with few enough for a model to reach a spill.
            bytes if cfg!(all(loom, feature = "loom")) => 2 * usize::from(bytes == 64),
            ..=128 => MOST_FIRST_DEPTH as usize,
            129..=512 => 128,
            _ => 32,
        };
        // A slot counts twice, which pays for rounding the cache up to a class.
        let each_bytes = class.bytes() + 2 * SLOT_BYTES;
        let share_bytes = self.left_bytes / CLASS_SHARE.min(CLASSES - class.index());
        // One block is enough for a size that is freed and then asked for again.
        let least = usize::from(each_bytes <= self.left_bytes / 8);
        let depth = most.min(least.max(share_bytes / each_bytes));
        self.left_bytes -= depth * each_bytes;
        depth
    }
}

impl Cache {
    /// The size of the block for a cache.
    pub(super) fn bytes_for(parts: Parts) -> usize {
        let mut depths = Depths::within(parts.stack_bytes);
        let mut slots = first_stack_slot(parts) as usize + CLASSES;
        for class in Class::all() {
            slots += depths.next(class);
        }
        rounded(slots * SLOT_BYTES)
    }

    /// # Safety
    ///
    /// `block` has the size that `bytes_for` gives, and is the cache's until the last use of a handle.
    pub(super) unsafe fn create(block: usize, parts: Parts) -> Self {
        let has_shelf = parts.shelf_bytes != 0;
        let (cache, mut depths) = (Self(pointer(block).cast()), Depths::within(parts.stack_bytes));
        let mut limit = first_stack_slot(parts);
        for class in Class::all() {
            let (below, floor) = (limit, limit + 1);
            limit = floor + depths.next(class) as u32;
            let stack = Stack {
                top: AtomicPtr::new(cache.slot_at(floor)),
                limit: Cell::new(low_bits(cache.slot_at(limit))),
                floor: Cell::new(floor as u16),
                pleas: Cell::new(0),
                has_spilled: Cell::new(false),
                has_shelf,
            };
            // The other slots are written before they are read, but `loom` must see each one made.
            let end = if cfg!(all(loom, feature = "loom")) { limit } else { floor };
            // SAFETY: `bytes_for` counted this stack and its slots.
            unsafe {
                cache.0.byte_add(place_of(class)).cast().write(stack);
                for slot in below..end {
                    cache.slot_at(slot).write(slot_of(0));
                }
            }
        }
        if HAS_SHELVES && has_shelf {
            // SAFETY: `bytes_for` counted it, it needs no more alignment than a header, and zeros are valid.
            unsafe { cache.0.byte_add(SHELF_PLACE).cast::<Shelf>().write_bytes(0, 1) };
        }
        cache
    }

    #[inline(always)]
    pub(super) fn shelf(&self) -> Option<&Shelf> {
        // SAFETY: `create` wrote it after the headers.
        self.stack(Class::LAST)
            .has_shelf
            .then(|| unsafe { self.0.byte_add(SHELF_PLACE).cast().as_ref() })
    }

    /// # Safety
    ///
    /// `block` is the [`address`](Self::address) of a cache that stays while the handle is used.
    #[inline(always)]
    pub(super) unsafe fn at(block: usize) -> Self {
        Self(pointer(block).cast())
    }

    pub(super) fn address(self) -> usize {
        self.0.addr().get()
    }

    #[inline(always)]
    fn stack(&self, class: Class) -> &Stack {
        // SAFETY: `create` wrote a stack for every class.
        unsafe { self.0.byte_add(place_of(class)).cast().as_ref() }
    }

    #[inline(always)]
    fn slot_at(self, index: u32) -> *mut Slot {
        self.0.cast::<Slot>().as_ptr().wrapping_add(index as usize)
    }

    #[inline(always)]
    fn slots(&self, indices: Range<u32>) -> &[Slot] {
        let len = (indices.end - indices.start) as usize;
        // SAFETY: callers pass indices up to a stack's limit, whose slots lie in the cache's block.
        unsafe { core::slice::from_raw_parts(self.slot_at(indices.start), len) }
    }

    fn floor(self, class: Class) -> u32 {
        self.stack(class).floor.get().into()
    }

    fn top(self, class: Class) -> u32 {
        ((self.stack(class).top.load(Acquire).addr() - self.address()) / SLOT_BYTES) as u32
    }

    /// How many blocks the stack can hold.
    fn depth(self, class: Class) -> u32 {
        let floor = low_bits(self.slot_at(self.floor(class)));
        u32::from(self.stack(class).limit.get().wrapping_sub(floor)) / SLOT_BYTES as u32
    }

    /// The newest block, if there is one and it happens to have that alignment.
    #[inline(always)]
    pub(super) fn pop(self, class: Class, align: usize) -> Option<NonNull<u8>> {
        let stack = self.stack(class);
        let newest = stack.top.load(Relaxed).wrapping_sub(1);
        // SAFETY: below the top lies a slot of the stack, or the null one.
        let block = unsafe { &*newest }.load(Relaxed);
        if block.is_null() || (align > UNIT_BYTES && block.addr() & (align - 1) != 0) {
            core::hint::cold_path();
            return None;
        }
        stack.top.store(newest, Release);
        NonNull::new(block)
    }

    /// Gives `None` if the stack is full.
    #[inline(always)]
    pub(super) fn push(self, class: Class, address: usize) -> Option<()> {
        let stack = self.stack(class);
        let top = stack.top.load(Relaxed);
        if low_bits(top) == stack.limit.get() {
            core::hint::cold_path();
            if HAS_SHELVES {
                stack.has_spilled.set(true);
            }
            return None;
        }
        // SAFETY: short of the limit, the top is a slot of the stack.
        unsafe { &*top }.store(core::ptr::with_exposed_provenance_mut(address), Relaxed);
        stack.top.store(top.wrapping_add(1), Release);
        Some(())
    }

    /// Lets `supply` put a batch on an empty stack. The blocks come out in the order they went in.
    pub(super) fn refill(self, class: Class, supply: impl FnOnce(&mut Refill<'_>)) {
        if self.len(class) != 0 {
            return;
        }
        let floor = self.floor(class);
        let slots = self.slots(floor..floor + self.batch_len(class));
        let mut batch = Refill(slots);
        supply(&mut batch);
        self.settle(class, floor, floor + batch.0.len() as u32..floor + slots.len() as u32);
    }

    /// If the stack is full, lets `take` have as many as it likes of a batch of its blocks.
    pub(super) fn spill(self, class: Class, take: impl FnOnce(&mut Spill<'_>)) {
        let (floor, top, len) = (self.floor(class), self.top(class), self.batch_len(class));
        if top == floor + self.depth(class) {
            // The oldest are the coldest, but a deep stack would have too many others to move down.
            let first = if top - floor <= MOST_FIRST_DEPTH { floor } else { top - len };
            self.settle(class, first, self.offer(first..first + len, take)..top);
        }
    }

    /// Whether the stack has run empty after it was full. It says so once.
    pub(super) fn take_swing(self, class: Class) -> bool {
        self.len(class) == 0 && self.stack(class).has_spilled.take()
    }

    /// How many more slots a stack should have: to hold a whole swing, or if it is just empty or full,
    /// to make its batches ample.
    pub(super) fn wanted_slots(self, class: Class, before: Move, has_swung: bool) -> Option<usize> {
        let (len, depth, bytes) = (self.len(class), self.depth(class) as usize, class.bytes());
        let is_at_its_end = len == if before == Move::Refill { 0 } else { depth };
        let most_depth = if has_swung {
            MOST_DEPTH.min(MOST_DEEP_BYTES / bytes)
        } else if is_at_its_end && bytes < LEAST_LONE_BYTES {
            2 * MOST_BATCH_BLOCKS.min(AMPLE_BATCH_BYTES / bytes)
        } else {
            return None;
        };
        (depth < most_depth).then(|| depth.max(2).min(most_depth - depth))
    }

    /// Counts one more time that a stack has asked for more depth, and gives the count.
    pub(super) fn count_plea(self, class: Class) -> u16 {
        let pleas = &self.stack(class).pleas;
        pleas.update(|count| count.saturating_add(1));
        pleas.get()
    }

    /// Gives a stack `more` slots, if that many are spare. Only for the owner.
    pub(super) fn deepen(self, class: Class, more: u32) -> Option<()> {
        if self.floor(Class::FIRST) <= first_slot(self.shelf().is_some()) + more {
            return None;
        }
        self.stack(class).pleas.set(0);
        for moving in Class::all().take(class.index() + 1) {
            let stack = self.stack(moving);
            let below = self.floor(moving) - 1;
            self.settle(moving, below - more, below..self.top(moving));
            stack.floor.update(|floor| floor - more as u16);
            if moving != class {
                stack.limit.update(|limit| limit.wrapping_sub((more as usize * SLOT_BYTES) as u16));
            }
        }
        Some(())
    }

    /// Lets `take` have any of a stack's blocks but the `spared` newest, oldest first and for good.
    pub(super) fn drain(self, class: Class, spared: usize, take: impl FnOnce(&mut Spill<'_>)) {
        let (oldest, len) = (self.floor(class), self.len(class).saturating_sub(spared));
        self.stack(class).floor.set(self.offer(oldest..oldest + len as u32, take) as u16);
    }

    /// Returns where the blocks that `take` has left begin.
    fn offer(self, blocks: Range<u32>, take: impl FnOnce(&mut Spill<'_>)) -> u32 {
        let mut items = Spill(self.slots(blocks.clone()));
        take(&mut items);
        blocks.end - items.0.len() as u32
    }

    /// Moves `blocks` down to the slot `first`, and makes them the top of a stack.
    #[inline(never)]
    fn settle(self, class: Class, first: u32, blocks: Range<u32>) {
        if blocks.start != first {
            for (from, to) in self.slots(blocks.clone()).iter().zip(self.slots(first..blocks.end)) {
                to.store(from.load(Relaxed), Relaxed);
            }
        }
        self.stack(class).top.store(self.slot_at(first + blocks.end - blocks.start), Release);
    }

    /// The most blocks that move at once.
    fn batch_len(self, class: Class) -> u32 {
        self.depth(class).div_ceil(2).min(MOST_BATCH_BLOCKS as u32)
    }

    /// Exact for the owner; a recent value for anyone else.
    pub(super) fn len(self, class: Class) -> usize {
        if self.depth(class) == 0 {
            return 0;
        }
        self.top(class).saturating_sub(self.floor(class)) as usize
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;

    fn pop(cache: Cache, class: Class, align: usize) -> Option<usize> {
        Some(cache.pop(class, align)?.addr().get())
    }

    const SPARE_SLOTS: u32 = 3000;

    fn parts(stack_bytes: usize) -> Parts {
        let slot_bytes = SPARE_SLOTS as usize * SLOT_BYTES;
        Parts { stack_bytes, shelf_bytes: 0, credit_bytes: 0, slot_bytes }
    }

    fn with_cache(allowance_bytes: usize, test: impl FnOnce(Cache)) {
        let parts = parts(allowance_bytes);
        let mut block = std::vec![0u128; Cache::bytes_for(parts) / 16 + 1];
        let address = block.as_mut_ptr().expose_provenance().next_multiple_of(16);
        // SAFETY: the block has that size, and outlives the handle.
        test(unsafe { Cache::create(address, parts) });
    }

    #[test]
    fn a_full_cache_fits_its_allowance() {
        for allowance_bytes in (13..25).flat_map(|shift| [1 << shift, 3 << shift >> 1]) {
            with_cache(allowance_bytes, |cache| {
                let mut bytes = Cache::bytes_for(Parts { slot_bytes: 0, ..parts(allowance_bytes) });
                for class in Class::all() {
                    while cache.push(class, 16).is_some() {
                        bytes += class.bytes();
                    }
                }
                assert!((allowance_bytes / 3..=allowance_bytes).contains(&bytes), "{bytes}");
            });
        }
    }

    #[test]
    fn stacks_that_swing_are_deepened_and_the_others_keep_their_blocks() {
        with_cache(1 << 20, |cache| {
            let mut spare_slots = SPARE_SLOTS;
            let mut model = std::vec![std::vec![]; CLASSES];
            for round in 0..2000 {
                let class = Class::all().nth(round * 37 % CLASSES).unwrap();
                let blocks = &mut model[class.index()];
                while let Some(block) = blocks.pop() {
                    assert_eq!(pop(cache, class, 1), Some(block));
                }
                assert_eq!(pop(cache, class, 1), None);
                if let Some(more) = cache.wanted_slots(class, Move::Refill, cache.take_swing(class))
                {
                    let is_deepened = cache.deepen(class, more as u32).is_some();
                    assert_eq!(is_deepened, more as u32 <= spare_slots);
                    spare_slots -= if is_deepened { more as u32 } else { 0 };
                }
                assert!(!cache.take_swing(class));
                for block in (1 + 1000 * round..).take(round * 53 % 601) {
                    blocks.extend(cache.push(class, block).map(|()| block));
                }
            }
            assert!(spare_slots < 2, "{spare_slots}");
        });
    }

    /// Deepens a stack for as long as it asks to be, and gives its depth.
    fn depth_once_content(cache: Cache, class: Class, before: Move, prepare: impl Fn()) -> u32 {
        loop {
            prepare();
            let Some(more) = cache.wanted_slots(class, before, cache.take_swing(class)) else {
                return cache.depth(class);
            };
            cache.deepen(class, more as u32).unwrap();
        }
    }

    #[test]
    fn only_a_swing_deepens_a_stack_beyond_ample_batches() {
        for (bytes, ample, deepest) in [(16, 1008, 2048), (64, 512, 2048), (1024, 32, 512)] {
            let class = Class::holding(bytes).unwrap();
            with_cache(64 << 10, |cache| {
                let fill = || while cache.push(class, 16).is_some() {};
                assert_eq!(depth_once_content(cache, class, Move::Spill, fill), ample);
            });
            with_cache(64 << 10, |cache| {
                let swing = || {
                    while cache.push(class, 16).is_some() {}
                    while cache.pop(class, 1).is_some() {}
                };
                assert_eq!(depth_once_content(cache, class, Move::Refill, || {}), ample);
                assert_eq!(depth_once_content(cache, class, Move::Refill, swing), deepest);
            });
        }
    }

    #[test]
    fn a_stack_deepened_while_full_keeps_its_blocks_and_spills_the_newest() {
        with_cache(1 << 20, |cache| {
            let (class, mut blocks) = (Class::FIRST, 1..);
            let fill = |blocks: &mut core::ops::RangeFrom<usize>| {
                while cache.push(class, blocks.start).is_some() {
                    blocks.next();
                }
            };
            fill(&mut blocks);
            cache.deepen(class, 1200 - cache.depth(class)).unwrap();
            fill(&mut blocks);
            let older = 1200 - MOST_BATCH_BLOCKS;
            cache.spill(class, |newest| assert!(newest.take(10).eq(older + 1..=older + 10)));
            let kept = (1..=older).chain(older + 11..=1200);
            assert!(core::iter::from_fn(|| pop(cache, class, 1)).eq(kept.rev()));
        });
    }

    #[test]
    fn a_short_batch_comes_out_in_order_and_a_spill_takes_the_oldest() {
        with_cache(1 << 20, |cache| {
            let class = Class::holding(64).unwrap();
            cache.refill(class, |batch| {
                [16, 32, 64].into_iter().for_each(|at| batch.push(at, 0, 1))
            });
            let popped = [8, 64, 32, 64, 8].map(|align| pop(cache, class, align));
            assert_eq!(popped, [Some(16), None, Some(32), Some(64), None]);

            let depth = (1..).take_while(|&block| cache.push(class, block).is_some()).count();
            cache.spill(class, |oldest| assert!(oldest.eq(1..=depth / 2)));
            cache.drain(class, 1, |oldest| assert!(oldest.eq(depth / 2 + 1..depth)));
            assert_eq!((pop(cache, class, 1), cache.len(class)), (Some(depth), 0));
        });
    }
}
