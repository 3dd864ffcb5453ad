//! Moving mapped frames for compaction, while other CPUs go on using them.
//!
//! A batch of pages is made to fault, every TLB is flushed, and only then are the pages copied and
//! mapped again. A CPU that touches one meanwhile waits in its page-fault handler. No lock is taken
//! between the first step and the last, so whatever that CPU holds cannot stall the copy.

use super::tables::{ENTRIES, Level, Table};
use super::{DirectMappings, Entry, Mmu};
use crate::{Compaction, Compactor, FRAME_BYTES, Frame, Movable, Platform};

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Moves 4 KiB pages so that free frames merge, and returns how many it moved.
    pub fn compact(&self, goal: Compaction) -> usize {
        let _slots = self.slots.lock();
        self.pages.compact(&mut Locked(self), goal)
    }

    /// For the handler of a fault on a page that is not present. Waits while that page is being moved,
    /// and returns whether it is mapped now, so that the access can be tried again. It takes no lock.
    pub fn wait_for_move(&self, address: usize) -> bool {
        loop {
            match self.page_entry(address) {
                Entry::Moving(_) => P::relax(),
                entry => return matches!(entry, Entry::Page(_)),
            }
        }
    }
}

/// The mappings, with their lock held.
struct Locked<'a, P: Platform, M>(&'a DirectMappings<P, M>);

impl<P: Platform, M: Mmu> Locked<'_, P, M> {
    fn leaves(&self) -> impl Iterator<Item = Table<M>> {
        self.0.used_slots().filter_map(|(_, entry)| match entry {
            Entry::Table(frame) => Some(self.0.table(frame, Level::Leaf)),
            _ => None,
        })
    }
}

impl<P: Platform, M: Mmu> Movable for Locked<'_, P, M> {
    fn for_each_frame(&mut self, mut visit: impl FnMut(Frame)) {
        self.leaves().for_each(|leaf| leaf.pages().for_each(|(_, frame)| visit(frame)));
    }

    fn relocate<Q: Platform>(&mut self, compactor: &mut Compactor<'_, '_, Q>) {
        for leaf in self.leaves() {
            // For each entry, its new frame until the copy and its old one after. Frame 0 is never managed.
            let mut others = [Frame(0); ENTRIES];
            for (offset, frame) in leaf.pages() {
                others[offset / FRAME_BYTES] = compactor.destination(frame).unwrap_or(Frame(0));
            }
            if others.iter().all(|other| other.0 == 0) {
                continue;
            }
            for (offset, frame) in
                leaf.pages().filter(|(offset, _)| others[offset / FRAME_BYTES].0 != 0)
            {
                leaf.set(offset, Entry::Moving(frame));
            }
            M::flush_all_cpus();
            for (offset, other) in (0..).step_by(FRAME_BYTES).zip(&mut others) {
                if let Entry::Moving(old) = leaf.get(offset) {
                    // SAFETY: both frames are ours, and after the flush no CPU can reach either.
                    unsafe {
                        self.0
                            .frame_memory(old)
                            .copy_to_nonoverlapping(self.0.frame_memory(*other), FRAME_BYTES)
                    };
                    leaf.set(offset, Entry::Page(core::mem::replace(other, old)));
                }
            }
            for old in others.into_iter().filter(|old| old.0 != 0) {
                // SAFETY: no table and no TLB refers to it any more.
                unsafe { compactor.vacated(old) };
            }
        }
    }
}
