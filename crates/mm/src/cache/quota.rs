//! The one rule that sizes all magazines.
//!
//! CPUs have equal *quotas* in half of the spare memory, or under high pressure in a much smaller part.
//! Each magazine holds an equal part of its CPU's quota, up to a limit. Where nobody knows what is spare, a
//! quota starts small and grows with its CPU's misses.
//!
//! A quota is a target. A cache whose magazines are all full holds several times as much. Frames apply the
//! rule once, at the start, with a smaller part for short runs.
//!
//! All that is cached is freed before a request fails, so the rule is not what keeps that promise. It keeps
//! cached items from scattering the live ones.

#![forbid(unsafe_code)]

use core::ops::Range;

/// Pressure is low while this much is spare, beyond a quarter of what is in use.
const PLENTY_BYTES: usize = 24 << 20;
/// Under high pressure, caches draw on only this part of what is spare.
const HIGH_PRESSURE_SHARE: usize = 32;
/// These spare bytes count that many more times: a smaller heap cannot afford that, and a larger one has enough.
const MEDIUM_BYTES: Range<usize> = 256 << 10..1 << 20;
const MEDIUM_WEIGHT: usize = 3;
/// Even a full heap caches a few of its smallest blocks.
const LEAST_QUOTA_BYTES: usize = 1 << 10;
/// A depot may hold as much as is spare, up to this.
const MOST_DEPOT_BYTES: usize = 64 << 20;
/// Where pressure is unknown, a quota starts at this, and each miss adds that, divided among the CPUs.
const FIRST_QUOTA_BYTES: usize = 16 << 10;
const MISS_BYTES: usize = 128;

/// Fewer than there are classes, since few magazines are ever full at once.
const QUOTA_PARTS: usize = 16;
const MOST_ITEMS: usize = 256;
/// Beyond a few items, a magazine holds no more than this.
const MOST_MAGAZINE_BYTES: usize = 1 << 20;
const FEW_ITEMS: usize = 8;

/// How short memory is.
#[derive(Clone, Copy)]
pub(crate) enum Pressure {
    Low {
        spare_bytes: usize,
    },
    High {
        spare_bytes: usize,
    },
    /// The memory comes from someone who does not say what is left, but names a limit.
    Unknown {
        limit_bytes: usize,
    },
}

impl Pressure {
    #[inline]
    pub(crate) fn of(spare_bytes: usize, used_bytes: usize) -> Self {
        let is_plenty = spare_bytes >= PLENTY_BYTES + used_bytes / 4;
        if is_plenty { Self::Low { spare_bytes } } else { Self::High { spare_bytes } }
    }

    /// For one of `cpus` with caches, which has had that many `misses`.
    pub(crate) fn quota_bytes(self, cpus: usize, misses: usize) -> usize {
        let bytes = match self {
            Self::Low { spare_bytes } => spare_bytes / 2,
            Self::High { spare_bytes } => {
                let medium_bytes =
                    spare_bytes.min(MEDIUM_BYTES.end).saturating_sub(MEDIUM_BYTES.start);
                (spare_bytes + MEDIUM_WEIGHT * medium_bytes) / HIGH_PRESSURE_SHARE
            }
            Self::Unknown { limit_bytes } => {
                let earned_bytes = misses.saturating_mul(MISS_BYTES) / cpus.max(1);
                return limit_bytes.min(earned_bytes.saturating_add(FIRST_QUOTA_BYTES));
            }
        };
        (bytes / cpus.max(1)).max(LEAST_QUOTA_BYTES)
    }

    #[inline]
    pub(crate) fn depot_bytes(self) -> usize {
        match self {
            Self::Low { spare_bytes } | Self::High { spare_bytes } => {
                MOST_DEPOT_BYTES.min(spare_bytes)
            }
            Self::Unknown { limit_bytes } => limit_bytes,
        }
    }
}

/// How many items of that size a magazine holds.
pub(crate) fn depth(quota_bytes: usize, item_bytes: usize) -> usize {
    let most = (MOST_MAGAZINE_BYTES / item_bytes).clamp(FEW_ITEMS, MOST_ITEMS);
    most.min(quota_bytes / QUOTA_PARTS / item_bytes)
}
