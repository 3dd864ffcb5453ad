//! How much the caches of all CPUs may hold together, and each one's share of that.
//!
//! A cache's allowance is fixed when it is made. When its fair share has drifted far from that, its
//! CPU frees it and later makes another. Other CPUs are disturbed only when memory is short.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::HAS_SHELVES;
use crate::buddy::order_for;

/// With less, a cache would be mostly its own headers.
const LEAST_ALLOWANCE_BYTES: usize = 8 << 10;
/// With this, every stack is about as deep as is of any use.
const MOST_STACK_BYTES: usize = 16 << 20;
const MOST_ALLOWANCE_BYTES: usize = MOST_STACK_BYTES + (64 << 20);
/// The range of allowances for several threads of a process, any of which may go idle with a full cache.
const THREAD_ALLOWANCE_BYTES: Range<usize> = 512 << 10..3 << 20;
/// A heap that can grow counts as having at least this much.
const LEAST_GROWING_BYTES: usize = 8 << 20;
/// A heap of fixed size rounds no request up to a class within its first so many bytes.
const UNROUNDED_BYTES: usize = 8 << 20;

/// In a large heap, caches stay for as long as more than this is free.
const LAST_FREE_BYTES: usize = 8 << 20;

/// A heap with a smaller budget has no depot, so its gaps close as early as they can.
const LEAST_DEPOT_BUDGET_BYTES: usize = 4 << 20;

/// A roomy heap's cache may come to hold this many times its allowance.
const CREDIT_FACTOR: usize = 16;
/// This part of a credit, up to that much, is for slots.
const SLOT_SHARE: usize = 32;
pub(super) const MOST_SLOT_BYTES: usize = 128 << 10;

/// From this allowance on, the stacks can spare the shelf more than a little.
const PLENTY_BYTES: usize = 1 << 20;
const LEAST_SHELF_BYTES: usize = 32 << 10;

/// The part of an allowance that is for the shelf. A small one has little to spare.
fn shelf_part(allowance_bytes: usize) -> usize {
    let bytes = allowance_bytes.min(PLENTY_BYTES) / 4
        + allowance_bytes.saturating_sub(PLENTY_BYTES) / 3 * 2;
    if bytes < LEAST_SHELF_BYTES {
        0
    } else {
        bytes.max(allowance_bytes.saturating_sub(MOST_STACK_BYTES))
    }
}

/// What a cache may hold, part by part.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    /// For the stacks as they are made.
    pub(super) stack_bytes: usize,
    pub(super) shelf_bytes: usize,
    /// For deepening stacks: the blocks, and their slots.
    pub(super) credit_bytes: usize,
    pub(super) slot_bytes: usize,
}

impl Parts {
    pub(super) fn without_credit(allowance_bytes: usize) -> Self {
        let shelf_bytes = if HAS_SHELVES { shelf_part(allowance_bytes) } else { 0 };
        let stack_bytes = allowance_bytes - shelf_bytes;
        Self { stack_bytes, shelf_bytes, credit_bytes: 0, slot_bytes: 0 }
    }
}

/// How large and how full the heap is.
#[derive(Clone, Copy)]
pub(in crate::heap) struct Room {
    pub(in crate::heap) owned_bytes: usize,
    pub(in crate::heap) used_bytes: usize,
    pub(in crate::heap) can_grow: bool,
    /// Whether it grows from a page allocator, which takes back what it needs. So half of that one's
    /// free high memory counts as owned, if that is more.
    pub(in crate::heap) is_attached: bool,
}

impl Room {
    /// For all caches. It falls to nothing as the heap fills, so that the gaps that they leave behind
    /// are filled in time.
    fn budget_bytes(self) -> usize {
        if self.can_grow {
            return self.owned_bytes.max(LEAST_GROWING_BYTES) / 2;
        }
        let kept_bytes = LAST_FREE_BYTES.min(self.owned_bytes / 4);
        (self.owned_bytes - kept_bytes).saturating_sub(self.used_bytes) / 2
    }

    /// Whether a large block from a shelf may be longer than was asked for.
    pub(super) fn allows_slack(self) -> bool {
        self.can_grow
            || self.owned_bytes > UNROUNDED_BYTES && self.used_bytes < self.owned_bytes / 8 * 5
    }

    /// Whether memory is so plentiful that a block should be rounded up to where a cache can take it.
    pub(in crate::heap) fn allows_rounding(self) -> bool {
        self.can_grow || self.used_bytes < self.owned_bytes.saturating_sub(UNROUNDED_BYTES) / 4
    }
}

pub(in crate::heap) struct Budget {
    /// The allowances of all caches, open or closed.
    granted_bytes: usize,
    /// The highest budget that a growing heap has had since it last had no caches. A trim thus takes
    /// nothing from idle CPUs.
    high_bytes: usize,
    /// The CPUs that have asked for a cache.
    pub(super) users: usize,
}

impl Budget {
    pub(in crate::heap) const fn new() -> Self {
        Self { granted_bytes: 0, high_bytes: 0, users: 0 }
    }

    fn total_bytes(&self, room: Room) -> usize {
        room.budget_bytes().max(if room.can_grow { self.high_bytes } else { 0 })
    }

    /// A quarter of an equal share, which leaves room for CPUs that come later, and for the heap to fill.
    fn fair_bytes(&self, room: Room) -> usize {
        // Counting users in powers of two spares a division.
        let share_bytes = room.budget_bytes() >> order_for(self.users);
        let bytes = share_bytes / 4;
        // Where memory is plentiful, the shelf comes on top.
        let extra_bytes = if HAS_SHELVES { bytes.saturating_sub(PLENTY_BYTES) / 2 } else { 0 };
        (bytes + extra_bytes).clamp(LEAST_ALLOWANCE_BYTES, self.most_bytes(room))
    }

    /// The largest allowance, however large the heap is.
    fn most_bytes(&self, room: Room) -> usize {
        if !HAS_SHELVES {
            return MOST_STACK_BYTES;
        }
        if !room.can_grow || room.is_attached {
            return MOST_ALLOWANCE_BYTES;
        }
        // What a heap keeps from any other source, that source's other users lack.
        if self.users <= 1 {
            return MOST_STACK_BYTES;
        }
        let share_bytes = MOST_STACK_BYTES >> order_for(self.users);
        share_bytes.clamp(THREAD_ALLOWANCE_BYTES.start, THREAD_ALLOWANCE_BYTES.end)
    }

    /// For a new cache of a roomy heap. However large its allowance is, over a third of what it may hold is
    /// credit, which goes to the sizes that its thread uses.
    pub(super) fn parts_with_credit(&self, room: Room, allowance_bytes: usize) -> Parts {
        let (most_bytes, usual) = (self.most_bytes(room), Parts::without_credit(allowance_bytes));
        let stack_bytes = usual.stack_bytes.min(most_bytes / 8);
        let shelf_bytes = usual.shelf_bytes.min(most_bytes / 2);
        let left_bytes =
            most_bytes.min(CREDIT_FACTOR * allowance_bytes) - stack_bytes - shelf_bytes;
        let slot_bytes = MOST_SLOT_BYTES.min(left_bytes / SLOT_SHARE);
        Parts { stack_bytes, shelf_bytes, credit_bytes: left_bytes - slot_bytes, slot_bytes }
    }

    /// No less than all caches hold.
    pub(in crate::heap) fn most_held_bytes(&self, may_have_credit: bool) -> usize {
        let factor = if may_have_credit { CREDIT_FACTOR } else { 1 };
        self.granted_bytes.saturating_mul(factor)
    }

    /// Whether all caches must go.
    pub(super) fn is_overspent(&self, room: Room) -> bool {
        self.granted_bytes > self.total_bytes(room)
    }

    /// Whether all caches must go if the source is short.
    pub(in crate::heap) fn is_lavish(&self, room: Room) -> bool {
        self.granted_bytes > room.budget_bytes()
    }

    /// Whether a cache with this allowance should make way for a smaller or a larger one.
    pub(super) fn is_outdated(&self, room: Room, allowance_bytes: usize) -> bool {
        // While others can still have their shares, making a smaller cache would be work for nothing.
        let is_tight = self.granted_bytes > room.budget_bytes() / 4 * 3;
        is_tight && allowance_bytes > 2 * self.fair_bytes(room)
            || allowance_bytes * 3 < self.offer(room)
    }

    /// The allowance for one more cache, or 0. It leaves at least half of what is left to CPUs that come later.
    pub(super) fn offer(&self, room: Room) -> usize {
        let left_bytes = self.total_bytes(room).saturating_sub(self.granted_bytes);
        let bytes = self.fair_bytes(room).min(left_bytes >> order_for(self.users) >> 1);
        if bytes >= LEAST_ALLOWANCE_BYTES { bytes } else { 0 }
    }

    pub(super) fn grant(&mut self, room: Room, allowance_bytes: usize) {
        if room.can_grow {
            let is_first = self.granted_bytes == 0;
            self.high_bytes = if is_first { room.budget_bytes() } else { self.total_bytes(room) };
        }
        self.granted_bytes += allowance_bytes;
    }

    /// What the caches leave for the depots.
    pub(in crate::heap) fn bytes_for_depots(&self, room: Room) -> usize {
        if room.budget_bytes() < LEAST_DEPOT_BUDGET_BYTES {
            return 0;
        }
        room.budget_bytes().saturating_sub(self.granted_bytes)
    }

    pub(super) fn revoke(&mut self, allowance_bytes: usize) {
        self.granted_bytes -= allowance_bytes;
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    /// CPUs that come one by one, and then stay idle.
    fn allowances(budget: &mut Budget, room: Room, users: usize) -> Vec<usize> {
        let mut arrive = || {
            budget.users += 1;
            let bytes = budget.offer(room);
            budget.grant(room, bytes);
            assert!(!budget.is_overspent(room) && !budget.is_outdated(room, bytes));
            bytes
        };
        (0..users).map(|_| arrive()).collect()
    }

    #[test]
    fn any_number_of_cpus_share_one_budget_that_ends_before_the_heap_is_full() {
        for owned_bytes in [100 << 10, 1 << 20, 5 << 20, 1 << 30] {
            for users in [1, 2, 3, 64, 256] {
                let (mut budget, room) = (
                    Budget::new(),
                    Room { owned_bytes, used_bytes: 0, is_attached: false, can_grow: false },
                );
                let bytes: usize = allowances(&mut budget, room, users).iter().sum();
                assert!((1..=owned_bytes / 2).contains(&bytes));
                let full =
                    Room { used_bytes: owned_bytes - LAST_FREE_BYTES.min(owned_bytes / 4), ..room };
                assert!(budget.is_overspent(full) && Budget::new().offer(full) == 0);
            }
        }
    }

    #[test]
    fn cpus_that_come_late_find_room_and_the_first_then_shrinks() {
        let (mut budget, room) = (
            Budget::new(),
            Room { owned_bytes: 64 << 20, used_bytes: 0, is_attached: false, can_grow: true },
        );
        let all = allowances(&mut budget, room, 64);
        assert!(all.iter().all(|&bytes| bytes != 0) && budget.is_outdated(room, all[0]), "{all:?}");
    }

    #[test]
    fn a_trim_disturbs_no_cpu_but_a_shortage_does() {
        let (mut budget, room) = (
            Budget::new(),
            Room { owned_bytes: 1 << 30, used_bytes: 0, is_attached: false, can_grow: true },
        );
        let first = allowances(&mut budget, room, 8)[0];
        let trimmed = Room { owned_bytes: 1 << 20, ..room };
        assert!(!budget.is_overspent(trimmed) && budget.is_outdated(trimmed, first));
        assert!(
            budget.offer(trimmed) != 0 && budget.is_overspent(Room { can_grow: false, ..trimmed })
        );
    }
}
