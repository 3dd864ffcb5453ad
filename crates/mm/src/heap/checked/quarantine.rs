//! Holds freed blocks back for a while, so that a write after free finds its junk still there.

#![forbid(unsafe_code)]
#![expect(clippy::result_large_err, reason = "an allocator cannot box its errors")]

use super::block::Guarded;
use super::{Origin, report};
use crate::Platform;
use crate::heap::place::Place;
use crate::heap::{BuddyAllocatorManager, PAGE_BYTES, Source};

/// How many frees are remembered, and the most of those blocks that are held.
const HISTORY: usize = 512;
const MAX_HELD: usize = 256;
/// The blocks held take no more than this part of the heap, nor more than the bytes below.
const HEAP_SHARE: usize = 16;
const MAX_HELD_BYTES: usize = 4 << 20;

/// A ring of the latest frees. The newest `held` of them have not been released.
pub(in crate::heap) struct Quarantine {
    origins: [Option<Origin>; HISTORY],
    /// `None` for a block that was too large to hold.
    blocks: [Option<Guarded>; HISTORY],
    frees: usize,
    held: usize,
    held_bytes: usize,
}

struct Damage(usize, Option<Origin>);

impl Damage {
    /// Call it with the quarantine unlocked, since a panic may allocate.
    fn report(self) {
        report(format_args!("write after free"), self.0, self.1)
    }
}

impl Quarantine {
    pub(in crate::heap) const fn new() -> Self {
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
    fn shrink_to(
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
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    pub(super) fn quarantine(&self, block: Guarded, origin: Origin) {
        let limit = (self.arenas.owned_bytes() / HEAP_SHARE).min(MAX_HELD_BYTES);
        // A direct mapping needs no junk, since it faults once it is gone.
        let is_mapping = matches!(self.place_of(origin.address), Some(Place::Mapping { .. }));
        if !is_mapping {
            block.mark_freed(origin);
        }
        let held = Some(block).filter(|block| !is_mapping && block.bytes() <= limit);
        let held_bytes = held.map_or(0, Guarded::bytes);

        let mut quarantine = self.quarantine.lock();
        // Making a cache would take the registry's lock, which comes before ours.
        let has_cache = P::cpu().is_some_and(|cpu| self.caches.all.get(cpu).is_some());
        let outcome = quarantine.shrink_to(MAX_HELD - 1, limit - held_bytes, |address| {
            self.release(address, has_cache)
        });
        if outcome.is_ok() {
            let slot = quarantine.slot(0);
            (quarantine.origins[slot], quarantine.blocks[slot]) = (Some(origin), held);
            quarantine.frees = quarantine.frees.wrapping_add(1);
            quarantine.held += 1;
            quarantine.held_bytes += held_bytes;
        }
        drop(quarantine);
        if held.is_none() {
            self.release(origin.address, false);
        }
        outcome.unwrap_or_else(Damage::report);
    }

    /// Catches the commonest write after free, to the block freed last, at the very next call.
    pub(super) fn check_newest_in_quarantine(&self) {
        let mut quarantine = self.quarantine.lock();
        let slot = quarantine.slot(1);
        let is_small = quarantine.blocks[slot].is_some_and(|block| block.bytes() <= 2 * PAGE_BYTES);
        let outcome = if is_small { quarantine.inspect(slot) } else { Ok(()) };
        drop(quarantine);
        outcome.unwrap_or_else(Damage::report);
    }

    pub(in crate::heap) fn empty_quarantine(&self) {
        let outcome =
            self.quarantine.lock().shrink_to(0, 0, |address| self.release(address, false));
        outcome.unwrap_or_else(Damage::report);
    }
}
