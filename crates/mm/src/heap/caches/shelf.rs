//! A cache's shelf: the last few freed blocks that no stack takes, each with its size.
//!
//! Most are large, or were cut to size in a heap that is filling. Too few of any one size come back
//! for a stack to pay, so a request searches the shelf for one that is near enough.

#![forbid(unsafe_code)]

use core::cell::Cell;

use crate::heap::UNIT_BYTES;
use crate::heap::classes::{MAX_CLASS_BYTES, rounded};

const MOST_BLOCKS: usize = 32;
/// While memory is plentiful, a large block may be longer than was asked for by this part.
pub(in crate::heap) const SLACK_SHARE: usize = 4;
/// After a large block has grown, this many pass the shelf by.
const PASSES_AFTER_GROWTH: usize = 8;

/// The same rules say who may use it as for its cache's stacks.
pub(super) struct Shelf {
    len: Cell<usize>,
    /// What it may hold on top of what it has.
    room_bytes: Cell<usize>,
    most_bytes: usize,
    has_slack: bool,
    passes: Cell<usize>,
    /// The place of the block that goes next when there is no room.
    hand: Cell<usize>,
    /// Each block's [`key_of`], and 0 after the last.
    keys: [Cell<u32>; MOST_BLOCKS],
    addresses: [Cell<usize>; MOST_BLOCKS],
}

impl Shelf {
    pub(super) fn new(most_bytes: usize, has_slack: bool) -> Self {
        Self {
            len: Cell::new(0),
            room_bytes: Cell::new(most_bytes),
            most_bytes,
            has_slack,
            passes: Cell::new(0),
            hand: Cell::new(0),
            keys: [const { Cell::new(0) }; _],
            addresses: [const { Cell::new(0) }; _],
        }
    }

    /// Takes the shortest block that suits a request for `bytes`, a multiple of 16.
    #[inline]
    pub(super) fn take(&self, bytes: usize, align: usize) -> Option<usize> {
        let newest = self.len.get().checked_sub(1).filter(|_| bytes <= self.most_bytes)?;
        let is_aligned =
            |place: usize| self.addresses[place % MOST_BLOCKS].get() & (align - 1) == 0;
        if self.keys[newest % MOST_BLOCKS].get() == key_of(bytes, newest) && is_aligned(newest) {
            return Some(self.remove(newest));
        }
        let place = self.find(bytes).filter(|&place| is_aligned(place))?;
        Some(self.remove(place))
    }

    #[inline(never)]
    fn find(&self, bytes: usize) -> Option<usize> {
        let (wanted, mut excess) = (key_of(bytes, 0), u32::MAX);
        // A key that is too small wraps, so this needs no branch, which would be mispredicted.
        for key in &self.keys {
            excess = excess.min(key.get().wrapping_sub(wanted));
        }
        let most_bytes = match bytes {
            _ if !self.has_slack => bytes,
            ..=MAX_CLASS_BYTES => rounded(bytes),
            _ => bytes + bytes / SLACK_SHARE,
        };
        (bytes + bytes_of(excess) <= most_bytes).then_some(excess as usize % MOST_BLOCKS)
    }

    /// Shelves a block if it can, and gives up to two that are to be freed instead: another that had to
    /// make way, and this one if that was not enough.
    #[inline]
    pub(super) fn put(&self, address: usize, bytes: usize) -> [Option<usize>; 2] {
        if self.passes.get() != 0 && bytes > MAX_CLASS_BYTES {
            self.passes.set(self.passes.get() - 1);
            return [None, Some(address)];
        }
        let fits = || self.len.get() < MOST_BLOCKS && bytes <= self.room_bytes.get();
        let evicted = if fits() || bytes > self.most_bytes { None } else { self.evict() };
        if !fits() {
            return [evicted, Some(address)];
        }
        let place = self.len.replace(self.len.get() + 1);
        self.keys[place].set(key_of(bytes, place));
        self.addresses[place].set(address);
        self.room_bytes.set(self.room_bytes.get() - bytes);
        [evicted, None]
    }

    /// Nobody asks for a grown vector's size again, and on a shelf it would be in the next one's way.
    /// Gives a block to free, so that none that is there already stays in the way.
    pub(super) fn note_growth(&self) -> Option<usize> {
        self.passes.set(PASSES_AFTER_GROWTH);
        self.evict()
    }

    /// Takes any block. Each has its turn, so none stays for ever.
    pub(super) fn evict(&self) -> Option<usize> {
        let last = self.len.get().checked_sub(1)?;
        self.hand.set(if self.hand.get() < last { self.hand.get() + 1 } else { 0 });
        Some(self.remove(self.hand.get()))
    }

    #[inline]
    fn remove(&self, place: usize) -> usize {
        let (place, last) = (place % MOST_BLOCKS, (self.len.get() - 1) % MOST_BLOCKS);
        let (key, address) = (self.keys[place].get(), self.addresses[place].get());
        if place != last {
            self.keys[place].set(self.keys[last].get() - (last - place) as u32);
            self.addresses[place].set(self.addresses[last].get());
        }
        self.keys[last].set(0);
        self.len.set(last);
        self.room_bytes.set(self.room_bytes.get() + bytes_of(key));
        address
    }
}

/// Orders blocks by size, and leads back to their places. A shelf holds less than 1 GiB, so it fits.
#[inline]
fn key_of(bytes: usize, place: usize) -> u32 {
    (bytes / UNIT_BYTES * MOST_BLOCKS + place) as u32
}

#[inline]
fn bytes_of(key: u32) -> usize {
    key as usize / MOST_BLOCKS * UNIT_BYTES
}
