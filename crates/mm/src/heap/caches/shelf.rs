//! A cache's shelf: the last few freed blocks that no stack takes, each with its size.
//!
//! Most are large, or were cut to size in a heap that is filling. Too few of any one size come back
//! for a stack to pay, so a request searches the shelf for one that is near enough.
//!
//! A block belongs to whoever swaps its address out. So a thief empties the shelf whatever its owner is
//! doing, and an owner that stops for good, as in a `fork`, leaves no block there twice.

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::heap::UNIT_BYTES;
use crate::heap::classes::{MAX_CLASS_BYTES, rounded};

const MOST_BLOCKS: usize = 32;
/// While memory is plentiful, a large block may be longer than was asked for by this part.
pub(in crate::heap) const SLACK_SHARE: usize = 4;
/// After a large block has grown, this many pass the shelf by.
const PASSES_AFTER_GROWTH: usize = 8;

/// A thief touches only the addresses. The rest is the owner's, and is not put right after a theft.
pub(super) struct Shelf {
    len: Cell<usize>,
    /// What it may hold on top of what it has.
    room_bytes: Cell<usize>,
    most_bytes: Cell<usize>,
    has_slack: Cell<bool>,
    passes: Cell<usize>,
    /// The place of the block that goes next when there is no room.
    hand: Cell<usize>,
    /// Each block's [`key_of`], and 0 after the last.
    keys: [Cell<u32>; MOST_BLOCKS],
    addresses: [AtomicUsize; MOST_BLOCKS],
}

impl Shelf {
    /// Gives room to a shelf that is all zeros.
    pub(super) fn open(&self, most_bytes: usize, has_slack: bool) {
        self.room_bytes.set(most_bytes);
        self.most_bytes.set(most_bytes);
        self.has_slack.set(has_slack);
    }

    /// Takes the shortest block that suits a request for `bytes`, a multiple of 16.
    #[inline]
    pub(super) fn take(&self, bytes: usize, align: usize) -> Option<usize> {
        let newest = self.len.get().checked_sub(1).filter(|_| bytes <= self.most_bytes.get())?;
        let is_aligned =
            |place: usize| self.addresses[place % MOST_BLOCKS].load(Relaxed) & (align - 1) == 0;
        if self.keys[newest % MOST_BLOCKS].get() == key_of(bytes, newest) && is_aligned(newest) {
            return self.remove(newest);
        }
        let place = self.find(bytes).filter(|&place| is_aligned(place))?;
        self.remove(place)
    }

    #[inline(never)]
    fn find(&self, bytes: usize) -> Option<usize> {
        let (wanted, mut excess) = (key_of(bytes, 0), u32::MAX);
        // A key that is too small wraps, so this needs no branch, which would be mispredicted.
        for key in &self.keys {
            excess = excess.min(key.get().wrapping_sub(wanted));
        }
        let most_bytes = match bytes {
            _ if !self.has_slack.get() => bytes,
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
        let evicted = if fits() || bytes > self.most_bytes.get() { None } else { self.evict() };
        if !fits() {
            return [evicted, Some(address)];
        }
        let place = self.len.replace(self.len.get() + 1);
        self.keys[place].set(key_of(bytes, place));
        self.addresses[place].store(address, Release);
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
    fn evict(&self) -> Option<usize> {
        let last = self.len.get().checked_sub(1)?;
        self.hand.set(if self.hand.get() < last { self.hand.get() + 1 } else { 0 });
        self.remove(self.hand.get())
    }

    /// Takes any block, for a thief that has closed the cache.
    pub(super) fn steal(&self) -> Option<usize> {
        for address in &self.addresses {
            if address.load(Relaxed) != 0
                && let block @ 1.. = address.swap(0, Acquire)
            {
                return Some(block);
            }
        }
        None
    }

    #[inline]
    fn remove(&self, place: usize) -> Option<usize> {
        let (place, last) = (place % MOST_BLOCKS, (self.len.get() - 1) % MOST_BLOCKS);
        let (key, address) = (self.keys[place].get(), self.addresses[place].swap(0, Acquire));
        if place != last {
            self.keys[place].set(self.keys[last].get() - (last - place) as u32);
            self.addresses[place].store(self.addresses[last].swap(0, Acquire), Release);
        }
        self.keys[last].set(0);
        self.len.set(last);
        self.room_bytes.set(self.room_bytes.get() + bytes_of(key));
        (address != 0).then_some(address)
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
