//! Heap blocks by address.

use std::collections::BTreeMap;

use super::event::Span;
use super::sites::SiteId;

/// An event of the log. A step counts events from 1.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub step: u64,
    pub line: u64,
    pub site: SiteId,
}

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub granted: Span,
    pub size: u64,
    pub born: Moment,
}

/// Blocks that do not overlap. They lie outside the tree, which so stays small enough for the cache.
#[derive(Default)]
pub struct Blocks {
    by_address: BTreeMap<u64, Place>,
    slots: Vec<Block>,
    vacant: Vec<usize>,
}

struct Place {
    end: u64,
    slot: usize,
}

impl Blocks {
    /// In address order.
    pub fn iter(&self) -> impl Iterator<Item = &Block> {
        self.by_address.values().map(|place| &self.slots[place.slot])
    }

    /// The last block that touches `start..end`.
    pub fn overlapping(&self, start: u64, end: u64) -> Option<Block> {
        let (_, last) = self.by_address.range(..end).next_back()?;
        (last.end > start).then(|| self.slots[last.slot])
    }

    pub fn insert(&mut self, block: Block) {
        let slot = self.vacant.pop().unwrap_or(self.slots.len());
        match self.slots.get_mut(slot) {
            Some(vacant) => *vacant = block,
            None => self.slots.push(block),
        }
        self.by_address.insert(block.granted.addr, Place { end: block.granted.end(), slot });
    }

    pub fn remove(&mut self, addr: u64) -> Option<Block> {
        let slot = self.by_address.remove(&addr)?.slot;
        self.vacant.push(slot);
        Some(self.slots[slot])
    }
}
