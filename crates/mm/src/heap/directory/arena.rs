//! One arena: a range of memory, and the record and table that describe it.
//!
//! A region holds its own bookkeeping. Every other arena has that apart, in pages from the source.
//!
//! ```text
//!   a region    | reserve | record | blocks ...            | index | cells |
//!               ^ first            ^ start             end ^         limit ^
//!   apart       | record | index | cells, unless each chunk gets a page for them |
//! ```

use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

use super::table::{BLANK, CELL_BYTES, CELL_SPAN, CHUNK_BYTES, ENTRY_BYTES, Table, first_chunk_of};
use crate::NodeId;
use crate::heap::address::{PAGE_BYTES, UNIT_BYTES, pointer};

const RECORD_BYTES: usize = size_of::<Arena>().next_multiple_of(UNIT_BYTES);

/// Whose memory an arena has, and where its bookkeeping is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The caller's, with the bookkeeping inside. It can be joined with others.
    Region,
    /// The caller's, with the bookkeeping apart, so that all of it is one buddy block.
    Seed,
    /// The source's, which gets it back.
    Grown,
}

/// Writers hold the heap's lock. Readers without it use only the atomics, and the node.
pub(crate) struct Arena {
    pub(super) start: AtomicUsize,
    pub(super) end: AtomicUsize,
    table: AtomicUsize,
    /// The records below it in the directory's tree.
    children: [Link; 2],
    pub(super) rank: u32,
    pub(crate) node: NodeId,
    pub(crate) kind: Kind,
    pub(crate) id: Cell<u64>,
    pub(crate) first: usize,
    pub(crate) limit: Cell<usize>,
    /// The span, less what has gone back to the source.
    pub(crate) owned_bytes: Cell<usize>,
}

/// Where the parts of a table lie that has room for all its cells.
pub(crate) struct TableLayout {
    pub(crate) index: usize,
    /// Where the cell for address 0 would be.
    cells_origin: usize,
}

impl TableLayout {
    /// At the top of a region. What lies below its index is left for blocks.
    pub(crate) fn in_region(first: usize, limit: usize) -> Self {
        let top = limit & !(UNIT_BYTES - 1);
        let cells_origin = top.wrapping_sub(Table::offset_of(top - 1) + CELL_BYTES);
        // The index grows half a cell early, so that no longer region loses more than it gains.
        let chunks = top.saturating_add(CELL_SPAN / 2) / CHUNK_BYTES - first / CHUNK_BYTES + 1;
        let index = cells_origin.wrapping_add(Table::offset_of(first)) - chunks * ENTRY_BYTES;
        Self { index: index & !(UNIT_BYTES - 1), cells_origin }
    }

    /// The entry that leads to the cells of `address`'s chunk.
    pub(crate) fn entry(&self, address: usize) -> usize {
        self.cells_origin.wrapping_add(Table::offset_of(address / CHUNK_BYTES * CHUNK_BYTES))
    }

    /// Makes the chunks that `memory` touches blank in `table`.
    ///
    /// # Safety
    ///
    /// This is the layout of `table`.
    pub(crate) unsafe fn blank(&self, table: Table, mut memory: Range<usize>) {
        while memory.start < memory.end {
            // SAFETY: passed on from the caller.
            unsafe { table.set_entry(memory.start, self.entry(memory.start) | BLANK) };
            memory.start = first_chunk_of(&memory).end;
        }
    }
}

impl Arena {
    /// The whole pages of a region that holds a block of `bytes`, however the region is aligned.
    pub(crate) fn region_bytes_for(bytes: usize) -> Option<usize> {
        let bookkeeping_bytes = bytes / 32 + RECORD_BYTES + 9 * UNIT_BYTES;
        bytes.checked_add(bookkeeping_bytes)?.checked_next_multiple_of(PAGE_BYTES)
    }

    /// What an arena that is no region needs for its bookkeeping, in whole pages.
    pub(crate) fn bookkeeping_bytes(memory: &Range<usize>, kind: Kind) -> usize {
        let cells = if is_paged(memory, kind) { 0 } else { memory.len() / CELL_SPAN + 2 };
        (RECORD_BYTES + index_bytes(memory) + cells * CELL_BYTES).next_multiple_of(PAGE_BYTES)
    }

    /// Writes the record and the index of an arena over `memory`.
    ///
    /// # Safety
    ///
    /// `record` is aligned to 16 bytes. In a region it leaves room for blocks before the table. Otherwise
    /// the ends of `memory` are aligned too, and the record has as much room as `bookkeeping_bytes` gives.
    /// All of it is the arena's until the last use of any handle to it.
    pub(crate) unsafe fn create(
        record: usize,
        kind: Kind,
        memory: &Range<usize>,
        node: NodeId,
    ) -> ArenaRef {
        let (index, mut span) = (record + RECORD_BYTES, memory.clone());
        let layout = if kind == Kind::Region {
            let layout = TableLayout::in_region(memory.start, memory.end);
            span = index..layout.index;
            layout
        } else {
            // A paged table ignores where its entries lead.
            let cells = index + index_bytes(memory);
            TableLayout { index, cells_origin: cells.wrapping_sub(Table::offset_of(memory.start)) }
        };
        // SAFETY: the caller has made room for the record and the table.
        unsafe {
            let table = Table::new(layout.index, memory.start);
            layout.blank(table, memory.start..memory.end & !(UNIT_BYTES - 1));
            pointer(record).cast().write(Self {
                start: AtomicUsize::new(span.start),
                end: AtomicUsize::new(span.end),
                table: AtomicUsize::new(table.0),
                children: [Link::none(), Link::none()],
                rank: rank_of(memory),
                node,
                kind,
                id: Cell::new(0),
                first: memory.start,
                limit: Cell::new(memory.end),
                owned_bytes: Cell::new(0),
            });
        }
        ArenaRef(pointer(record).cast())
    }

    /// Where its blocks can lie, for the holder of the lock. Unlike atomic reads, these cost nothing if unused.
    #[inline]
    pub(crate) fn span(&self) -> Range<usize> {
        // SAFETY: only the holder of the lock writes them.
        unsafe { *self.start.as_ptr()..*self.end.as_ptr() }
    }

    pub(crate) fn set_end(&self, end: usize) {
        self.end.store(end, Relaxed);
    }

    /// All that it was given, or has reserved.
    pub(crate) fn memory(&self) -> Range<usize> {
        self.first..self.limit.get()
    }

    #[inline]
    pub(crate) fn table(&self) -> Table {
        Table(self.table.load(Relaxed))
    }

    pub(crate) fn set_table(&self, table: Table) {
        self.table.store(table.0, Relaxed);
    }

    /// Whether each of its chunks gets a page for its cells.
    pub(crate) fn is_paged(&self) -> bool {
        is_paged(&self.memory(), self.kind)
    }

    /// The part of `address`'s chunk that the table describes.
    pub(crate) fn chunk_of(&self, address: usize) -> Range<usize> {
        let start = self.first.max(address / CHUNK_BYTES * CHUNK_BYTES);
        first_chunk_of(&(start..self.limit.get() & !(UNIT_BYTES - 1)))
    }

    /// Gives `address`'s chunk its cells, unless it has them. The arena is not [paged](Self::is_paged).
    pub(crate) fn set_up_chunk(&self, address: usize) {
        let table = self.table();
        if !table.has_cells(address) {
            // SAFETY: the entry has led to their place from the start.
            unsafe { table.set_up(self.chunk_of(address), table.entry(address) & !BLANK) };
        }
    }
}

/// The cells of a small arena fit in its record's page, and a seed's never go back.
fn is_paged(memory: &Range<usize>, kind: Kind) -> bool {
    kind == Kind::Grown && memory.len() >= CHUNK_BYTES
}

fn index_bytes(memory: &Range<usize>) -> usize {
    ((memory.len() / CHUNK_BYTES + 2) * ENTRY_BYTES).next_multiple_of(CELL_BYTES)
}

/// Larger arenas rank higher, and a hash of the address decides among those of one size.
fn rank_of(memory: &Range<usize>) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (memory.start as u64).wrapping_mul(ODD);
    memory.len().ilog2() << 26 | ((mixed ^ mixed >> 32).wrapping_mul(ODD) >> 38) as u32
}

/// A handle to an arena, for the holder of the heap's lock. It must not be used once that has gone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ArenaRef(NonNull<Arena>);

impl ArenaRef {
    /// The address of the record.
    pub(crate) fn record(self) -> usize {
        self.0.addr().get()
    }

    /// The pages of its record and index, if it is no region.
    pub(crate) fn bookkeeping(self) -> Range<usize> {
        self.record()..self.record() + Arena::bookkeeping_bytes(&self.memory(), self.kind)
    }

    /// The link to its lower child, or with 1 to its upper one. Like the handle, it lasts while the arena does.
    #[inline]
    pub(crate) fn child<'a>(self, side: usize) -> &'a Link {
        // SAFETY: as in `deref`.
        unsafe { &self.0.as_ref().children[side] }
    }

    /// Makes an arena of a copy of its bookkeeping, which is one page.
    ///
    /// # Safety
    ///
    /// `page` has that copy, and is the arena's from now on. The original is not written to again.
    pub(crate) unsafe fn copied_to(self, page: usize) -> Self {
        let (copy, distance) = (Self(pointer(page).cast()), page.wrapping_sub(self.record()));
        let moved_entry = self.table().entry(self.first).wrapping_add(distance);
        // SAFETY: passed on from the caller. What led into the old page now leads into the new one.
        unsafe { copy.set_table(Table::new(page + RECORD_BYTES, self.first)) };
        if !self.is_paged() {
            // SAFETY: likewise. Such an arena lies in one chunk.
            unsafe { copy.table().set_entry(self.first, moved_entry) };
        }
        copy
    }
}

impl Deref for ArenaRef {
    type Target = Arena;

    #[inline]
    fn deref(&self) -> &Arena {
        // SAFETY: `create` initialised it, and the type's rule says that it is still there.
        unsafe { self.0.as_ref() }
    }
}

/// Leads to an arena, or to none.
pub(crate) struct Link(AtomicPtr<Arena>);

impl Link {
    pub(crate) const fn none() -> Self {
        Self(AtomicPtr::new(core::ptr::null_mut()))
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<ArenaRef> {
        Some(ArenaRef(NonNull::new(self.0.load(Relaxed))?))
    }

    pub(crate) fn set(&self, arena: Option<ArenaRef>) {
        self.0.store(arena.map_or(core::ptr::null_mut(), |arena| arena.0.as_ptr()), Relaxed);
    }
}
