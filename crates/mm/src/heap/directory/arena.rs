//! One arena: a range of memory, and the record and table that describe it.
//!
//! A region holds its own bookkeeping. Every other arena has that apart, in pages from the source.
//!
//! ```text
//!   a region    | record | reserve | blocks ...            | index | cells |
//!               ^ first            ^ start             end ^         limit ^
//!   apart       | record | index | cells, unless each chunk gets a page for them |
//! ```

use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::table::{BLANK, CELL_BYTES, CELL_SPAN, CHUNK_BYTES, ENTRY_BYTES, Table, first_chunk_of};
use crate::NodeId;
use crate::heap::address::{PAGE_BYTES, UNIT_BYTES, pointer};

const RECORD_BYTES: usize = size_of::<Arena>().next_multiple_of(UNIT_BYTES);
/// A region sets this part of itself aside as a reserve, if it is asked to.
const RESERVE_SHARE: usize = 1024;

/// Whose memory an arena has, and where its bookkeeping is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::heap) enum Kind {
    /// The caller's, with the bookkeeping inside. It can be joined with others.
    Region,
    /// The caller's, with the bookkeeping apart, so that all of it is one buddy block.
    Seed,
    /// The source's, which gets it back.
    Grown,
}

/// Writers hold the heap's lock. Readers without it use only the atomics, and the node.
pub(in crate::heap) struct Arena {
    pub(super) start: AtomicUsize,
    pub(super) end: AtomicUsize,
    table: AtomicUsize,
    /// The records below it in the directory's tree, or 0.
    pub(super) children: [AtomicUsize; 2],
    pub(super) rank: u32,
    pub(in crate::heap) node: NodeId,
    pub(in crate::heap) kind: Kind,
    pub(in crate::heap) id: u64,
    pub(in crate::heap) first: usize,
    pub(in crate::heap) limit: Cell<usize>,
    /// The span, less what has gone back to the source.
    pub(in crate::heap) owned_bytes: Cell<usize>,
}

/// Where the parts of a table lie that has room for all its cells.
pub(in crate::heap) struct TableLayout {
    pub(in crate::heap) index: usize,
    /// Where the cell for address 0 would be.
    cells_origin: usize,
}

impl TableLayout {
    /// At the top of a region. What lies below its index is left for blocks.
    pub(in crate::heap) fn in_region(first: usize, limit: usize) -> Self {
        let top = limit & !(UNIT_BYTES - 1);
        let cells_origin = top.wrapping_sub(Table::offset_of(top - 1) + CELL_BYTES);
        // The index grows half a cell early, so that no longer region loses more than it gains.
        let chunks = top.saturating_add(CELL_SPAN / 2) / CHUNK_BYTES - first / CHUNK_BYTES + 1;
        let index = cells_origin.wrapping_add(Table::offset_of(first)) - chunks * ENTRY_BYTES;
        Self { index: index & !(UNIT_BYTES - 1), cells_origin }
    }

    /// The entry that leads to the cells of `address`'s chunk.
    pub(in crate::heap) fn entry(&self, address: usize) -> usize {
        self.cells_origin.wrapping_add(Table::offset_of(address / CHUNK_BYTES * CHUNK_BYTES))
    }

    /// Makes the chunks that `memory` touches blank in `table`.
    ///
    /// # Safety
    ///
    /// This is the layout of `table`.
    pub(in crate::heap) unsafe fn blank(&self, table: Table, mut memory: Range<usize>) {
        while memory.start < memory.end {
            // SAFETY: passed on from the caller.
            unsafe { table.set_entry(memory.start, self.entry(memory.start) | BLANK) };
            memory.start = first_chunk_of(&memory).end;
        }
    }
}

impl Arena {
    /// The size of a region that holds a block of `bytes`, however the region is aligned.
    pub(in crate::heap) fn region_bytes_for(bytes: usize) -> Option<usize> {
        bytes.checked_add(bytes / 32 + RECORD_BYTES + 8 * UNIT_BYTES)
    }

    /// An arena within `region`, with a reserve of at most `reserve_bytes`.
    ///
    /// # Safety
    ///
    /// `region` has 256 bytes or more, is writable, and is the arena's for ever.
    pub(in crate::heap) unsafe fn in_region(
        region: &Range<usize>,
        reserve_bytes: usize,
        id: u64,
        node: NodeId,
    ) -> ArenaRef {
        let record = region.start.next_multiple_of(UNIT_BYTES);
        let layout = TableLayout::in_region(region.start, region.end);
        let reserve_bytes = reserve_bytes.min((layout.index - record) / RESERVE_SHARE);
        let span = record + RECORD_BYTES + (reserve_bytes & !(UNIT_BYTES - 1))..layout.index;
        // SAFETY: the record and the table lie in the region, apart from the span and each other.
        unsafe {
            let table = Table::new(layout.index, region.start);
            layout.blank(table, region.start..region.end & !(UNIT_BYTES - 1));
            Self::create(record, Kind::Region, region, span, table, id, node)
        }
    }

    /// What [`apart`](Self::apart) needs, in whole pages.
    pub(in crate::heap) fn bookkeeping_bytes(memory: &Range<usize>, kind: Kind) -> usize {
        let cells = if is_paged(memory, kind) { 0 } else { memory.len() / CELL_SPAN + 2 };
        (RECORD_BYTES + index_bytes(memory) + cells * CELL_BYTES).next_multiple_of(PAGE_BYTES)
    }

    /// An arena over `memory`, whose ends are aligned to 16 bytes. Its span ends at `end` for now.
    ///
    /// # Safety
    ///
    /// The span, and as much from `record` on as `bookkeeping_bytes` gives, are writable, and are the
    /// arena's until the last use of any handle to it.
    pub(in crate::heap) unsafe fn apart(
        memory: &Range<usize>,
        end: usize,
        kind: Kind,
        record: usize,
        id: u64,
        node: NodeId,
    ) -> ArenaRef {
        let index = record + RECORD_BYTES;
        let cells_origin =
            (index + index_bytes(memory)).wrapping_sub(Table::offset_of(memory.start));
        // SAFETY: `bookkeeping_bytes` made room for these. A paged table ignores where its entries lead.
        unsafe {
            let table = Table::new(index, memory.start);
            TableLayout { index, cells_origin }.blank(table, memory.clone());
            Self::create(record, kind, memory, memory.start..end, table, id, node)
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
        let arena = Self {
            start: AtomicUsize::new(span.start),
            end: AtomicUsize::new(span.end),
            table: AtomicUsize::new(table.to_word()),
            children: [AtomicUsize::new(0), AtomicUsize::new(0)],
            rank: rank_of(memory),
            node,
            kind,
            id,
            first: memory.start,
            limit: Cell::new(memory.end),
            owned_bytes: Cell::new(0),
        };
        // SAFETY: passed on from the caller.
        unsafe { pointer(record).cast().write(arena) };
        ArenaRef(pointer(record).cast())
    }

    /// Where its blocks can lie.
    #[inline]
    pub(in crate::heap) fn span(&self) -> Range<usize> {
        self.start.load(Relaxed)..self.end.load(Relaxed)
    }

    pub(in crate::heap) fn set_end(&self, end: usize) {
        self.end.store(end, Relaxed);
    }

    /// All that it was given, or has reserved.
    pub(in crate::heap) fn memory(&self) -> Range<usize> {
        self.first..self.limit.get()
    }

    #[inline]
    pub(in crate::heap) fn table(&self) -> Table {
        Table::from_word(self.table.load(Relaxed))
    }

    pub(in crate::heap) fn set_table(&self, table: Table) {
        self.table.store(table.to_word(), Relaxed);
    }

    /// Whether each of its chunks gets a page for its cells.
    pub(in crate::heap) fn is_paged(&self) -> bool {
        is_paged(&self.memory(), self.kind)
    }

    /// The part of `address`'s chunk that the table describes.
    pub(in crate::heap) fn chunk_of(&self, address: usize) -> Range<usize> {
        let start = self.first.max(address / CHUNK_BYTES * CHUNK_BYTES);
        first_chunk_of(&(start..self.limit.get() & !(UNIT_BYTES - 1)))
    }

    /// Gives `address`'s chunk its cells, unless it has them. The arena is not [paged](Self::is_paged).
    pub(in crate::heap) fn set_up_chunk(&self, address: usize) {
        let table = self.table();
        if !table.has_cells(address) {
            // SAFETY: the entry has led to their place from the start.
            unsafe { table.set_up(self.chunk_of(address), table.entry(address) & !BLANK) };
        }
    }

    /// The size of the live block that starts at `address`, if one does. The caller has the lock.
    #[inline]
    pub(in crate::heap) fn block_bytes(&self, address: usize) -> Option<usize> {
        self.table().block_bytes(address, || true)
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
pub(in crate::heap) struct ArenaRef(NonNull<Arena>);

impl ArenaRef {
    /// The address of the record.
    pub(in crate::heap) fn record(self) -> usize {
        self.0.addr().get()
    }

    /// The arena that a link leads to.
    #[inline]
    pub(super) fn behind(link: &AtomicUsize) -> Option<Self> {
        NonNull::new(core::ptr::with_exposed_provenance_mut(link.load(Relaxed))).map(Self)
    }

    /// Memory of a region that is no part of its span. Empty in other arenas.
    pub(in crate::heap) fn reserve(self) -> Range<usize> {
        if self.kind == Kind::Region {
            self.record() + RECORD_BYTES..self.span().start
        } else {
            0..0
        }
    }

    /// A copy of an arena whose bookkeeping is one page.
    ///
    /// # Safety
    ///
    /// As for [`Arena::apart`], with `page` for the record. The original is not written to again.
    pub(in crate::heap) unsafe fn copy_to(self, page: usize) -> Self {
        let (copy, distance) = (Self(pointer(page).cast()), page.wrapping_sub(self.record()));
        let mut rest = if self.is_paged() { 0..0 } else { self.memory() };
        // SAFETY: passed on from the caller. What led into the old page now leads into the new one.
        unsafe {
            self.0.cast::<u8>().copy_to_nonoverlapping(pointer(page), PAGE_BYTES);
            copy.set_table(Table::new(page + RECORD_BYTES, self.first));
            while !rest.is_empty() {
                let entry = self.table().entry(rest.start);
                copy.table().set_entry(rest.start, entry.wrapping_add(distance));
                rest.start = first_chunk_of(&rest).end;
            }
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
