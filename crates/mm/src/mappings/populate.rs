//! Putting frames behind addresses, and the tables that lead to them.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::tables::{Level, Table};
use super::{DirectMappings, Entry, Mmu, SLOT_BYTES};
use crate::pages::Effort;
use crate::{FRAME_BYTES, Frame, FrameRange, Mobility, Order, Platform, Request};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PageSizes {
    Any,
    Small,
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Backs `range` with frames from its start on, and returns how far it got.
    pub(super) fn populate(&self, range: Range<usize>, sizes: PageSizes) -> usize {
        let (mut address, mut node) = (range.start, self.pages.home_node());
        while address < range.end {
            let slot_end = (address + 1).next_multiple_of(SLOT_BYTES).min(range.end);
            let may_be_huge = sizes == PageSizes::Any && slot_end - address == SLOT_BYTES;
            let huge = Request::order(Order::HUGE).movable().with_effort(Effort::Glance);
            if let Some(page) = node
                .filter(|_| may_be_huge)
                .and_then(|node| self.pages.acquire(huge.on_node(node)).ok())
            {
                if self.link(address, Entry::HugePage(page.start())).is_none() {
                    self.pages.release_to_pool(page);
                    return address;
                }
                address = slot_end;
                continue;
            }
            let Some(leaf) = self.leaf_for(address) else { return address };
            let mut latest = None;
            while address < slot_end {
                let Ok(page) = self.pages.acquire(Request::FRAME.movable()) else { return address };
                leaf.set(address, Entry::Page(page.start()));
                (address, latest) = (address + FRAME_BYTES, Some(page.start()));
            }
            // Once single frames come from a farther node, so may huge pages.
            node = latest.and_then(|frame| self.pages.node_of(frame));
        }
        address
    }

    /// The page table of a slot that the caller owns, made if need be.
    fn leaf_for(&self, address: usize) -> Option<Table<M>> {
        if let Entry::Table(frame) = self.slot_entry(address) {
            return Some(self.table(frame, Level::Leaf));
        }
        let frame = self.new_table()?;
        if self.link(address, Entry::Table(frame)).is_none() {
            self.free_table(frame);
            return None;
        }
        Some(self.table(frame, Level::Leaf))
    }

    /// Sets a slot's entry, adding the tables above it if need be.
    pub(super) fn link(&self, address: usize, entry: Entry) -> Option<()> {
        let mut spares = [None; 2];
        let linked = loop {
            let slots = self.slots.lock();
            let (mut table, missing) = self.deepest_table(address);
            if missing <= spares.iter().flatten().count() {
                for frame in spares.iter_mut().filter_map(Option::take).take(missing) {
                    table.set(address, Entry::Table(frame));
                    table = self.table(frame, table.level.below());
                }
                table.set(address, entry);
                break Some(());
            }
            drop(slots);
            let Some(frame) = self.new_table() else { break None };
            spares = [Some(frame), spares[0]];
        };
        spares.into_iter().flatten().for_each(|frame| self.free_table(frame));
        linked
    }

    fn new_table(&self) -> Option<Frame> {
        let frame = self.pages.acquire(Request::FRAME).ok()?.start();
        self.table(frame, Level::Leaf).clear();
        Some(frame)
    }

    fn free_table(&self, frame: Frame) {
        self.pages.release(FrameRange::new(frame, 1), Mobility::Pinned);
    }
}
