//! Taking entries out of the tables, and freeing what they held once no TLB remembers it.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::tables::{Level, Table};
use super::{DirectMappings, Entry, Mmu, SLOT_BYTES};
use crate::buddy::Buddy;
use crate::{FRAME_BYTES, Frame, FrameRange, LockGuard, Order, Platform};

/// How many entries share one TLB shootdown.
const BATCH: usize = 256;

/// Holds the lock from start to end, so that no address is reused before its shootdown.
pub(super) struct Removal<'a, P: Platform, M: Mmu> {
    mappings: &'a DirectMappings<P, M>,
    /// Removed entries, whose frames wait for the next shootdown.
    doomed: [Entry; BATCH],
    len: usize,
    slots: LockGuard<'a, Buddy<'static>, P>,
}

impl<'a, P: Platform, M: Mmu> Removal<'a, P, M> {
    pub(super) fn begin(mappings: &'a DirectMappings<P, M>) -> Self {
        Self { mappings, doomed: [Entry::Empty; _], len: 0, slots: mappings.slots.lock() }
    }

    /// Empties `slots` and makes them free.
    pub(super) fn slots(&mut self, slots: Range<usize>, frees_contents: bool) {
        slots.clone().for_each(|slot| self.empty_slot(slot * SLOT_BYTES, frees_contents));
        self.slots.free_range(slots);
    }

    pub(super) fn empty_slot(&mut self, address: usize, frees_contents: bool) {
        self.empty_below(&self.mappings.root(), address, frees_contents);
    }

    /// Also removes the tables that this leaves empty.
    fn empty_below(&mut self, table: &Table<M>, address: usize, frees_contents: bool) {
        let entry = table.get(address);
        if table.level == Level::Slots {
            if entry != Entry::Empty {
                table.set(address, Entry::Empty);
                self.doom(if frees_contents { entry } else { Entry::Empty });
            }
        } else if let Some(child) = self.mappings.child(table, address) {
            self.empty_below(&child, address, frees_contents);
            // Removal goes upwards, so a next entry that is still there saves the scan.
            if child.get(address + child.level.entry_bytes()) == Entry::Empty && child.is_empty() {
                table.set(address, Entry::Empty);
                self.doom(entry);
            }
        }
    }

    pub(super) fn small_pages(
        &mut self,
        range: Range<usize>,
        mut should_go: impl FnMut(usize, Frame) -> bool,
    ) {
        for slot in (range.start / SLOT_BYTES * SLOT_BYTES..range.end).step_by(SLOT_BYTES) {
            let Some(leaf) = self.mappings.child(&self.mappings.deepest_table(slot).0, slot) else {
                continue;
            };
            for address in
                (slot.max(range.start)..range.end.min(slot + SLOT_BYTES)).step_by(FRAME_BYTES)
            {
                if let Entry::Page(frame) = leaf.get(address)
                    && should_go(address, frame)
                {
                    leaf.set(address, Entry::Empty);
                    self.doom(Entry::Page(frame));
                }
            }
        }
    }

    fn doom(&mut self, entry: Entry) {
        self.doomed[self.len] = entry;
        self.len += 1;
        if self.len == BATCH {
            self.shoot_down_and_free();
        }
    }

    fn shoot_down_and_free(&mut self) {
        M::flush_all_cpus();
        let free = |frame, order: Order| {
            self.mappings.pages.release_to_pool(FrameRange::new(frame, order.frames()))
        };
        for &entry in &self.doomed[..self.len] {
            match entry {
                Entry::Empty => {}
                Entry::Page(frame) | Entry::Moving(frame) => free(frame, Order::FRAME),
                Entry::HugePage(frame) => free(frame, Order::HUGE),
                Entry::Table(table) => {
                    // Only a leaf is removed while it still has entries.
                    self.mappings
                        .table(table, Level::Leaf)
                        .pages()
                        .for_each(|(_, frame)| free(frame, Order::FRAME));
                    free(table, Order::FRAME);
                }
            }
        }
        self.len = 0;
    }
}

impl<P: Platform, M: Mmu> Drop for Removal<'_, P, M> {
    fn drop(&mut self) {
        if self.len != 0 {
            self.shoot_down_and_free();
        }
    }
}
