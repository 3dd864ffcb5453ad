//! The tables that a window has for good: those that the root points to, and all that cover over 1 GiB.

use core::ops::Range;

use super::tables::{Level, Table, next_entry};
use super::{Entry, Mmu};
use crate::{Frame, PageAllocator, PageError, Platform};

pub(super) struct LastingTables<M> {
    window: Range<usize>,
    root: Table<M>,
    physical_offset: usize,
}

impl<M: Mmu> LastingTables<M> {
    /// # Safety
    ///
    /// Every page table is mapped at that offset, and nobody else changes those of `window`.
    pub(super) unsafe fn of(
        window: &Range<usize>,
        root_level: Level,
        physical_offset: usize,
    ) -> Self {
        // SAFETY: passed on from the caller.
        let root = unsafe { Table::at(M::root(), physical_offset, root_level) };
        Self { window: window.clone(), root, physical_offset }
    }

    /// Also makes sure that nothing is mapped in the window.
    pub(super) fn count_missing(&self) -> Result<usize, PageError> {
        self.count_missing_under(Some(&self.root), self.root.level, self.window.clone())
    }

    fn count_missing_under(
        &self,
        table: Option<&Table<M>>,
        level: Level,
        mut addresses: Range<usize>,
    ) -> Result<usize, PageError> {
        let mut missing = 0;
        while let Some(part) = next_entry(&mut addresses, level) {
            missing += match table.map_or(Entry::Empty, |table| table.get(part.start)) {
                Entry::Empty if !self.has_lasting_entries(level) => 0,
                Entry::Empty if !self.has_lasting_entries(level.below()) => 1,
                Entry::Empty => 1 + self.count_missing_under(None, level.below(), part)?,
                Entry::Table(frame) if self.has_lasting_entries(level) => {
                    let child = self.table(frame, level.below());
                    self.count_missing_under(Some(&child), child.level, part)?
                }
                entry if self.maps_nothing(entry, level) => 0,
                _ => return Err(PageError::WindowInUse),
            };
        }
        Ok(missing)
    }

    fn maps_nothing(&self, entry: Entry, level: Level) -> bool {
        let Entry::Table(frame) = entry else { return entry == Entry::Empty };
        let child = self.table(frame, level.below());
        let mut offsets = (0..level.entry_bytes()).step_by(child.level.entry_bytes());
        offsets.all(|offset| self.maps_nothing(child.get(offset), child.level))
    }

    /// Also unlinks the empty tables that were there, which are not ours to free.
    /// `spares` has a frame for each table that is missing.
    pub(super) fn add_missing<P: Platform>(&self, spares: &mut SpareTables<P>) {
        self.add_missing_under(&self.root, self.window.clone(), &mut || spares.pop());
        M::entries_became_valid(self.window.clone());
    }

    fn add_missing_under(
        &self,
        table: &Table<M>,
        mut addresses: Range<usize>,
        next: &mut dyn FnMut() -> Option<Frame>,
    ) {
        while let Some(part) = next_entry(&mut addresses, table.level) {
            if !self.has_lasting_entries(table.level) {
                if table.get(part.start) != Entry::Empty {
                    table.set(part.start, Entry::Empty);
                    M::flush_tables_on_all_cpus();
                }
                continue;
            }
            if table.get(part.start) == Entry::Empty {
                let frame = next().expect("they were counted");
                self.table(frame, table.level.below()).clear();
                table.set(part.start, Entry::Table(frame));
            }
            if let Entry::Table(frame) = table.get(part.start) {
                self.add_missing_under(&self.table(frame, table.level.below()), part, next);
            }
        }
    }

    fn has_lasting_entries(&self, level: Level) -> bool {
        level > Level::UPPER || level == self.root.level
    }

    fn table(&self, frame: Frame, level: Level) -> Table<M> {
        // SAFETY: it is one of the window's tables or is about to be, so `of` was promised this.
        unsafe { Table::at(frame, self.physical_offset, level) }
    }
}

/// Frames for those tables, all taken before any entry changes. Each holds the number of the next, so they need
/// not be contiguous.
pub(super) struct SpareTables<P: Platform> {
    pages: &'static PageAllocator<'static, P>,
    physical_offset: usize,
    first: Option<Frame>,
}

impl<P: Platform> SpareTables<P> {
    /// # Safety
    ///
    /// Every frame of `pages` is mapped, writable, at that offset.
    pub(super) unsafe fn take(
        count: usize,
        pages: &'static PageAllocator<'static, P>,
        physical_offset: usize,
    ) -> Result<Self, PageError> {
        let mut spares = Self { pages, physical_offset, first: None };
        for _ in 0..count {
            let frame = pages.take_frame()?;
            // SAFETY: the frame is ours, and is mapped there.
            unsafe { spares.link(frame).write(spares.first.replace(frame)) };
        }
        Ok(spares)
    }

    fn pop(&mut self) -> Option<Frame> {
        let frame = self.first?;
        // SAFETY: `take` wrote it.
        self.first = unsafe { self.link(frame).read() };
        Some(frame)
    }

    fn link(&self, frame: Frame) -> *mut Option<Frame> {
        frame.memory(self.physical_offset).cast()
    }
}

impl<P: Platform> Drop for SpareTables<P> {
    fn drop(&mut self) {
        while let Some(frame) = self.pop() {
            // SAFETY: we took it, and no table leads to it.
            unsafe { self.pages.free_frame(frame) };
        }
    }
}
