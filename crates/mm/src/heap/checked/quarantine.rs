//! Holds freed blocks back for a while, so that a write after free finds its junk still there.

#![forbid(unsafe_code)]
#![allow(clippy::result_large_err, reason = "an allocator cannot box its errors")]

use super::block::Guarded;
use super::{Origin, report};
use crate::heap::address::PAGE_BYTES;

/// How many frees are remembered, and the most of those blocks that are held.
const HISTORY: usize = 512;
const MAX_HELD: usize = 256;

/// A ring of the latest frees. The newest `held` of them have not been released.
pub(in crate::heap) struct Quarantine {
    origins: [Option<Origin>; HISTORY],
    /// `None` for a block that was too large to hold.
    blocks: [Option<Guarded>; HISTORY],
    frees: usize,
    held: usize,
    pub(super) held_bytes: usize,
}

pub(super) struct Damage(usize, Option<Origin>);

impl Damage {
    /// Call it with the quarantine unlocked, since a panic may allocate.
    pub(super) fn report(self) {
        report(format_args!("write after free"), self.0, self.1)
    }
}

impl Quarantine {
    pub(super) const fn new() -> Self {
        Self { origins: [None; _], blocks: [None; _], frees: 0, held: 0, held_bytes: 0 }
    }

    /// The latest free at `address`, even if the block has since been released and has merged.
    pub(super) fn remembered(&self, address: usize) -> Option<Origin> {
        (1..=HISTORY)
            .filter_map(|age| self.origins[self.slot(age)])
            .find(|origin| origin.address == address)
    }

    fn slot(&self, age: usize) -> usize {
        self.frees.wrapping_sub(age) % HISTORY
    }

    /// A damaged block is dropped from the ring, so that it is reported once.
    fn inspect(&mut self, slot: usize) -> Result<(), Damage> {
        let Some(address) = self.blocks[slot].and_then(Guarded::damage_since_freed) else {
            return Ok(());
        };
        self.take(slot);
        Err(Damage(address, self.origins[slot]))
    }

    fn take(&mut self, slot: usize) -> Option<Guarded> {
        self.blocks[slot].take().inspect(|block| self.held_bytes -= block.bytes())
    }

    /// Releases the oldest blocks until at most `blocks` and `bytes` are held.
    pub(super) fn shrink_to(
        &mut self,
        blocks: usize,
        bytes: usize,
        release: impl Fn(usize),
    ) -> Result<(), Damage> {
        while self.held > blocks || self.held_bytes > bytes {
            let slot = self.slot(self.held);
            self.inspect(slot)?;
            if let (Some(_), Some(origin)) = (self.take(slot), self.origins[slot]) {
                release(origin.address);
            }
            self.held -= 1;
        }
        Ok(())
    }

    /// Remembers a free, and holds its block if there is one. To stay within `limit` bytes, which
    /// that block does alone, it releases the oldest.
    pub(super) fn admit(
        &mut self,
        origin: Origin,
        block: Option<Guarded>,
        limit: usize,
        release: impl Fn(usize),
    ) -> Result<(), Damage> {
        let bytes = block.map_or(0, Guarded::bytes);
        self.shrink_to(MAX_HELD - 1, limit - bytes, release)?;
        let slot = self.slot(0);
        (self.origins[slot], self.blocks[slot]) = (Some(origin), block);
        self.frees = self.frees.wrapping_add(1);
        self.held += 1;
        self.held_bytes += bytes;
        Ok(())
    }

    /// Looks at the block that was freed last, unless that would take long.
    pub(super) fn inspect_newest(&mut self) -> Result<(), Damage> {
        let slot = self.slot(1);
        let is_small = self.blocks[slot].is_some_and(|block| block.bytes() <= 2 * PAGE_BYTES);
        if is_small { self.inspect(slot) } else { Ok(()) }
    }
}
