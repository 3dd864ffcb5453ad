//! A node's depot: batches that have left full magazines, kept unmerged for any CPU's next refill.
//!
//! Programs build a structure of small blocks, drop it and build another. Merging those blocks only to
//! split them again would be most of the heap's work.
//!
//! The depot needs no memory for its batches. Every few blocks, one holds the addresses of the next few,
//! as in the free list of Unix's file system:
//!
//! ```text
//!   a class -> | older holder | a | b | . | -> | older holder | c | d | e | -> ...
//! ```
//!
//! The depot is itself a block of the heap, and the heap's lock guards it.

use core::ptr::NonNull;

use super::address::{PAGE_BYTES, pointer};
use super::classes::Class;

/// Larger blocks cost little to merge, beside their size.
pub(super) const MOST_BLOCK_BYTES: usize = PAGE_BYTES - 1;
/// Those up to that size.
const CLASSES: usize = 79;

#[derive(Clone, Copy)]
struct Chain {
    holder: usize,
    /// Holders included.
    blocks: usize,
}

pub(super) struct Depot {
    chains: [Chain; CLASSES],
    /// In all its blocks.
    pub(super) bytes: usize,
    /// What refills have had to cut for want of blocks here. Beyond that, batches make way, so a program that only frees
    /// does not fill it.
    pub(super) missed_bytes: usize,
    /// The number of the class that gave way last.
    hand: usize,
}

impl Depot {
    /// # Safety
    ///
    /// `block` has room for a depot, and is the depot's for as long as that is used.
    pub(super) unsafe fn create(block: usize) -> NonNull<Self> {
        let depot = pointer(block).cast::<Self>();
        // SAFETY: passed on from the caller. All zeros is an empty depot.
        unsafe { depot.write_bytes(0, 1) };
        depot
    }

    pub(super) fn len(&self, class: Class) -> usize {
        self.chains.get(class.index()).map_or(0, |chain| chain.blocks)
    }

    /// # Safety
    ///
    /// `block` is of that class, which is [small enough](MOST_BLOCK_BYTES), and the caller gives it up.
    #[inline]
    pub(super) unsafe fn push(&mut self, class: Class, block: usize) {
        let chain = &mut self.chains[class.index()];
        let place = chain.blocks & (places_in_a_holder(class) - 1);
        let word = if place == 0 { core::mem::replace(&mut chain.holder, block) } else { block };
        // SAFETY: the holder is the depot's, and has that place.
        unsafe { pointer(chain.holder).cast::<usize>().add(place).write(word) };
        chain.blocks += 1;
        self.bytes += class.bytes();
    }

    /// The newest block of a class.
    #[inline]
    pub(super) fn pop(&mut self, class: Class) -> Option<usize> {
        let chain = self.chains.get_mut(class.index())?;
        chain.blocks = chain.blocks.checked_sub(1)?;
        self.bytes -= class.bytes();
        let place = chain.blocks & (places_in_a_holder(class) - 1);
        // SAFETY: `push` wrote it.
        let word = unsafe { pointer(chain.holder).cast::<usize>().add(place).read() };
        Some(if place == 0 { core::mem::replace(&mut chain.holder, word) } else { word })
    }

    /// A class that has blocks. They take turns, so one that is no longer asked for does not keep its room.
    pub(super) fn next_to_give_way(&mut self) -> Option<Class> {
        for _ in 0..CLASSES {
            self.hand = (self.hand + 1) % CLASSES;
            if self.chains[self.hand].blocks != 0 {
                return Class::all().nth(self.hand);
            }
        }
        None
    }
}

/// A power of two, which spares a division.
#[inline]
fn places_in_a_holder(class: Class) -> usize {
    1 << (class.bytes() / size_of::<usize>()).ilog2()
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    #[test]
    fn blocks_come_out_newest_first_and_only_holders_are_written() {
        assert_eq!(Class::all().filter(|class| class.bytes() <= MOST_BLOCK_BYTES).count(), CLASSES);
        let mut depot = Depot {
            chains: [Chain { holder: 0, blocks: 0 }; _],
            bytes: 0,
            missed_bytes: 0,
            hand: 0,
        };
        for class in [16, 48, 1024, 3840].map(|bytes| Class::exactly(bytes).unwrap()) {
            let mut blocks = std::vec![std::vec![0u128; class.bytes() / 16 + 1]; 700];
            let addresses = Vec::from_iter(
                blocks.iter_mut().map(|block| block.as_mut_ptr().expose_provenance()),
            );
            // SAFETY: each is larger than the class, and outlives its stay.
            addresses.iter().for_each(|&block| unsafe { depot.push(class, block) });
            assert_eq!((depot.bytes, depot.next_to_give_way()), (700 * class.bytes(), Some(class)));
            assert!(core::iter::from_fn(|| depot.pop(class)).eq(addresses.into_iter().rev()));
            let written = blocks.iter().filter(|block| block.iter().any(|&unit| unit != 0));
            assert!(written.count() <= 700usize.div_ceil(places_in_a_holder(class)));
            assert!(blocks.iter().all(|block| block.last() == Some(&0)));
        }
        assert_eq!((depot.bytes, depot.next_to_give_way()), (0, None));
    }
}
