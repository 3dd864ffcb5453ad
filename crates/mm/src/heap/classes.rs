//! Size classes: steps of 16 bytes up to 256, then eight to each doubling, up to 64 KiB.
//!
//! A class that is a whole number of pages is served by plain arena blocks, and any other by slabs.
//! Every block of a class is aligned to the largest power of two in its size, up to a page, so
//! rounding a size up to its alignment is all that an aligned request needs.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::ops::Range;

use super::slab::{FOOTER_BYTES, MAX_BLOCKS};
use super::{MIN_BLOCK_BYTES, PAGE_BYTES};

pub(super) const MAX_CLASS_BYTES: usize = 64 << 10;
pub(super) const CLASSES: usize = 80;
const STEPS_PER_DOUBLING: usize = 8;
const MAX_SLAB_PAGES: usize = 32;
/// Slab sizes are tuned for classes that hold about this much, so a class's slabs grow with it.
const TIERS: [usize; 4] = [64 << 10, 256 << 10, 1 << 20, 4 << 20];

/// The stacks and slots of one CPU's cache.
pub(super) const CACHE_BINS: usize = CLASSES.next_power_of_two();
pub(super) const CACHE_SLOTS: usize = (INFO[CLASSES - 1].slots.end as usize).next_power_of_two();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Class(pub(super) u8);

struct Info {
    bytes: u32,
    /// `2^32 / bytes`, rounded up: exact for dividing any multiple of `bytes` inside a slab.
    reciprocal: u32,
    slots: Range<u16>,
    slab_pages: [u8; TIERS.len()],
}

static INFO: [Info; CLASSES] = {
    let mut all =
        [const { Info { bytes: 0, reciprocal: 0, slots: 0..0, slab_pages: [0; _] } }; CLASSES];
    let (mut class, mut bytes, mut slot) = (0, 0usize, 0);
    while class < CLASSES {
        let step = (bytes + 1).next_power_of_two() / 2 / STEPS_PER_DOUBLING;
        bytes += if step < MIN_BLOCK_BYTES { MIN_BLOCK_BYTES } else { step };
        let slots = match bytes {
            // Few enough for a model to reach a spill.
            _ if cfg!(loom) => 2,
            ..=128 => 128,
            129..=512 => 64,
            _ => 32,
        };
        all[class] = Info {
            bytes: bytes as u32,
            reciprocal: (1u64 << 32).div_ceil(bytes as u64) as u32,
            slots: slot..slot + slots,
            slab_pages: best_slab_pages(bytes),
        };
        (class, slot) = (class + 1, slot + slots);
    }
    assert!(bytes == MAX_CLASS_BYTES);
    all
};

/// Indexed by `(size - 1) / 16`. A table has no branch to mispredict when sizes vary.
const CLASS_OF: &[u8; MAX_CLASS_BYTES / MIN_BLOCK_BYTES] = &{
    let mut table = [0; _];
    let (mut index, mut class) = (0, 0);
    while index < table.len() {
        if index * MIN_BLOCK_BYTES >= INFO[class].bytes as usize {
            class += 1;
        }
        table[index] = class as u8;
        index += 1;
    }
    table
};

impl Class {
    #[inline(always)]
    pub(super) fn of(layout: Layout) -> Option<Self> {
        let last_byte = layout.size().wrapping_sub(1) | (layout.align() - 1);
        Self::holding(last_byte.wrapping_add(1)).filter(|_| layout.align() <= PAGE_BYTES)
    }

    #[inline(always)]
    pub(super) fn holding(bytes: usize) -> Option<Self> {
        let last_byte = bytes.wrapping_sub(1);
        (last_byte < MAX_CLASS_BYTES).then(|| Self(CLASS_OF[last_byte / MIN_BLOCK_BYTES]))
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES as u8).map(Self)
    }

    #[inline(always)]
    pub(super) fn index(self) -> usize {
        usize::from(self.0)
    }

    #[inline]
    pub(super) fn bytes(self) -> usize {
        INFO[self.index()].bytes as usize
    }

    #[inline]
    pub(super) fn align(self) -> usize {
        1 << (self.bytes() | PAGE_BYTES).trailing_zeros()
    }

    #[inline]
    pub(super) fn uses_slabs(self) -> bool {
        !self.bytes().is_multiple_of(PAGE_BYTES)
    }

    /// The number of the block that starts `offset` bytes into a slab, if one does.
    #[inline]
    pub(super) fn block_starting_at(self, offset: usize) -> Option<usize> {
        let number = (offset * INFO[self.index()].reciprocal as usize) >> 32;
        (number * self.bytes() == offset).then_some(number)
    }

    /// The pages for a new slab, when the class has `slab_bytes` in its others.
    #[inline]
    pub(super) fn slab_pages(self, slab_bytes: usize) -> usize {
        let tier = TIERS[1..].iter().filter(|&&bytes| 2 * slab_bytes >= bytes).count();
        INFO[self.index()].slab_pages[tier].into()
    }

    pub(super) fn least_slab_pages(self) -> usize {
        (self.bytes() + FOOTER_BYTES).div_ceil(PAGE_BYTES)
    }

    #[inline]
    pub(super) fn blocks_in_slab(self, pages: usize) -> usize {
        blocks_in_slab(self.bytes(), pages)
    }

    /// The class's slots in a CPU's cache.
    #[inline]
    pub(super) fn cache_slots(self) -> Range<usize> {
        let slots = &INFO[self.index()].slots;
        usize::from(slots.start)..usize::from(slots.end)
    }
}

const fn blocks_in_slab(bytes: usize, pages: usize) -> usize {
    let blocks = (pages * PAGE_BYTES - FOOTER_BYTES) / bytes;
    if blocks < MAX_BLOCKS { blocks } else { MAX_BLOCKS }
}

/// For each tier, the size that wastes least: every slab has slack at its end, and the class's last
/// slab is on average half empty.
const fn best_slab_pages(bytes: usize) -> [u8; TIERS.len()] {
    let (mut best, mut tier) = ([0; _], 0);
    while tier < TIERS.len() {
        // Small blocks move in large batches, which should seldom span slabs.
        let least_pages =
            if tier != 0 && bytes <= 512 { bytes * MAX_BLOCKS / PAGE_BYTES } else { 1 };
        let (mut pages, mut least_waste) =
            (if least_pages < 4 { least_pages } else { 4 }, usize::MAX);
        while pages <= MAX_SLAB_PAGES {
            let (slab, used) = (pages * PAGE_BYTES, blocks_in_slab(bytes, pages) * bytes);
            if let Some(slack) = (TIERS[tier] * (slab - used)).checked_div(used)
                && slack + slab / 2 < least_waste
            {
                (best[tier], least_waste) = (pages as u8, slack + slab / 2);
            }
            pages += 1;
        }
        tier += 1;
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_small_layout_gets_the_smallest_class_that_fits_and_is_aligned() {
        for align in (0..=12).map(|shift| 1usize << shift) {
            for size in 1..=MAX_CLASS_BYTES {
                let class = Class::of(Layout::from_size_align(size, align).unwrap()).unwrap();
                assert!(class.bytes() >= size && class.align() >= align, "{size} {align}");
                assert!(class.0 == 0 || Class(class.0 - 1).bytes() < size.next_multiple_of(align));
            }
        }
    }

    #[test]
    fn division_by_reciprocal_is_exact_inside_a_slab() {
        for class in Class::all() {
            for offset in (0..MAX_SLAB_PAGES * PAGE_BYTES).step_by(8) {
                let exact = offset.is_multiple_of(class.bytes()).then(|| offset / class.bytes());
                assert_eq!(class.block_starting_at(offset), exact);
            }
        }
    }
}
