//! How much the caches and depots may hold.
//!
//! Everything that they hold is freed before a request fails, so a limit is not what keeps that promise. It
//! keeps cached blocks from scattering the live ones, and idle CPUs from holding much.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::classes::{Class, exact};
use super::depot::Depot;
use super::slots::Slot;
use crate::NodeId;
use crate::cache::quota_bytes;

/// Without plenty, caches draw on only this part of what is spare, since their blocks scatter the live ones.
const TIGHT_SHARE: usize = 16;
/// With less, a cache would be mostly its own headers.
const LEAST_QUOTA_BYTES: usize = 1 << 10;
/// With this, every magazine is about as deep as is of any use.
const MOST_QUOTA_BYTES: usize = 64 << 20;
/// A cache makes way for another once its CPU's quota is this many times larger or smaller.
const DRIFT: usize = 2;
/// The depots together may hold this part of what is spare, up to that much each.
const DEPOT_SHARE: usize = 4;
const MOST_DEPOT_BYTES: usize = 64 << 20;
/// Blocks are rounded up to their classes while this much is spare, beyond half of what is in use.
const PLENTY_BYTES: usize = 24 << 20;
/// Under an allowance, a quota starts at this. For each miss that a deeper magazine could have spared, it
/// grows by a share of that, since many CPUs are more likely to be threads that will soon be idle.
const FIRST_QUOTA_BYTES: usize = 16 << 10;
const EARNED_BYTES: usize = 128;
const LEAST_EARNED_BYTES: usize = 2;
/// A class above this is long.
const LONG_BYTES: usize = 64 << 10;

/// What caches may draw on.
#[derive(Clone, Copy)]
pub(super) enum Spare {
    /// Free in the heap, and in its page allocator if it has one.
    Known { bytes: usize, used_bytes: usize },
    /// Another source does not say what it has left, but names an allowance, which each CPU must earn.
    Allowed { bytes: usize },
}

impl Spare {
    pub(super) fn quota_bytes(self, cpus: usize, earned_bytes: usize) -> usize {
        let bytes = match self {
            Self::Known { bytes, .. } if self.is_plenty() => quota_bytes(bytes, cpus),
            Self::Known { bytes, .. } => quota_bytes(bytes / TIGHT_SHARE, cpus),
            Self::Allowed { bytes } => bytes.min(earned_bytes.saturating_add(FIRST_QUOTA_BYTES)),
        };
        bytes.clamp(LEAST_QUOTA_BYTES, MOST_QUOTA_BYTES)
    }

    pub(super) fn depot_bytes(self, nodes: usize) -> usize {
        match self {
            Self::Known { bytes, .. } => MOST_DEPOT_BYTES.min(bytes / DEPOT_SHARE / nodes.max(1)),
            Self::Allowed { bytes } => bytes,
        }
    }

    /// Whether a block should be rounded up to where a cache can take it.
    #[inline]
    pub(super) fn is_plenty(self) -> bool {
        match self {
            Self::Known { bytes, used_bytes } => bytes >= PLENTY_BYTES + used_bytes / 2,
            Self::Allowed { .. } => true,
        }
    }
}

pub(super) struct Budget {
    /// How many caches there are, and the most that they can hold, their own memory included.
    pub(super) caches: usize,
    pub(super) capacity_bytes: usize,
    /// What the page allocator had free at the last look.
    pub(super) source_bytes: usize,
    /// A bit for each long class of which a block has been freed.
    freed_classes: u32,
    depots: [Option<NonNull<Depot>>; NodeId::LIMIT],
}

// SAFETY: the depots are the heap's own, whichever CPU holds the lock.
unsafe impl Send for Budget {}

impl Budget {
    pub(super) const fn new() -> Self {
        Self { caches: 0, capacity_bytes: 0, source_bytes: 0, freed_classes: 0, depots: [None; _] }
    }

    /// Whether a slot's cache has far more than it would get now.
    pub(super) fn is_too_large(&self, spare: Spare, slot: &Slot) -> bool {
        slot.quota_bytes() / DRIFT
            >= spare.quota_bytes(self.caches, slot.earned_bytes.load(Relaxed))
    }

    pub(super) fn is_too_small(&self, spare: Spare, slot: &Slot) -> bool {
        slot.quota_bytes()
            <= spare.quota_bytes(self.caches, slot.earned_bytes.load(Relaxed)) / DRIFT
    }

    /// The size of the block for a request. Rounding lets a cache take the block when it is freed, but costs
    /// a long one whole pages. So that waits until its size has been seen to come back.
    #[inline]
    pub(super) fn block_bytes(&self, spare: Spare, size: usize) -> usize {
        match Class::holding(size) {
            Some(class) if spare.is_plenty() && long_bit(size) & !self.freed_classes == 0 => {
                class.bytes()
            }
            _ => exact(size),
        }
    }

    #[inline]
    pub(super) fn note_freed(&mut self, block_bytes: usize) {
        self.freed_classes |= long_bit(block_bytes);
    }

    pub(super) fn reward(&self, slot: &Slot) {
        let more_bytes = LEAST_EARNED_BYTES.max(EARNED_BYTES / self.caches.max(1));
        slot.earned_bytes
            .store(slot.earned_bytes.load(Relaxed).saturating_add(more_bytes), Relaxed);
    }

    #[inline]
    pub(super) fn depot(&mut self, node: NodeId) -> Option<&mut Depot> {
        // SAFETY: `set_depot` was promised that it stays, and it is borrowed through `self` alone.
        Some(unsafe { (*self.depots.get(node.index())?)?.as_mut() })
    }

    /// Gives `node` a depot, or with `None` takes it away. Returns the address of the one that it had.
    ///
    /// # Safety
    ///
    /// The depot stays for as long as the node has it.
    pub(super) unsafe fn set_depot(
        &mut self,
        node: NodeId,
        depot: Option<NonNull<Depot>>,
    ) -> Option<usize> {
        Some(core::mem::replace(self.depots.get_mut(node.index())?, depot)?.addr().get())
    }

    /// No less than all caches and depots hold.
    pub(super) fn most_cached_bytes(&self) -> usize {
        let mut bytes = self.capacity_bytes;
        for depot in self.depots.iter().flatten() {
            // SAFETY: as in `depot`.
            bytes =
                bytes.saturating_add(unsafe { depot.as_ref() }.bytes + exact(size_of::<Depot>()));
        }
        bytes
    }
}

/// The bit of a long size's class, and otherwise 0.
#[inline]
fn long_bit(size: usize) -> u32 {
    match Class::holding(size) {
        Some(class) if size > LONG_BYTES => 1 << (class.index() % u32::BITS as usize),
        _ => 0,
    }
}
