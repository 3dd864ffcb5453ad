//! Putting frames behind addresses, and the tables that lead to them. The caller has the turn.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::tables::{ENTRIES, Level, Table};
use super::{DirectMappings, Entry, Mmu, SLOT_BYTES};
use crate::{FRAME_BYTES, FrameRange, Mobility, Platform, Zone};

/// What a range is backed with.
#[derive(Clone, Copy)]
pub(super) struct Backing {
    pub(super) mobility: Mobility,
    pub(super) has_huge_pages: bool,
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Whether the frames are there, not counting page tables. It spares most attempts that would fail.
    pub(super) fn could_back(&self, bytes: usize) -> bool {
        self.pages.free_frames_in(self.pages.open_pools(None, Zone::Normal)) >= bytes / FRAME_BYTES
    }

    /// Backs `range` with frames from its start on, and returns how far it got.
    pub(super) fn populate(&self, range: Range<usize>, backing: Backing) -> usize {
        let mut address = range.start;
        while address < range.end
            && let Some(bytes) = self.populate_slot(address..range.end, backing)
        {
            address += bytes;
        }
        if address != range.start {
            M::entries_became_valid(range.start..address);
        }
        address
    }

    /// Backs the start of `range`, within one slot, and returns how many bytes.
    fn populate_slot(&self, range: Range<usize>, backing: Backing) -> Option<usize> {
        let in_slot = (SLOT_BYTES - range.start % SLOT_BYTES).min(range.len()) / FRAME_BYTES;
        // Tables come first, so that the last free frames are not all taken for pages.
        let slots = self.slot_table(range.start)?;
        let may_be_huge = backing.has_huge_pages && slots.get(range.start) == Entry::Empty;
        if may_be_huge
            && in_slot == ENTRIES
            && let Some(page) = self.pages.acquire_huge_page(backing.mobility)
        {
            slots.set(range.start, Entry::HugePage(page.start()));
            return Some(SLOT_BYTES);
        }
        let leaf = self.child_or_new(&slots, range.start)?;
        let mut backed = 0;
        while backed < in_slot {
            let most = in_slot - backed;
            let mut map = |frame| {
                leaf.set(range.start + backed * FRAME_BYTES, Entry::Page(frame));
                backed += 1;
            };
            if !self.pages.acquire_pages(most, backing.mobility, &mut map) {
                break;
            }
        }
        (backed != 0).then_some(backed * FRAME_BYTES)
    }

    /// The table that holds the entry of a slot that the caller owns, made if need be.
    pub(super) fn slot_table(&self, address: usize) -> Option<Table<M>> {
        self.child_or_new(&self.upper_table(address), address)
    }

    fn child_or_new(&self, table: &Table<M>, address: usize) -> Option<Table<M>> {
        // Other mappings may share the table.
        let _space = self.space.lock();
        if table.get(address) == Entry::Empty {
            let frame = self.pages.acquire_tables(1)?.start();
            self.table(frame, Level::Leaf).clear();
            table.set(address, Entry::Table(frame));
        }
        self.child(table, address)
    }

    /// Gives each root entry of the window that has none a table from `frames`.
    pub(super) fn fill_root(&self, mut frames: FrameRange) {
        let root = self.root();
        for address in root_entries(&self.window) {
            if root.get(address) == Entry::Empty {
                self.table(frames.start(), Level::Upper).clear();
                root.set(address, Entry::Table(frames.start()));
                frames = FrameRange { start: frames.start + 1, count: frames.count - 1 };
            }
        }
        M::entries_became_valid(self.window.clone());
    }
}

/// An address under each root entry that `window` touches.
pub(super) fn root_entries(window: &Range<usize>) -> impl Iterator<Item = usize> + use<> {
    let bytes = Level::Root.entry_bytes();
    (window.start / bytes..=(window.end - 1) / bytes).map(move |index| index * bytes)
}
