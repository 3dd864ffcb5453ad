//! One arena: a range of memory, and the record and table that describe it.
//!
//! ```text
//!   a region    | record | lobby | claimed ...        | unclaimed ...     | table |
//!               ^ first          ^ start              ^ claimed       end ^ limit ^
//! ```
//!
//! Memory is *claimed*, and its part of the table set up, a section at a time as it is needed. So
//! making an arena costs the same at any size. Other arenas have their record and table elsewhere.

use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::bins::{run_from, run_until};
use super::queue::Links;
use super::table::{CELL_BYTES, CELL_SPAN, SECTION_BYTES, Table};
use crate::NodeId;
use crate::heap::{PAGE_BYTES, UNIT_BYTES, pointer};

const RECORD_BYTES: usize = size_of::<Arena>().next_multiple_of(UNIT_BYTES);
/// A region sets this part of itself aside as a lobby, if it is asked to.
const LOBBY_SHARE: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::heap) enum Kind {
    /// The caller's memory, which holds its own record and table, and can be joined with others.
    Region,
    /// The caller's memory, with bookkeeping from the source.
    Seed,
    /// From a source that takes back only whole arenas.
    Whole,
    /// From a source that takes back parts. Its table is paged, so that the sheets go back too.
    Parted,
}

/// The heap's lock guards the cells. In an arena from the source, `end` and `table` never change.
pub(in crate::heap) struct Arena {
    pub(in crate::heap) id: u64,
    pub(in crate::heap) node: NodeId,
    pub(in crate::heap) kind: Kind,
    pub(super) first: usize,
    pub(super) limit: Cell<usize>,
    pub(in crate::heap) start: usize,
    pub(super) end: Cell<usize>,
    pub(in crate::heap) table: Table,
    /// The start and end of what is unclaimed. Only a parted arena has any that ends before `end`.
    claimed: AtomicUsize,
    unclaimed_end: Cell<usize>,
    /// The span, less what has gone back to the source.
    pub(in crate::heap) owned_bytes: Cell<usize>,
    pub(super) children: [Cell<Option<ArenaRef>>; 2],
    /// Its place among the node's arenas with unclaimed memory.
    pub(super) queue: Links,
}

impl Arena {
    /// The size of a region that holds a block of `bytes`, however the region is aligned.
    pub(in crate::heap) fn region_bytes_for(bytes: usize) -> Option<usize> {
        bytes.checked_add(bytes / 32 + RECORD_BYTES + 8 * UNIT_BYTES)
    }

    /// An arena within `region`, with a lobby of at most `lobby_bytes`.
    ///
    /// # Safety
    ///
    /// `region` has 256 bytes or more, is writable, and is the arena's for ever.
    pub(super) unsafe fn in_region(
        region: &Range<usize>,
        lobby_bytes: usize,
        id: u64,
        node: NodeId,
    ) -> ArenaRef {
        let record = region.start.next_multiple_of(UNIT_BYTES);
        let (origin, end) = table_in_region(region.start, region.end);
        let lobby_bytes = lobby_bytes.min((end - record) / LOBBY_SHARE) & !(UNIT_BYTES - 1);
        let span = record + RECORD_BYTES + lobby_bytes..end;
        // SAFETY: the record and the table lie in the region, apart from the span and each other.
        unsafe { Self::create(record, Kind::Region, region, span, Table::flat(origin), id, node) }
    }

    /// What an arena of another kind needs for its record and its table or directory.
    pub(in crate::heap) fn bookkeeping_bytes(span: &Range<usize>, kind: Kind) -> usize {
        let (directory, cells) = bookkeeping_parts(span, kind);
        (RECORD_BYTES + directory + cells).next_multiple_of(PAGE_BYTES)
    }

    /// An arena over `span`, whose ends are aligned to 16 bytes.
    ///
    /// # Safety
    ///
    /// `span`, and as much from `record` on as `bookkeeping_bytes` gives, are writable, and are the
    /// arena's until the last use of any handle to it.
    pub(in crate::heap) unsafe fn over(
        span: &Range<usize>,
        kind: Kind,
        record: usize,
        id: u64,
        node: NodeId,
    ) -> ArenaRef {
        let (directory_bytes, cell_bytes) = bookkeeping_parts(span, kind);
        let (directory, before) = (record + RECORD_BYTES, span.start - UNIT_BYTES);
        let cells = directory + directory_bytes;
        let origin = cells.wrapping_sub(Table::offset_of(before));
        // SAFETY: `bookkeeping_parts` made room for the span and for the unit on either side of it.
        unsafe {
            let mut table = Table::flat(origin);
            if kind == Kind::Parted {
                pointer(directory).write_bytes(0, directory_bytes);
                table = Table::paged(directory, before);
            }
            if kind == Kind::Parted && cell_bytes != 0 {
                pointer(cells).write_bytes(0xff, cell_bytes);
                let section = span.start / SECTION_BYTES * SECTION_BYTES;
                table.set_sheet(section, origin.wrapping_add(Table::offset_of(section)));
            }
            Self::create(record, kind, span, span.clone(), table, id, node)
        }
    }

    /// # Safety
    ///
    /// `record` is aligned and has room for an arena.
    unsafe fn create(
        record: usize,
        kind: Kind,
        memory: &Range<usize>,
        span: Range<usize>,
        table: Table,
        id: u64,
        node: NodeId,
    ) -> ArenaRef {
        if kind != Kind::Parted {
            table.clear(memory.start.min(span.start - UNIT_BYTES), span.start);
            table.set_start(span.start, true);
        }
        let arena = Self {
            id,
            node,
            kind,
            first: memory.start,
            limit: Cell::new(memory.end),
            start: span.start,
            end: Cell::new(span.end),
            table,
            claimed: AtomicUsize::new(span.start),
            unclaimed_end: Cell::new(span.start),
            owned_bytes: Cell::new(0),
            children: [const { Cell::new(None) }; 2],
            queue: Links::new(),
        };
        // SAFETY: passed on from the caller.
        unsafe { pointer(record).cast().write(arena) };
        ArenaRef(pointer(record).cast())
    }

    /// Whether its memory is the source's.
    pub(super) fn is_grown(&self) -> bool {
        matches!(self.kind, Kind::Whole | Kind::Parted)
    }

    pub(in crate::heap) fn span(&self) -> Range<usize> {
        self.start..self.end.get()
    }

    pub(in crate::heap) fn unclaimed(&self) -> Range<usize> {
        self.claimed.load(Acquire)..self.unclaimed_end.get()
    }

    pub(super) fn set_unclaimed(&self, memory: Range<usize>) {
        self.claimed.store(memory.start, Release);
        self.unclaimed_end.set(memory.end);
    }

    /// The addresses that the table can be asked about.
    pub(in crate::heap) fn described(&self) -> Range<usize> {
        let is_parted = self.kind == Kind::Parted;
        self.start..if is_parted { self.end.get() } else { self.claimed.load(Acquire) }
    }

    /// The size of the live block that starts at `address`, if one does.
    pub(in crate::heap) fn block_bytes(&self, address: usize) -> Option<usize> {
        if !self.described().contains(&address) {
            return None;
        }
        self.table.block_bytes(address)
    }

    /// Where the run that ends at `boundary` starts, or `boundary` if there is none.
    pub(in crate::heap) fn start_of_run_at(&self, boundary: usize) -> usize {
        let is_free = self.table.is_free(boundary - UNIT_BYTES);
        if is_free { run_until(boundary).start } else { boundary }
    }

    /// Where the run that starts at `boundary` ends, or `boundary` if there is none.
    pub(in crate::heap) fn end_of_run_at(&self, boundary: usize) -> usize {
        if self.table.is_free(boundary) { run_from(boundary).end } else { boundary }
    }

    /// The gap that the unclaimed memory is part of. Empty if there is none.
    pub(in crate::heap) fn unclaimed_gap(&self) -> Range<usize> {
        let Range { start, end } = self.unclaimed();
        if start == end {
            return start..end;
        }
        self.start_of_run_at(start)..if self.kind == Kind::Parted {
            self.end_of_run_at(end)
        } else {
            end
        }
    }

    /// One step of a walk over the free runs: the first in the rest of `cursor`'s section.
    pub(in crate::heap) fn next_run(&self, cursor: &mut usize) -> Option<Range<usize>> {
        let section = self.rest_of_section(cursor);
        let run = run_from(self.table.next_start(section, true)?);
        *cursor = run.end;
        Some(run)
    }

    /// Every gap, claimed or not. This is a walk over the whole table.
    pub(in crate::heap) fn gaps(&self) -> impl Iterator<Item = Range<usize>> {
        let (unclaimed, mut cursor) = (self.unclaimed_gap(), self.start);
        let first = Some(unclaimed.clone()).filter(|gap| !gap.is_empty());
        first.into_iter().chain(core::iter::from_fn(move || {
            while cursor < self.described().end {
                match self.next_run(&mut cursor) {
                    Some(run) if !unclaimed.contains(&run.start) => return Some(run),
                    _ => {}
                }
            }
            None
        }))
    }

    /// The start of the live block that includes `address`. This is a walk back through the table.
    #[cfg(feature = "checked")]
    pub(in crate::heap) fn start_of_block_around(&self, address: usize) -> Option<usize> {
        let mut start =
            Some(address & !(UNIT_BYTES - 1)).filter(|at| self.described().contains(at))?;
        while !self.table.is_start(start) {
            start -= UNIT_BYTES;
        }
        self.block_bytes(start).map(|_| start)
    }

    /// What the table describes from `cursor` to the end of its section, where it leaves the cursor.
    pub(super) fn rest_of_section(&self, cursor: &mut usize) -> Range<usize> {
        let start = self.start.max(*cursor);
        *cursor = (start | (SECTION_BYTES - 1)).saturating_add(1);
        start..self.described().end.min(*cursor)
    }

    /// Whether the page of `address` has been given back, or has yet to be claimed from a paged table.
    pub(in crate::heap) fn has_hole_at(&self, address: usize) -> bool {
        self.kind == Kind::Parted && self.table.is_hole(address..address + 1)
    }

    /// Whether the section of `address` must be given a sheet before any of it is claimed.
    pub(in crate::heap) fn lacks_sheet(&self, address: usize) -> bool {
        self.kind == Kind::Parted && self.table.sheet(address).is_none()
    }

    /// # Safety
    ///
    /// `page` is writable, and the arena's until `take_unused_sheet` returns it.
    pub(in crate::heap) unsafe fn give_sheet(&self, address: usize, page: usize) {
        // SAFETY: passed on from the caller, and all ones are holes.
        unsafe {
            pointer(page).write_bytes(0xff, PAGE_BYTES);
            self.table.set_sheet(address, page);
        }
    }

    /// Takes away the sheet for `address` if a parted arena has claimed nothing in that section.
    pub(in crate::heap) fn take_unused_sheet(&self, address: usize) -> Option<usize> {
        let (table, section) = (&self.table, address / SECTION_BYTES * SECTION_BYTES);
        if self.span().len() < SECTION_BYTES || !table.is_hole(section..section + SECTION_BYTES) {
            return None;
        }
        let sheet = table.sheet(address);
        // SAFETY: that leaves the section without a sheet.
        unsafe { table.set_sheet(address, 0) };
        sheet
    }
}

/// The origin of a table at the top of a region, which describes all of it, and what is left below.
pub(super) fn table_in_region(first: usize, limit: usize) -> (usize, usize) {
    let top = limit & !(UNIT_BYTES - 1);
    let origin = top.wrapping_sub(Table::offset_of(top - 1) + CELL_BYTES);
    (origin, origin.wrapping_add(Table::offset_of(first)) & !(UNIT_BYTES - 1))
}

/// The bytes of an arena's directory, and of the cells that lie with its record. A parted arena of
/// less than a section keeps its cells there, which saves it a page.
fn bookkeeping_parts(span: &Range<usize>, kind: Kind) -> (usize, usize) {
    let cells = (span.len() / CELL_SPAN + 3) * CELL_BYTES;
    if kind != Kind::Parted {
        return (0, cells);
    }
    let directory = (span.len() / SECTION_BYTES + 4) * size_of::<usize>();
    (directory.next_multiple_of(CELL_BYTES), if span.len() < SECTION_BYTES { cells } else { 0 })
}

/// A handle to an arena. Whoever holds the heap's lock can use it, and so can the owner of a block
/// in an arena from the source, since that goes only when it is empty.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) struct ArenaRef(NonNull<Arena>);

impl ArenaRef {
    /// The address of the record.
    pub(in crate::heap) fn record(self) -> usize {
        self.0.addr().get()
    }

    /// # Safety
    ///
    /// `record` came from [`record`](Self::record), and the arena is still there.
    pub(in crate::heap) unsafe fn at(record: usize) -> Self {
        Self(pointer(record).cast())
    }

    /// Memory of a region that is no part of its span. Empty in other arenas.
    pub(super) fn lobby(self) -> Range<usize> {
        if self.kind == Kind::Region { self.record() + RECORD_BYTES..self.start } else { 0..0 }
    }
}

impl Deref for ArenaRef {
    type Target = Arena;

    fn deref(&self) -> &Arena {
        // SAFETY: `create` initialised it, and the type's rule says that it is still there.
        unsafe { self.0.as_ref() }
    }
}
