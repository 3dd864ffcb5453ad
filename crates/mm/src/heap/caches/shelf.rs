//! A cache's shelf: the last few freed blocks that belong to no class, each with its size.
//!
//! These are large, or were cut to size in a heap that is nearly full. Too few of any one size come back
//! for a stack to pay, so a request searches the shelf for one that is near enough.

#![forbid(unsafe_code)]

use core::cell::Cell;

use crate::heap::classes::MAX_CLASS_BYTES;

const MOST_BLOCKS: usize = 32;
/// While memory is plentiful, a large block may be longer than was asked for by this part.
pub(in crate::heap) const SLACK_SHARE: usize = 4;

/// The same rules say who may use it as for its cache's stacks.
pub(super) struct Shelf {
    len: Cell<usize>,
    /// What it may hold on top of what it has.
    room_bytes: Cell<usize>,
    most_bytes: usize,
    has_slack: bool,
    /// The place of the block that goes next when there is no room.
    hand: Cell<usize>,
    sizes: [Cell<usize>; MOST_BLOCKS],
    addresses: [Cell<usize>; MOST_BLOCKS],
}

impl Shelf {
    pub(super) fn new(most_bytes: usize, has_slack: bool) -> Self {
        Self {
            len: Cell::new(0),
            room_bytes: Cell::new(most_bytes),
            most_bytes,
            has_slack,
            hand: Cell::new(0),
            sizes: [const { Cell::new(0) }; _],
            addresses: [const { Cell::new(0) }; _],
        }
    }

    /// Takes the newest block that suits a request for `bytes`, a multiple of 16.
    #[inline]
    pub(super) fn take(&self, bytes: usize, align: usize) -> Option<usize> {
        let slack_bytes =
            if self.has_slack && bytes > MAX_CLASS_BYTES { bytes / SLACK_SHARE } else { 0 };
        for place in (0..self.len.get().min(MOST_BLOCKS)).rev() {
            if self.sizes[place].get().wrapping_sub(bytes) <= slack_bytes
                && self.addresses[place].get() & (align - 1) == 0
            {
                return Some(self.remove(place));
            }
        }
        None
    }

    /// Shelves a block if it can, and gives up to two that are to be freed instead: another that had to
    /// make way, and this one if that was not enough.
    #[inline]
    pub(super) fn put(&self, address: usize, bytes: usize) -> [Option<usize>; 2] {
        let fits = || self.len.get() < MOST_BLOCKS && bytes <= self.room_bytes.get();
        let evicted = if fits() || bytes > self.most_bytes { None } else { self.evict() };
        if !fits() {
            return [evicted, Some(address)];
        }
        let place = self.len.replace(self.len.get() + 1);
        self.sizes[place].set(bytes);
        self.addresses[place].set(address);
        self.room_bytes.set(self.room_bytes.get() - bytes);
        [evicted, None]
    }

    /// Takes any block. Each has its turn, so none stays for ever.
    pub(super) fn evict(&self) -> Option<usize> {
        let last = self.len.get().checked_sub(1)?;
        self.hand.set(if self.hand.get() < last { self.hand.get() + 1 } else { 0 });
        Some(self.remove(self.hand.get()))
    }

    #[inline]
    fn remove(&self, place: usize) -> usize {
        let last = self.len.get() - 1;
        self.len.set(last);
        self.room_bytes
            .set(self.room_bytes.get() + self.sizes[place].replace(self.sizes[last].get()));
        self.addresses[place].replace(self.addresses[last].get())
    }
}
