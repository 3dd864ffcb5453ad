//! The depot: batches that have left full magazines, kept unmerged for the next refill on their node.
//!
//! Programs build a structure of small blocks, drop it and build another. Merging those blocks only to
//! split them again would be most of the heap's work.
//!
//! The depot has a chain for each node and class, and needs no memory for their blocks. Every few blocks,
//! one holds the addresses of the next few, as in the free list of Unix's file system:
//!
//! ```text
//!   a chain -> | older holder | a | b | . | -> | older holder | c | d | e | -> ...
//! ```
//!
//! The chains are themselves a block of the heap, and the heap's lock guards them.

use super::address::{PAGE_BYTES, UNIT_BYTES, pointer};
use super::classes::Class;
use crate::NodeId;

/// Larger blocks cost little to merge, beside their size.
pub(super) const MOST_BLOCK_BYTES: usize = PAGE_BYTES - 1;
/// The number of classes up to that size.
const CLASSES: usize = 79;

struct Chain {
    holder: usize,
    /// Holders included.
    len: usize,
}

pub(super) struct Depot {
    /// Empty while it is closed.
    chains: &'static mut [Chain],
    /// In all its blocks.
    pub(super) bytes: usize,
    /// What refills have cut from the arenas since it was opened. It holds no more than that, so after a
    /// trim, a program that only frees does not fill it again.
    pub(super) missed_bytes: usize,
    /// The chain that gave way last.
    hand: usize,
}

impl Depot {
    /// The memory that it needs for each node.
    pub(super) const NODE_BYTES: usize = CLASSES * size_of::<Chain>();

    pub(super) const fn closed() -> Self {
        Self { chains: &mut [], bytes: 0, missed_bytes: 0, hand: 0 }
    }

    /// # Safety
    ///
    /// It is closed. `block` has room for that many nodes, and is the depot's until that is replaced.
    pub(super) unsafe fn open(&mut self, block: usize, nodes: usize) {
        let chains = pointer(block).cast::<Chain>().as_ptr();
        // SAFETY: passed on from the caller. All zeros is an empty chain.
        self.chains = unsafe {
            chains.write_bytes(0, nodes * CLASSES);
            core::slice::from_raw_parts_mut(chains, nodes * CLASSES)
        };
    }

    /// The block that it was opened with.
    pub(super) fn address(&self) -> Option<usize> {
        Some(core::ptr::from_ref(self.chains.first()?).addr())
    }

    /// That block's size, and those of the blocks in its chains.
    pub(super) fn all_bytes(&self) -> usize {
        self.bytes + size_of_val(self.chains).next_multiple_of(UNIT_BYTES)
    }

    /// The number of the chain for such blocks, if it has one.
    pub(super) fn chain(&self, node: NodeId, bytes: usize) -> Option<usize> {
        let class = Class::exactly(bytes)?;
        let chain = node.index() * CLASSES + class.0;
        if class.0 < CLASSES && chain < self.chains.len() { Some(chain) } else { None }
    }

    #[inline]
    pub(super) fn len(&self, chain: usize) -> usize {
        self.chains[chain].len
    }

    /// # Safety
    ///
    /// The block and the chain's class have that many `bytes`, and the caller gives the block up.
    #[inline]
    pub(super) unsafe fn push(&mut self, chain: usize, block: usize, bytes: usize) {
        let Chain { holder, len } = &mut self.chains[chain];
        let place = *len & last_place(bytes);
        (*len, self.bytes) = (*len + 1, self.bytes + bytes);
        let word = if place == 0 { core::mem::replace(holder, block) } else { block };
        // SAFETY: the holder is the depot's, and has that place.
        unsafe { pointer(*holder).cast::<usize>().add(place).write(word) };
    }

    /// The newest block of a chain.
    ///
    /// # Safety
    ///
    /// The chain is not empty, and its class has that many `bytes`.
    #[inline]
    pub(super) unsafe fn pop(&mut self, chain: usize, bytes: usize) -> usize {
        let Chain { holder, len } = &mut self.chains[chain];
        (*len, self.bytes) = (*len - 1, self.bytes - bytes);
        let place = *len & last_place(bytes);
        // SAFETY: the chain had a block, so `push` has written that place.
        let word = unsafe { pointer(*holder).cast::<usize>().add(place).read() };
        if place == 0 { core::mem::replace(holder, word) } else { word }
    }

    /// A chain that has blocks, and their size. Chains come round in order, so a class that is no longer
    /// asked for does not keep its room.
    pub(super) fn next_victim(&mut self) -> Option<(usize, usize)> {
        while self.bytes != 0 {
            self.hand = if self.hand + 1 < self.chains.len() { self.hand + 1 } else { 0 };
            if self.len(self.hand) != 0 {
                return Some((self.hand, Class(self.hand % CLASSES).bytes()));
            }
        }
        None
    }
}

/// A holder has a power of two of places, which spares a division.
#[inline]
fn last_place(block_bytes: usize) -> usize {
    usize::MAX >> 1 >> (block_bytes / size_of::<usize>()).leading_zeros()
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    #[test]
    fn blocks_come_out_newest_first_and_only_holders_are_written() {
        assert_eq!(Class::all().filter(|class| class.bytes() <= MOST_BLOCK_BYTES).count(), CLASSES);
        let mut memory = [0u128; 2 * CLASSES];
        let mut depot = Depot::closed();
        // SAFETY: it has room for two nodes, and outlives the depot.
        unsafe { depot.open(memory.as_mut_ptr().expose_provenance(), 2) };
        for class in [16, 48, 1024, 3840].map(|bytes| Class::exactly(bytes).unwrap()) {
            let chain = depot.chain(NodeId::new(1).unwrap(), class.bytes()).unwrap();
            let mut blocks = std::vec![std::vec![0u128; class.bytes() / 16 + 1]; 700];
            let addresses = Vec::from_iter(
                blocks.iter_mut().map(|block| block.as_mut_ptr().expose_provenance()),
            );
            // SAFETY: each is larger than the class, and outlives its stay.
            addresses.iter().for_each(|&block| unsafe { depot.push(chain, block, class.bytes()) });
            assert_eq!(
                (depot.bytes, depot.next_victim()),
                (700 * class.bytes(), Some((chain, class.bytes())))
            );
            for &block in addresses.iter().rev() {
                // SAFETY: the chain has that many.
                assert_eq!(unsafe { depot.pop(chain, class.bytes()) }, block);
            }
            let written = blocks.iter().filter(|block| block.iter().any(|&unit| unit != 0));
            let holders = (0..700).filter(|&older| older & last_place(class.bytes()) == 0);
            assert_eq!(written.count(), holders.count());
            assert!(blocks.iter().all(|block| block.last() == Some(&0)));
        }
        assert_eq!((depot.bytes, depot.next_victim()), (0, None));
        assert_eq!(depot.chain(NodeId::new(2).unwrap(), 16), None);
    }
}
