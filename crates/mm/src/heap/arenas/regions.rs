//! Adding the caller's regions, and joining those that touch.
//!
//! A region's table lies at its top, where it would part two regions. So its cells slide up to the top of
//! both, a chunk's worth at each step, while the heap goes on serving. The index follows in the last step.
//!
//! ```text
//!   | blocks ...        | table | blocks ...       free | table |
//!   | blocks ...         free     blocks ...    | table   table |
//! ```
//!
//! There is always room for that in a new region. An older one must have it free at its top, and
//! until then the two stay apart, with a *seam* between them.

use core::ops::Range;

use super::{Arenas, Change};
use crate::NodeId;
use crate::heap::address::{UNIT_BYTES, pointer};
use crate::heap::directory::table::{BLANK, CELL_BYTES, CHUNK_BYTES, ENTRY_BYTES, Table};
use crate::heap::directory::{Arena, ArenaRef, Kind, TableLayout};
use crate::heap::errors::GrowError;
use crate::heap::policy::{Policy, start_of_gap};

const LEAST_REGION_BYTES: usize = 256;

pub(in crate::heap) struct Regions<A> {
    /// [`Regions::step`], from the second region on. A program that has one region does not link it.
    join_step: Option<JoinStep<A>>,
    slide: Option<Slide>,
    seams: usize,
    /// How many arenas have become part of another.
    pub(in crate::heap) joins: usize,
    /// The largest reserve: memory outside every span, for what the heap can never free.
    reserve: Range<usize>,
    is_reserve_taken: bool,
}

// SAFETY: the arenas that it points to are the heap's own, whichever CPU holds the lock.
unsafe impl<A> Send for Regions<A> {}

type JoinStep<A> = fn(&mut Regions<A>, &mut Arenas<'_, A>, &mut Range<usize>) -> bool;

/// A join that has begun.
struct Slide {
    lower: ArenaRef,
    /// What the old table describes, and the part of that whose cells have yet to move.
    described: Range<usize>,
    unmoved_end: usize,
    /// The upper arena, if it has blocks. It serves until the last step.
    upper: Option<ArenaRef>,
    upper_id: Option<u64>,
    limit: usize,
}

impl<A: Policy> Regions<A> {
    pub(in crate::heap) const fn new() -> Self {
        Self {
            join_step: None,
            slide: None,
            seams: 0,
            joins: 0,
            reserve: 0..0,
            is_reserve_taken: false,
        }
    }

    pub(in crate::heap) fn is_usable(region: &Range<usize>) -> bool {
        region.len() >= LEAST_REGION_BYTES && region.start != 0
    }

    /// Refuses a region that is too small, or that the heap has already.
    pub(in crate::heap) fn admit(
        arenas: &Arenas<'_, A>,
        region: &Range<usize>,
    ) -> Result<(), GrowError> {
        if !Self::is_usable(region) {
            return Err(GrowError::BadSize);
        }
        match arenas.directory.given_from(region.end - 1) {
            Some(arena) if arena.limit.get() > region.start => Err(GrowError::Overlap),
            _ => Ok(()),
        }
    }

    /// Whether any regions have yet to be joined.
    pub(in crate::heap) fn has_work(&self) -> bool {
        self.seams != 0 || self.slide.is_some()
    }

    /// Hands the reserve over for good, if it has `least_bytes`.
    pub(in crate::heap) fn take_reserve(&mut self, least_bytes: usize) -> Option<Range<usize>> {
        if self.is_reserve_taken || self.reserve.len() < least_bytes {
            return None;
        }
        self.is_reserve_taken = true;
        Some(self.reserve.clone())
    }

    /// Adds `region` to the one that ends where it starts, or else as an arena of its own.
    ///
    /// # Safety
    ///
    /// As for [`add_apart`](Self::add_apart). No table is sliding.
    pub(in crate::heap) unsafe fn add(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        region: &Range<usize>,
        reserve_bytes: usize,
        mut node: NodeId,
    ) {
        if let Some(upper) = arenas.directory.given_from(region.end)
            && (upper.kind, upper.first) == (Kind::Region, region.end)
        {
            self.seams += 1;
            node = upper.node;
        }
        self.join_step = Some(Self::step);
        match region_ending_at(arenas, region.start) {
            Some(lower) => self.begin_slide(arenas, lower, region.end, None, None),
            // SAFETY: passed on from the caller.
            None => unsafe { self.add_apart(arenas, region, reserve_bytes, node) },
        }
    }

    /// Adds `region` as an arena, with a reserve of up to `reserve_bytes` if none has been taken.
    ///
    /// # Safety
    ///
    /// `region` [is usable](Self::is_usable), writable, and the heap's for ever. `node` is known.
    pub(in crate::heap) unsafe fn add_apart(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        region: &Range<usize>,
        reserve_bytes: usize,
        node: NodeId,
    ) {
        let reserve_bytes = if self.is_reserve_taken { 0 } else { reserve_bytes };
        // SAFETY: passed on from the caller.
        let arena = unsafe { Arena::in_region(region, reserve_bytes, arenas.set.new_id(), node) };
        if arena.reserve().len() > self.reserve.len() {
            self.reserve = arena.reserve();
        }
        arenas.add(arena);
    }

    /// One step of a slide that has begun, or of closing the seams in `range` from its end down. Returns
    /// whether there was anything to do.
    pub(in crate::heap) fn join_step(
        &mut self,
        arenas: &mut Arenas<'_, A>,
        range: &mut Range<usize>,
    ) -> bool {
        self.join_step.is_some_and(|step| step(self, arenas, range))
    }

    fn step(&mut self, arenas: &mut Arenas<'_, A>, range: &mut Range<usize>) -> bool {
        if let Some(slide) = &mut self.slide {
            if slide.unmoved_end > slide.described.start {
                arenas.directory.change(|| slide.move_chunk());
            } else if let Some(slide) = self.slide.take() {
                slide.finish(arenas);
            }
            return true;
        }
        let Some(upper) = arenas.directory.given_from(range.end) else { return false };
        if self.seams == 0 || upper.first < range.start {
            return false;
        }
        if let Some(lower) = region_ending_at(arenas, upper.first)
            && (upper.kind, upper.node) == (Kind::Region, lower.node)
            && self.begin_join(arenas, lower, upper)
        {
            return true;
        }
        range.end = upper.first - 1;
        true
    }

    /// Begins to make `upper` part of `lower`, if it has room for both tables.
    fn begin_join(&mut self, arenas: &mut Arenas<'_, A>, lower: ArenaRef, upper: ArenaRef) -> bool {
        let (span, limit) = (upper.span(), upper.limit.get());
        let layout = TableLayout::in_region(lower.first, limit);
        let free_from = start_of_gap(upper, span.end, span.start);
        let (is_empty, has_reserve) = (free_from == span.start, upper.reserve() == self.reserve);
        if (layout.index < free_from && !is_empty) || (has_reserve && self.is_reserve_taken) {
            return false;
        }
        if has_reserve {
            self.reserve = lower.reserve();
        }
        self.seams -= 1;
        self.joins += 1;
        let room = if is_empty { span.start } else { layout.index }..span.end;
        if !room.is_empty() {
            arenas.take(upper, free_from, &room);
            arenas.set.count_owned(upper, -room.len().cast_signed());
        }
        let id = upper.id;
        if is_empty {
            arenas.remove(upper);
        } else {
            arenas.directory.change(|| make_way(upper, lower.first, &layout));
        }
        self.begin_slide(arenas, lower, limit, Some(upper).filter(|_| !is_empty), Some(id));
        true
    }

    /// Moves the top chunk's cells, which may have to join those of `upper` or of new memory.
    fn begin_slide(
        &mut self,
        arenas: &Arenas<'_, A>,
        lower: ArenaRef,
        limit: usize,
        upper: Option<ArenaRef>,
        upper_id: Option<u64>,
    ) {
        let described = lower.first..lower.limit.get() & !(UNIT_BYTES - 1);
        let (layout, last) = (TableLayout::in_region(lower.first, limit), described.end - 1);
        let mut slide =
            Slide { lower, unmoved_end: described.end, described, upper, upper_id, limit };
        lower.set_up_chunk(last);
        arenas.directory.change(|| {
            let Some(upper) = upper else {
                lower.limit.set(limit);
                slide.move_chunk();
                let (from, until) =
                    (cell_of(&layout, last), cell_of(&layout, lower.chunk_of(last).end - 1));
                // SAFETY: the cells after the last that has moved are the new memory's, and nobody else's.
                return unsafe { pointer(from).add(CELL_BYTES).write_bytes(0, until - from) };
            };
            // The two may share a cell, whose new place `upper` uses already.
            if Table::offset_of(last) == Table::offset_of(upper.first) {
                lower.table().merge_cell(upper.table(), last);
            }
            slide.move_chunk();
        });
        self.slide = Some(slide);
    }
}

impl Slide {
    fn move_chunk(&mut self) {
        let (table, last) = (self.lower.table(), self.unmoved_end - 1);
        let first = self.described.start.max(last / CHUNK_BYTES * CHUNK_BYTES);
        let layout = TableLayout::in_region(self.lower.first, self.limit);
        let (old, new) = (table.entry(first), layout.entry(first));
        // SAFETY: both places are the table's. The new one is higher, so what it overwrites has moved before.
        unsafe {
            if old & BLANK == 0 {
                let to = cell_of(&layout, first);
                let bytes = cell_of(&layout, last) + CELL_BYTES - to;
                pointer(to.wrapping_sub(new).wrapping_add(old)).copy_to(pointer(to), bytes);
            }
            table.set_entry(first, new | old & BLANK);
        }
        self.unmoved_end = first;
    }

    /// Moves the index, and frees what lay between the two spans.
    fn finish<A: Policy>(self, arenas: &mut Arenas<'_, A>) {
        let Self { lower, described, upper, .. } = self;
        let (layout, old_end) = (TableLayout::in_region(lower.first, self.limit), lower.span().end);
        let (mut between, mut undescribed) =
            (old_end..layout.index, described.end..self.limit & !(UNIT_BYTES - 1));
        undescribed.start =
            undescribed.start.checked_next_multiple_of(CHUNK_BYTES).unwrap_or(usize::MAX);
        if let Some(upper) = upper {
            (between.end, undescribed) = (upper.span().start, 0..0);
            let owned_bytes = upper.owned_bytes.get().cast_signed();
            arenas.set.count_owned(upper, -owned_bytes);
            arenas.set.count_owned(lower, owned_bytes);
            arenas.remove(upper);
        }
        // SAFETY: the old index lies at the old end. The new one is below the cells, and beyond every block.
        arenas.directory.change(|| unsafe {
            pointer(old_end).copy_to(pointer(layout.index), index_bytes(&described));
            lower.set_table(Table::new(layout.index, lower.first));
            layout.blank(lower.table(), undescribed);
            lower.limit.set(self.limit);
            lower.set_end(layout.index);
        });
        arenas.set.report(Change::Joined(self.upper_id), lower, &lower.span());
        arenas.stock(lower, between);
    }
}

/// Ends `upper`'s span where the joint table will begin, and moves its entries to their places in that.
fn make_way(upper: ArenaRef, first: usize, layout: &TableLayout) {
    upper.set_up_chunk(upper.first);
    let described = upper.first..upper.limit.get() & !(UNIT_BYTES - 1);
    let place = layout.index + (upper.first / CHUNK_BYTES - first / CHUNK_BYTES) * ENTRY_BYTES;
    // SAFETY: the old index lies at the end of the span, and the new one in what has just left the lists.
    // Both tables end at the top, so its cells stay where they are.
    unsafe {
        pointer(upper.span().end).copy_to(pointer(place), index_bytes(&described));
        upper.set_table(Table::new(layout.index, first));
    }
    upper.set_end(layout.index);
}

fn region_ending_at<A: Policy>(arenas: &Arenas<'_, A>, address: usize) -> Option<ArenaRef> {
    let arena = arenas.directory.given_from(address - 1)?;
    (arena.kind == Kind::Region && arena.limit.get() == address).then_some(arena)
}

fn cell_of(layout: &TableLayout, address: usize) -> usize {
    layout.entry(address).wrapping_add(Table::offset_of(address % CHUNK_BYTES))
}

fn index_bytes(memory: &Range<usize>) -> usize {
    ((memory.end - 1) / CHUNK_BYTES - memory.start / CHUNK_BYTES + 1) * ENTRY_BYTES
}
