//! How much the caches and the depot may hold.
//!
//! Everything that they hold is freed before a request fails, so a limit is not what keeps that promise. It
//! keeps cached blocks from scattering the live ones, and idle CPUs from holding much.

#![forbid(unsafe_code)]

use super::classes::{Class, exact};
use crate::cache::quota_bytes;

/// Pressure is low while this much is spare, beyond a quarter of what is in use.
const PLENTY_BYTES: usize = 24 << 20;
/// Under high pressure, caches draw on only this part of what is spare.
const HIGH_PRESSURE_SHARE: usize = 16;
/// With less, a cache would be mostly its own headers.
const LEAST_QUOTA_BYTES: usize = 1 << 10;
/// With this, every magazine is about as deep as is of any use, and so is the depot.
const MOST_BYTES: usize = 64 << 20;
/// The depot may hold this part of what is spare.
const DEPOT_SHARE: usize = 4;
/// Where pressure is unknown, a quota starts at this, and each miss adds a share of that.
const FIRST_QUOTA_BYTES: usize = 16 << 10;
const MISS_BYTES: usize = 128;

/// How short memory is. *Spare* is what is free in the heap, and in its page allocator if it has one.
#[derive(Clone, Copy)]
pub(super) enum Pressure {
    Low {
        spare_bytes: usize,
    },
    High {
        spare_bytes: usize,
    },
    /// Any other source does not say what it has left, but names an allowance.
    Unknown {
        allowed_bytes: usize,
    },
}

impl Pressure {
    #[inline]
    pub(super) fn of(spare_bytes: usize, used_bytes: usize) -> Self {
        let is_plenty = spare_bytes >= PLENTY_BYTES + used_bytes / 4;
        if is_plenty { Self::Low { spare_bytes } } else { Self::High { spare_bytes } }
    }

    /// For one of `cpus` with caches, which has had that many `misses`.
    pub(super) fn quota_bytes(self, cpus: usize, misses: usize) -> usize {
        let bytes = match self {
            Self::Low { spare_bytes } => quota_bytes(spare_bytes, cpus),
            Self::High { spare_bytes } => quota_bytes(spare_bytes / HIGH_PRESSURE_SHARE, cpus),
            Self::Unknown { allowed_bytes } => allowed_bytes
                .min(FIRST_QUOTA_BYTES.saturating_add(misses.saturating_mul(MISS_BYTES) / cpus)),
        };
        bytes.clamp(LEAST_QUOTA_BYTES, MOST_BYTES)
    }

    #[inline]
    pub(super) fn depot_bytes(self) -> usize {
        match self {
            Self::Low { spare_bytes } | Self::High { spare_bytes } => {
                MOST_BYTES.min(spare_bytes / DEPOT_SHARE)
            }
            Self::Unknown { allowed_bytes } => allowed_bytes,
        }
    }

    /// The size of the block for a request. Rounding it up to its class lets a cache take it later.
    #[inline]
    pub(super) fn block_bytes(self, size: usize) -> usize {
        match (self, Class::holding(size)) {
            (Self::Low { .. } | Self::Unknown { .. }, Some(class)) => class.bytes(),
            _ => exact(size),
        }
    }
}
