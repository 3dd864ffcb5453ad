//! The heap's dealings with its source: taking arenas and tables, and giving them back.
//!
//! A reader without the lock may be in any record or table. So on a source that takes back parts, readers
//! [announce themselves](crate::grace), and bookkeeping goes back only once they have left. A source that
//! takes back only whole arenas is spared that cost: its tables stay for as long as their arena, and its
//! records for good, to be used again.

use core::ops::{Range, RangeInclusive};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::address::{
    PAGE_BYTES, UNIT_BYTES, addresses, first_aligned_block, pointer, slice, whole_pages,
};
use super::arenas::{Arenas, Block, Change, TablePages};
use super::directory::table::{BLANK, CHUNK_BYTES};
use super::directory::{Arena, ArenaRef, Cursor, Kind};
use super::policy::{FreeLists, Policy, end_of_gap, place_in, start_of_gap};
use super::source::Source;
use crate::NodeId;
use crate::grace::wait_for_readers;

pub(super) const MAX_ARENA_BYTES: usize = 1 << 30;
/// The most that one step of a trim gives back.
const TRIM_STEP_BYTES: usize = 2 << 20;

pub(super) struct Supply<S> {
    pub(super) source: S,
    bookkeeping_bytes: AtomicUsize,
    /// The first of the records that wait to be used again. The heap's lock guards them.
    retired: AtomicUsize,
}

impl<S: Source> Supply<S> {
    pub(super) const fn new(source: S) -> Self {
        Self { source, bookkeeping_bytes: AtomicUsize::new(0), retired: AtomicUsize::new(0) }
    }

    /// Adds memory towards a block of `bytes`: the next chunk of an arena that is reserved, or else an
    /// arena that holds the block, and about doubles the heap if it can.
    #[cold]
    pub(super) fn grow_for<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        bytes: usize,
        align: usize,
        node: NodeId,
    ) -> Option<()> {
        let mut cursor = Cursor::default();
        while !S::TAKES_PARTS_BACK
            && let Some(arena) = arenas.directory.next(&mut cursor)
        {
            let (end, limit) = (arena.span().end, arena.limit.get());
            if arena.kind == Kind::Grown
                && arena.node == node
                && end != limit
                && place_in(&(start_of_gap(arena, end, 0)..limit), bytes, align).is_some()
            {
                return self.commit_chunk(arenas, arena);
            }
        }
        let least = bytes.max(align).max(PAGE_BYTES).checked_next_power_of_two()?;
        let most = least.max(1 << S::FIRST_GROWTH_BYTES.max(arenas.set.owned_bytes).ilog2());
        if most < MAX_ARENA_BYTES && self.grow(arenas, least..=most, node).is_some() {
            return Some(());
        }
        // The source may have only larger pieces.
        self.grow(arenas, least..=MAX_ARENA_BYTES, node).map(drop)
    }

    /// Adds as much as the source has within `bytes`, whose ends are powers of two.
    pub(super) fn grow<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        mut bytes: RangeInclusive<usize>,
        node: NodeId,
    ) -> Option<usize> {
        while !bytes.is_empty() {
            let memory = addresses(self.source.reserve_arena(bytes.clone(), node)?);
            let is_added = match arenas.directory.grown_around(memory.start) {
                Some(arena) => arenas.regain(arena, memory.clone()),
                None => self.add_arena(arenas, &memory, node).is_some(),
            };
            if is_added {
                return Some(memory.start);
            }
            // That may have been all that was left. Half of it leaves room for bookkeeping.
            self.give_back(memory.clone());
            self.forget_node_if_unused(arenas, node);
            bytes = *bytes.start()..=memory.len() / 2;
        }
        None
    }

    fn add_arena<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        memory: &Range<usize>,
        node: NodeId,
    ) -> Option<()> {
        self.provide_node(arenas, node)?;
        let end = if S::TAKES_PARTS_BACK { memory.end } else { self.commit(memory, memory.start)? };
        let record_bytes = Arena::bookkeeping_bytes(memory, Kind::Grown);
        let record = self.take_record(record_bytes)?;
        // SAFETY: the source gave us both, and the record goes only with the arena.
        let arena = arenas.directory.change(|| unsafe {
            Arena::apart(memory, end, Kind::Grown, record, arenas.set.new_id(), node)
        });
        if !S::TAKES_PARTS_BACK && !arenas.provide_all(arena, &[memory.start]) {
            self.give_back_record(record, record_bytes);
            return None;
        }
        arenas.add(arena);
        Some(())
    }

    /// Lengthens an arena of which some is only reserved.
    pub(super) fn commit_chunk<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        arena: ArenaRef,
    ) -> Option<()> {
        let start = arena.span().end;
        let end = self.commit(&arena.memory(), start)?;
        // Such an arena cannot spare a page for its table later.
        arenas.provide_all(arena, &[start]).then_some(())?;
        arenas.lengthen(arena, end);
        Some(())
    }

    /// Commits the chunk of `memory` that begins at `start`, and gives its end.
    fn commit(&self, memory: &Range<usize>, start: usize) -> Option<usize> {
        let offsets = start - memory.start..memory.len().min(start - memory.start + CHUNK_BYTES);
        let end = memory.start + offsets.end;
        // SAFETY: `memory` is what the source gave.
        unsafe { self.source.commit(slice(memory.clone()), offsets) }.then_some(end)
    }

    /// Makes an arena of all of `region`, if the source has room for its bookkeeping.
    ///
    /// # Safety
    ///
    /// `region` is writable and the heap's for ever. `node` is known.
    pub(super) unsafe fn add_seed<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        region: &Range<usize>,
        node: NodeId,
    ) -> Option<()> {
        let span = region.start.next_multiple_of(UNIT_BYTES)..region.end & !(UNIT_BYTES - 1);
        let record = self.take_bookkeeping(Arena::bookkeeping_bytes(&span, Kind::Seed))?.start;
        // SAFETY: passed on from the caller, and the bookkeeping never goes back.
        let arena =
            unsafe { Arena::apart(&span, span.end, Kind::Seed, record, arenas.set.new_id(), node) };
        arenas.add(arena);
        Some(())
    }

    /// Gives back some of `node`'s free pages, and returns whether there may be more.
    pub(super) fn trim_step<A: Policy>(&self, arenas: &mut Arenas<'_, A>, node: NodeId) -> bool {
        let Some(free) = arenas.pop_idle(node) else { return false };
        let Block { arena, memory } = free.clone();
        if !S::TAKES_PARTS_BACK {
            self.purge_or_remove(arenas, free);
            return true;
        }
        let pages = whole_pages(&memory);
        if pages.start < pages.end {
            let pages =
                first_aligned_block(&(pages.start..pages.end.min(pages.start + TRIM_STEP_BYTES)));
            if arenas.give_up(free, &pages) {
                self.remove_if_spent(arenas, arena);
                self.give_back(pages);
            }
        }
        true
    }

    fn purge_or_remove<A: Policy>(&self, arenas: &mut Arenas<'_, A>, free: Block) {
        let (Block { arena, memory: free }, pages) =
            (free.clone(), FreeLists::blank_pages(&free.memory));
        let (memory, span) = (arena.memory(), arena.span());
        if (start_of_gap(arena, free.start, 0)..end_of_gap(arena, free.end, usize::MAX)) == span {
            // It leaves the directory first, since the source may at once hand out its addresses again.
            arenas.give_up_all(arena);
            self.remove_if_spent(arenas, arena);
            self.give_back(memory);
        } else if pages.start < pages.end {
            // SAFETY: the pages are free, and stay so while we hold the lock.
            unsafe { self.source.purge(slice(pages)) };
        }
    }

    pub(super) fn remove_if_spent<A: Policy>(&self, arenas: &mut Arenas<'_, A>, arena: ArenaRef) {
        if arena.owned_bytes.get() != 0 {
            return;
        }
        let (record, node) = (arena.record(), arena.node);
        arenas.set.report(Change::Removed, arena, &arena.span());
        arenas.remove(arena);
        self.give_back_record(record, Arena::bookkeeping_bytes(&arena.memory(), Kind::Grown));
        self.forget_node_if_unused(arenas, node);
    }

    /// A retired record keeps its size and the next one's address at the end of its first page.
    fn retired_links(record: usize) -> &'static [AtomicUsize; 2] {
        // SAFETY: the page is ours for good, and a reader relies on nothing in a record that has gone.
        unsafe { pointer(record + PAGE_BYTES - size_of::<[usize; 2]>()).cast().as_ref() }
    }

    fn take_record(&self, bytes: usize) -> Option<usize> {
        let mut link = &self.retired;
        while let record @ 1.. = link.load(Relaxed) {
            let [size, next] = Self::retired_links(record);
            if size.load(Relaxed) == bytes {
                link.store(next.load(Relaxed), Relaxed);
                return Some(record);
            }
            link = next;
        }
        Some(self.take_bookkeeping(bytes)?.start)
    }

    fn give_back_record(&self, record: usize, bytes: usize) {
        if S::TAKES_PARTS_BACK {
            return self.give_back_bookkeeping(record..record + bytes);
        }
        let [size, next] = Self::retired_links(record);
        size.store(bytes, Relaxed);
        next.store(self.retired.load(Relaxed), Relaxed);
        self.retired.store(record, Relaxed);
    }

    pub(super) fn provide_node<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        node: NodeId,
    ) -> Option<()> {
        if !arenas.set.has_node(node) {
            let page = self.take_table()?;
            // SAFETY: the page is ours until `forget_node_if_unused` takes it from the arenas.
            unsafe { arenas.set.add_node(node, page) };
        }
        Some(())
    }

    pub(super) fn forget_node_if_unused<A: Policy>(
        &self,
        arenas: &mut Arenas<'_, A>,
        node: NodeId,
    ) {
        if let Some(page) = arenas.set.remove_node_if_unused(node) {
            self.give_back_table(page);
        }
    }

    pub(super) fn bookkeeping_bytes(&self) -> usize {
        self.bookkeeping_bytes.load(Relaxed)
    }

    pub(super) fn take_bookkeeping(&self, bytes: usize) -> Option<Range<usize>> {
        let bytes = bytes.next_multiple_of(PAGE_BYTES);
        let start = self.source.take_bookkeeping(bytes)?.expose_provenance().get();
        self.bookkeeping_bytes.fetch_add(bytes, Relaxed);
        Some(start..start + bytes)
    }

    fn give_back_bookkeeping(&self, memory: Range<usize>) {
        if S::TAKES_PARTS_BACK {
            wait_for_readers();
        }
        self.bookkeeping_bytes.fetch_sub(memory.len(), Relaxed);
        self.give_back(memory);
    }

    /// Callers pass only what came from the source and has just left the last table that knew it.
    pub(super) fn give_back(&self, memory: Range<usize>) {
        // SAFETY: so nothing can reach it any more.
        unsafe { self.source.give_back(slice(memory)) };
    }
}

impl<S: Source> TablePages for Supply<S> {
    fn take_table(&self) -> Option<usize> {
        Some(self.take_bookkeeping(PAGE_BYTES)?.start)
    }

    fn give_back_table(&self, page: usize) {
        self.give_back_bookkeeping(page..page + PAGE_BYTES);
    }

    fn adopt_table(&self) -> bool {
        self.bookkeeping_bytes.fetch_add(if S::TAKES_PARTS_BACK { PAGE_BYTES } else { 0 }, Relaxed);
        S::TAKES_PARTS_BACK
    }
}

/// Lets compaction move the heap's tables, so that they never split the memory that a request needs.
pub(crate) trait Mover {
    /// If the table in `page` should move, its new page.
    fn destination(&mut self, page: usize) -> Option<usize>;

    /// # Safety
    ///
    /// `page` had a table that has moved, and no CPU can reach it any more.
    unsafe fn vacated(&mut self, page: usize);
}

/// Moves nothing, and only tells of each page.
pub(crate) struct Lister<F>(pub(crate) F);

impl<F: FnMut(usize)> Mover for Lister<F> {
    fn destination(&mut self, page: usize) -> Option<usize> {
        self.0(page);
        None
    }

    unsafe fn vacated(&mut self, _: usize) {}
}

/// Moves a page that is read only under a lock that the caller holds, and gives where it is now.
pub(super) fn move_page(mover: &mut dyn Mover, page: usize) -> usize {
    let Some(new) = mover.destination(page) else { return page };
    // SAFETY: both pages are ours, and the caller puts the new one in the old one's place.
    unsafe {
        pointer(page).copy_to_nonoverlapping(pointer(new), PAGE_BYTES);
        mover.vacated(page);
    }
    new
}

/// Offers `mover` each page of the arenas' bookkeeping. A seed's stays, and so does a record of several pages.
pub(super) fn move_tables<A: Policy>(arenas: &mut Arenas<'_, A>, mover: &mut dyn Mover) {
    arenas.set.move_nodes(&mut |page| move_page(mover, page));
    let (directory, mut cursor) = (arenas.directory, Cursor::default());
    while let Some(arena) = directory.next(&mut cursor) {
        let table = arena.table();
        for chunk in arena.span().step_by(CHUNK_BYTES).take_while(|_| arena.is_paged()) {
            let page = table.entry(chunk);
            if page & BLANK == 0
                && let Some(new) = mover.destination(page)
            {
                // SAFETY: both pages are ours. Once the readers have left, nobody can reach the old one.
                unsafe {
                    pointer(page).copy_to_nonoverlapping(pointer(new), PAGE_BYTES);
                    table.set_entry(chunk, new);
                    wait_for_readers();
                    mover.vacated(page);
                }
            }
        }
        if arena.kind == Kind::Grown
            && Arena::bookkeeping_bytes(&arena.memory(), arena.kind) == PAGE_BYTES
            && let Some(new) = mover.destination(arena.record())
        {
            // SAFETY: as above.
            unsafe {
                directory.change(|| {
                    directory.remove(arena);
                    directory.insert(arena.copy_to(new));
                });
                wait_for_readers();
                mover.vacated(arena.record());
            }
        }
    }
}
