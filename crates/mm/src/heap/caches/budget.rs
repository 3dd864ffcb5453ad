//! How much the caches of all CPUs may hold together, and each one's share of that.
//!
//! All caches have the same allowance, fixed when the first is made. When the fair share has drifted
//! far from it, they are all flushed, and each CPU makes a new one when it needs it.

#![forbid(unsafe_code)]

/// With less, a cache would be mostly its own indices.
const LEAST_ALLOWANCE_BYTES: usize = 8 << 10;
/// With this, every stack is about as deep as is of any use.
const MOST_ALLOWANCE_BYTES: usize = 16 << 20;
/// A heap that can grow counts as having at least this much.
const LEAST_GROWING_BYTES: usize = 4 << 20;
/// A heap of fixed size rounds no request up to a class within its first so many bytes.
const UNROUNDED_BYTES: usize = 8 << 20;

/// How large and how full the heap is.
#[derive(Clone, Copy)]
pub(in crate::heap) struct Room {
    pub(in crate::heap) owned_bytes: usize,
    pub(in crate::heap) used_bytes: usize,
    pub(in crate::heap) can_grow: bool,
}

impl Room {
    /// For all caches. It falls to nothing as the heap fills, so that the gaps that they leave behind
    /// are filled in time.
    fn budget_bytes(self) -> usize {
        if self.can_grow {
            return self.owned_bytes.max(LEAST_GROWING_BYTES) / 2;
        }
        (self.owned_bytes / 4 * 3).saturating_sub(self.used_bytes) / 2
    }

    /// Whether memory is so plentiful that a block should be rounded up to where a cache can take it.
    pub(in crate::heap) fn allows_rounding(self) -> bool {
        self.can_grow || self.used_bytes < self.owned_bytes.saturating_sub(UNROUNDED_BYTES) / 4
    }
}

pub(in crate::heap) struct Budget {
    allowance_bytes: usize,
    /// The open caches.
    caches: usize,
    /// The CPUs that have asked for one.
    pub(super) users: usize,
}

impl Budget {
    pub(in crate::heap) const fn new() -> Self {
        Self { allowance_bytes: 0, caches: 0, users: 0 }
    }

    /// Half of an equal share, which leaves the heap room to fill before the caches must shrink.
    #[inline(never)]
    fn fair_bytes(&self, room: Room) -> usize {
        let share_bytes = room.budget_bytes() >> (2 * self.users.max(1) - 1).ilog2();
        (share_bytes / 2).clamp(LEAST_ALLOWANCE_BYTES, MOST_ALLOWANCE_BYTES)
    }

    /// Whether the open caches may hold too much, or could hold much more.
    pub(in crate::heap) fn is_outdated(&self, room: Room) -> bool {
        if self.caches == 0 {
            return false;
        }
        let fair_bytes = self.fair_bytes(room);
        self.caches * self.allowance_bytes > room.budget_bytes()
            || self.allowance_bytes > 2 * fair_bytes
            || self.allowance_bytes * 3 < fair_bytes
    }

    /// The allowance for one more cache, if there is room for it and some to spare.
    pub(super) fn offer(&self, room: Room) -> Option<usize> {
        let bytes = if self.caches == 0 { self.fair_bytes(room) } else { self.allowance_bytes };
        ((self.caches + 2).saturating_mul(bytes) <= room.budget_bytes()).then_some(bytes)
    }

    /// Takes up an offer, unless another CPU has since settled on a different allowance.
    pub(super) fn grant(&mut self, allowance_bytes: usize) -> bool {
        if self.caches != 0 && allowance_bytes != self.allowance_bytes {
            return false;
        }
        (self.allowance_bytes, self.caches) = (allowance_bytes, self.caches + 1);
        true
    }

    pub(super) fn revoke(&mut self) {
        self.caches -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn granted_to(users: usize, room: Room) -> Budget {
        let mut budget = Budget { users, ..Budget::new() };
        while budget.caches < users
            && let Some(bytes) = budget.offer(room)
        {
            assert!(budget.grant(bytes));
        }
        budget
    }

    #[test]
    fn any_number_of_cpus_share_one_budget_that_ends_at_three_quarters() {
        for owned_bytes in [100 << 10, 1 << 20, 5 << 20, 1 << 30] {
            for users in [1, 2, 3, 64, 256] {
                let room = Room { owned_bytes, used_bytes: 0, can_grow: false };
                let budget = granted_to(users, room);
                assert!(budget.caches != 0 && !budget.is_outdated(room));
                assert!(budget.caches * budget.allowance_bytes <= owned_bytes / 8 * 3);
                let full = Room { used_bytes: owned_bytes / 4 * 3, ..room };
                assert!(budget.is_outdated(full) && granted_to(users, full).caches == 0);
            }
        }
    }

    #[test]
    fn a_cpu_that_comes_late_gets_its_share() {
        let room = Room { owned_bytes: 4 << 20, used_bytes: 0, can_grow: false };
        let budget = Budget { users: 4, ..granted_to(1, room) };
        assert!(budget.is_outdated(room));
        assert_eq!(granted_to(4, room).caches, 4);
    }
}
