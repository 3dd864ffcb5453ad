//! The heap's dealings with its source: taking arenas, and giving their free pages back.
//!
//! An arena that has given part of itself back keeps its span. If the source later offers memory in
//! that span, the arena regains it, so spans never overlap.

use core::ops::{Range, RangeInclusive};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::address_map::{AddressMap, TablePages};
use super::arenas::{Arena, ArenaRef, Arenas, Change, Kind, SECTION_BYTES, blank_pages};
use super::shortcuts::{SHORTCUTS_BYTES, Shortcuts};
use super::{PAGE_BYTES, Source, UNIT_BYTES, addresses, lanes, pointer, slice};
use crate::NodeId;

pub(super) const MAX_ARENA_BYTES: usize = 1 << 30;
/// The most that one step gives back from a run, since each page has its marks to be written.
const TRIM_STEP_BYTES: usize = 8 * SECTION_BYTES;
/// A source whose arenas are all smaller than this is spared the memory for shortcuts.
const LEAST_BYTES_FOR_SHORTCUTS: usize = 64 * SHORTCUTS_BYTES;

pub(super) struct Supply<S> {
    pub(super) source: S,
    bookkeeping_bytes: AtomicUsize,
    /// Leads to the records of the source's arenas, for those who hold no lock. Whole arenas are few and
    /// large, so it keeps the tables for them.
    map: AddressMap,
    pub(super) shortcuts: Shortcuts,
}

impl<S: Source> Supply<S> {
    const KIND: Kind = if S::TAKES_PARTS_BACK { Kind::Parted } else { Kind::Whole };
    pub(super) const HAS_WHOLE_ARENAS: bool = S::GROWS && !S::TAKES_PARTS_BACK;

    pub(super) const fn new(source: S) -> Self {
        Self {
            source,
            bookkeeping_bytes: AtomicUsize::new(0),
            map: AddressMap::new(S::TAKES_PARTS_BACK),
            shortcuts: Shortcuts::new(),
        }
    }

    /// The arena around `address`. If arenas are parted, the caller is [reading](crate::grace).
    #[inline(always)]
    pub(super) fn arena_of(&self, address: usize) -> Option<ArenaRef> {
        let record = self.map.get(address);
        // SAFETY: an arena leaves the map before it goes, and does not go while it has a block or a reader.
        (record != 0).then(|| unsafe { ArenaRef::at(record) })
    }

    /// Adds an arena that holds a block of `bytes`, and about doubles the heap if it can.
    #[cold]
    pub(super) fn grow_for(
        &self,
        arenas: &mut Arenas<S>,
        bytes: usize,
        node: NodeId,
    ) -> Option<ArenaRef> {
        let least = bytes.max(PAGE_BYTES).checked_next_power_of_two()?;
        let in_proportion = 1 << lanes::growth_bytes(arenas, node, bytes).ilog2();
        let most = least.max(in_proportion);
        if most < MAX_ARENA_BYTES
            && let arena @ Some(_) = self.grow(arenas, least..=most, node)
        {
            return arena;
        }
        // The source may have only larger pieces.
        self.grow(arenas, least..=MAX_ARENA_BYTES, node)
    }

    /// Adds as much as the source has within `bytes`, whose ends are powers of two.
    pub(super) fn grow(
        &self,
        arenas: &mut Arenas<S>,
        mut bytes: RangeInclusive<usize>,
        node: NodeId,
    ) -> Option<ArenaRef> {
        while !bytes.is_empty() {
            let memory = addresses(self.source.reserve_arena(bytes.clone(), node)?);
            if let Some(arena) = arenas.directory.grown_around(memory.start) {
                self.regain(arenas, arena, memory);
                return Some(arena);
            }
            if let arena @ Some(_) = self.add_arena(arenas, &memory, node) {
                return arena;
            }
            // That may have been all that was left. Half of it leaves room for bookkeeping.
            self.give_back(memory.clone());
            self.drop_unused_pool(arenas, node);
            bytes = *bytes.start()..=memory.len() / 2;
        }
        None
    }

    fn regain(&self, arenas: &mut Arenas<S>, arena: ArenaRef, memory: Range<usize>) {
        // An arena has one unclaimed range, and only `Heap::grow` comes here with some left.
        while !arena.unclaimed().is_empty() && arena.unclaimed().end != memory.start {
            self.return_unclaimed(arenas, arena);
        }
        arenas.stock(arena, memory.clone());
        arenas.report(Change::Regained, arena, &memory);
    }

    fn add_arena(
        &self,
        arenas: &mut Arenas<S>,
        span: &Range<usize>,
        node: NodeId,
    ) -> Option<ArenaRef> {
        self.provide_pool(arenas, node)?;
        let bookkeeping = self.take_bookkeeping(Arena::bookkeeping_bytes(span, Self::KIND))?;
        // SAFETY: the source gave us both, and the bookkeeping goes back only with the arena.
        let arena = unsafe {
            Arena::over(span, Self::KIND, bookkeeping.start, arenas.directory.new_id(), node)
        };
        // Readers may follow the map to the record at once.
        if self.map.insert(span.start, span.len(), bookkeeping.start, &mut &*self).is_none() {
            self.give_back_bookkeeping(bookkeeping);
            return None;
        }
        arenas.add(arena);
        Some(arena)
    }

    /// Makes an arena of all of `region`, if the source has room for its bookkeeping.
    ///
    /// # Safety
    ///
    /// `region` is writable and the heap's for ever. `node` has a pool.
    pub(super) unsafe fn add_seed(
        &self,
        arenas: &mut Arenas<S>,
        region: &Range<usize>,
        node: NodeId,
    ) -> Option<()> {
        let span = region.start.next_multiple_of(UNIT_BYTES)..region.end & !(UNIT_BYTES - 1);
        let bookkeeping = self.take_bookkeeping(Arena::bookkeeping_bytes(&span, Kind::Seed))?;
        // SAFETY: passed on from the caller, and the bookkeeping never goes back.
        let arena = unsafe {
            Arena::over(&span, Kind::Seed, bookkeeping.start, arenas.directory.new_id(), node)
        };
        arenas.add(arena);
        Some(())
    }

    /// Claims the next section of an arena. It fails if the source lacks that, or a page for the table.
    pub(super) fn claim(&self, arenas: &mut Arenas<S>, arena: ArenaRef) -> Option<Range<usize>> {
        let address = arena.unclaimed().start;
        if Self::HAS_WHOLE_ARENAS && arena.kind == Kind::Whole {
            return self.commit_and_claim(arenas, arena);
        }
        if !(S::GROWS && arena.kind == Kind::Parted) {
            return Some(arenas.claim(arena));
        }
        if arena.lacks_sheet(address) {
            let Some(sheet) = self.take_sheet(arenas, arena) else {
                self.remove_if_spent(arenas, arena);
                return None;
            };
            // SAFETY: the page is ours until `return_pages` takes it from the arena.
            unsafe { arena.give_sheet(address, sheet.start) };
        }
        Some(arenas.claim_hole(arena))
    }

    fn commit_and_claim(&self, arenas: &mut Arenas<S>, arena: ArenaRef) -> Option<Range<usize>> {
        let (span, section) = (arena.span(), arena.unclaimed().start);
        let offsets = section - span.start..span.len().min(section - span.start + SECTION_BYTES);
        // SAFETY: the span of a whole arena is what the source gave.
        if !unsafe { self.source.commit(slice(span.clone()), offsets) } {
            // A trim would never find an arena that has no run.
            if section == span.start {
                self.return_whole(arenas, arena);
            }
            return None;
        }
        let run = arenas.claim(arena);
        if span.len() >= LEAST_BYTES_FOR_SHORTCUTS {
            self.provide_shortcuts();
        }
        // A shortcut stands for all of a section.
        if span.len() >= SECTION_BYTES {
            self.shortcuts.insert(section, &arena.table);
        }
        Some(run)
    }

    fn provide_shortcuts(&self) {
        if !self.shortcuts.has_memory()
            && let Some(memory) = self.take_bookkeeping(SHORTCUTS_BYTES)
        {
            // SAFETY: the memory is new, and is never given back.
            unsafe {
                pointer(memory.start).write_bytes(0, memory.len());
                self.shortcuts.give_memory(memory.start);
            }
        }
    }

    fn take_sheet(&self, arenas: &mut Arenas<S>, arena: ArenaRef) -> Option<Range<usize>> {
        if let sheet @ Some(_) = self.take_bookkeeping(PAGE_BYTES) {
            return sheet;
        }
        // The arena may have taken the last pages that there were, and then it spares one.
        let unclaimed = arena.unclaimed();
        let page = unclaimed.end - PAGE_BYTES..unclaimed.end;
        if unclaimed == page {
            self.return_unclaimed(arenas, arena);
            return None;
        }
        arenas.disown_unclaimed(arena, PAGE_BYTES);
        arenas.report(Change::Returned, arena, &page);
        self.bookkeeping_bytes.fetch_add(PAGE_BYTES, Relaxed);
        Some(page)
    }

    /// Gives back some of `node`'s free pages, and returns whether there may be more. It finds a whole
    /// arena by its runs, so that must have claimed something.
    pub(super) fn trim_step(&self, arenas: &mut Arenas<S>, node: NodeId) -> bool {
        if let Some(arena) = arenas.pools.unclaimed(node).find(|arena| arena.kind == Kind::Parted) {
            self.return_unclaimed(arenas, arena);
            self.remove_if_spent(arenas, arena);
            return true;
        }
        let Some(run) = arenas.pools.pop_idle(node) else { return false };
        let arena = arenas.directory.grown_around(run.start).expect("idle runs are the source's");
        if S::TAKES_PARTS_BACK {
            self.return_pages(arenas, arena, &run);
            self.remove_if_spent(arenas, arena);
        } else if run == arena.described() {
            arenas.disown(arena, &run, &run);
            self.return_whole(arenas, arena);
        } else if let pages = blank_pages(&run)
            && !pages.is_empty()
        {
            // SAFETY: the pages are free, and stay so while we hold the lock.
            unsafe { self.source.purge(slice(pages)) };
        }
        true
    }

    /// Gives back an arena that owns only unclaimed memory. It leaves the map first, since the source may
    /// at once hand out its addresses again.
    fn return_whole(&self, arenas: &mut Arenas<S>, arena: ArenaRef) {
        let span = arena.span();
        arenas.disown_unclaimed(arena, arena.unclaimed().len());
        arenas.report(Change::Returned, arena, &span);
        self.remove_if_spent(arenas, arena);
        self.give_back(span);
    }

    /// Gives back an aligned block from the end of what is unclaimed.
    fn return_unclaimed(&self, arenas: &mut Arenas<S>, arena: ArenaRef) {
        let pages = last_aligned_block(arena.unclaimed(), usize::MAX);
        arenas.disown_unclaimed(arena, pages.len());
        arenas.report(Change::Returned, arena, &pages);
        self.give_back(pages);
    }

    /// Gives back an aligned block of `run`. What is left of the run is offered again.
    fn return_pages(&self, arenas: &mut Arenas<S>, arena: ArenaRef, run: &Range<usize>) {
        let pages = last_aligned_block(whole_pages(run.clone()), TRIM_STEP_BYTES);
        arenas.disown(arena, run, &pages);
        for address in pages.clone().step_by(SECTION_BYTES) {
            if let Some(sheet) = arena.take_unused_sheet(address) {
                self.give_back_bookkeeping(sheet..sheet + PAGE_BYTES);
            }
        }
        arenas.report(Change::Returned, arena, &pages);
        self.give_back(pages);
    }

    fn remove_if_spent(&self, arenas: &mut Arenas<S>, arena: ArenaRef) {
        if arena.owned_bytes.get() != 0 {
            return;
        }
        let (span, record, node) = (arena.span(), arena.record(), arena.node);
        arenas.report(Change::Removed, arena, &span);
        arenas.remove(arena);
        if Self::HAS_WHOLE_ARENAS {
            self.shortcuts.remove(span.clone());
        }
        self.map.remove(span.start, span.len(), &mut &*self);
        self.give_back_bookkeeping(record..record + Arena::bookkeeping_bytes(&span, Self::KIND));
        self.drop_unused_pool(arenas, node);
    }

    pub(super) fn provide_pool(&self, arenas: &mut Arenas<S>, node: NodeId) -> Option<()> {
        if !arenas.pools.has(node) {
            let page = self.take_bookkeeping(PAGE_BYTES)?;
            // SAFETY: the page is ours until `drop_unused_pool` takes it from the arenas.
            unsafe { arenas.pools.add(node, page.start) };
        }
        Some(())
    }

    fn drop_unused_pool(&self, arenas: &mut Arenas<S>, node: NodeId) {
        if let Some(page) = arenas.pools.remove_if_unused(node) {
            self.give_back_bookkeeping(page..page + PAGE_BYTES);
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
            crate::grace::wait_for_readers();
        }
        self.bookkeeping_bytes.fetch_sub(memory.len(), Relaxed);
        self.give_back(memory);
    }

    /// Callers pass only what came from the source and has just left the last table that knew it.
    fn give_back(&self, memory: Range<usize>) {
        // SAFETY: so nothing can reach it any more.
        unsafe { self.source.give_back(slice(memory)) };
    }
}

impl<S: Source> TablePages for &Supply<S> {
    fn take_table(&mut self) -> Option<usize> {
        Some(self.take_bookkeeping(PAGE_BYTES)?.start)
    }

    fn give_back_table(&mut self, page: usize) {
        self.give_back_bookkeeping(page..page + PAGE_BYTES);
    }
}

fn whole_pages(memory: Range<usize>) -> Range<usize> {
    memory.start.next_multiple_of(PAGE_BYTES)..memory.end & !(PAGE_BYTES - 1)
}

/// The largest power of two at the end of `pages` that is aligned to its size.
fn last_aligned_block(pages: Range<usize>, most_bytes: usize) -> Range<usize> {
    let order = pages.end.trailing_zeros().min(pages.len().min(most_bytes).ilog2());
    pages.end - (1 << order)..pages.end
}
