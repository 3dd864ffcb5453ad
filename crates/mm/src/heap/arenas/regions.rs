//! Adding the caller's regions, and joining those that touch.
//!
//! A region's table lies at its top, where it would part two regions. So it slides up to the top of
//! both, a sheet's worth at each step, while the heap goes on serving.
//!
//! ```text
//!   | blocks ...        | table | blocks ...       free | table |
//!   | blocks ...         free     blocks ...    | table   table |
//! ```
//!
//! There is always room for that in a new region. An older one must have it free at its top, and
//! until then the two stay apart, with a *seam* between them.

use core::ops::Range;

use super::arena::table_in_region;
use super::table::CELL_SPAN;
use super::{Arena, ArenaRef, Arenas, Change, Kind, Table};
use crate::NodeId;
use crate::heap::{GrowError, Source, UNIT_BYTES};

const LEAST_REGION_BYTES: usize = 256;

pub(in crate::heap) struct Regions<S> {
    /// [`join_step`], from the second region on. A program that has one region does not link it.
    pub(in crate::heap) join_step: Option<JoinStep<S>>,
    slide: Option<Slide>,
    seams: usize,
    pub(in crate::heap) largest: Option<ArenaRef>,
    /// The largest lobby: memory outside every span, for what the heap can never free.
    lobby: Range<usize>,
    is_lobby_taken: bool,
}

type JoinStep<S> = fn(&mut Arenas<S>, &mut Range<usize>) -> bool;

struct Slide {
    arena: ArenaRef,
    /// Marked as blocks until the table is out of the way.
    freed_after: [Range<usize>; 2],
}

impl<S> Regions<S> {
    pub(super) const fn new() -> Self {
        Self {
            join_step: None,
            slide: None,
            seams: 0,
            largest: None,
            lobby: 0..0,
            is_lobby_taken: false,
        }
    }

    /// Whether any regions have yet to be joined.
    pub(in crate::heap) fn has_work(&self) -> bool {
        self.seams != 0 || self.slide.is_some()
    }

    /// Hands the lobby over for good, if it has `least_bytes`.
    pub(in crate::heap) fn take_lobby(&mut self, least_bytes: usize) -> Option<Range<usize>> {
        if self.is_lobby_taken || self.lobby.len() < least_bytes {
            return None;
        }
        self.is_lobby_taken = true;
        Some(self.lobby.clone())
    }

    fn consider(&mut self, arena: ArenaRef) {
        if self.largest.is_none_or(|largest| largest.span().len() < arena.span().len()) {
            self.largest = Some(arena);
        }
    }
}

/// [`add`] for a heap that has nothing yet, without the code that only later regions need.
///
/// # Safety
///
/// As for [`add`].
pub(in crate::heap) unsafe fn add_first<S: Source>(
    arenas: &mut Arenas<S>,
    region: &Range<usize>,
    lobby_bytes: usize,
) {
    // SAFETY: passed on from the caller.
    let arena =
        unsafe { Arena::in_region(region, lobby_bytes, arenas.directory.new_id(), NodeId::FIRST) };
    (arenas.regions.lobby, arenas.regions.largest) = (arena.lobby(), Some(arena));
    arenas.directory.insert_first(arena);
    arenas.enter(arena);
}

pub(in crate::heap) fn is_usable(region: &Range<usize>) -> bool {
    region.len() >= LEAST_REGION_BYTES && region.start != 0
}

/// Refuses a region that is too small or that the heap has already, and notes where it lies.
pub(in crate::heap) fn admit<S: Source>(
    arenas: &mut Arenas<S>,
    region: &Range<usize>,
) -> Result<(), GrowError> {
    if !is_usable(region) {
        return Err(GrowError::BadSize);
    }
    if arenas.directory.admit(region) { Ok(()) } else { Err(GrowError::Overlap) }
}

/// Adds `region` to the one that ends where it starts, or else as an arena of its own, with a lobby
/// of up to `lobby_bytes` if none has been taken.
///
/// # Safety
///
/// `region` [is usable](is_usable), writable, and the heap's for ever. No table is sliding.
pub(in crate::heap) unsafe fn add<S: Source>(
    arenas: &mut Arenas<S>,
    region: &Range<usize>,
    lobby_bytes: usize,
    mut node: NodeId,
) {
    let upper = arenas.directory.given.ceiling(region.end);
    if let Some(upper) = upper.filter(|upper| upper.kind == Kind::Region)
        && upper.first == region.end
    {
        arenas.regions.seams += 1;
        node = upper.node;
    }
    arenas.regions.join_step = Some(join_step);
    let Some(lower) = region_ending_at(arenas, region.start) else {
        let (id, regions) = (arenas.directory.new_id(), &mut arenas.regions);
        let lobby_bytes = if regions.is_lobby_taken { 0 } else { lobby_bytes };
        // SAFETY: passed on from the caller.
        let arena = unsafe { Arena::in_region(region, lobby_bytes, id, node) };
        if arena.lobby().len() > regions.lobby.len() {
            regions.lobby = arena.lobby();
        }
        regions.consider(arena);
        return arenas.add(arena);
    };
    let (origin, end) = table_in_region(lower.first, region.end);
    let undescribed = lower.unclaimed().start + CELL_SPAN;
    // SAFETY: the new place is the top of both regions, and no block lies above `lower`'s end.
    unsafe { lower.table.begin_slide(origin, undescribed) };
    arenas.stock(lower, lower.end.replace(end)..end);
    lower.limit.set(region.end);
    begin_slide(arenas, Slide { arena: lower, freed_after: [0..0, 0..0] }, None);
}

fn region_ending_at<S: Source>(arenas: &Arenas<S>, address: usize) -> Option<ArenaRef> {
    let arena = arenas.directory.given.floor(address - 1)?;
    (arena.kind == Kind::Region && arena.limit.get() == address).then_some(arena)
}

/// One step of closing the seams in `range`, from its end down, or of a slide that has begun.
/// Returns whether there was anything to do.
fn join_step<S: Source>(arenas: &mut Arenas<S>, range: &mut Range<usize>) -> bool {
    if slide_step(arenas) {
        return true;
    }
    let Some(upper) = arenas.directory.given.floor(range.end) else { return false };
    if arenas.regions.seams == 0 || upper.first < range.start {
        return false;
    }
    if let Some(lower) = region_ending_at(arenas, upper.first)
        && (upper.kind, upper.node) == (Kind::Region, lower.node)
    {
        if let Some(&arena) = [lower, upper].iter().find(|arena| !arena.unclaimed().is_empty()) {
            arenas.claim(arena);
            return true;
        }
        if join(arenas, lower, upper) {
            return true;
        }
    }
    range.end = upper.first - 1;
    true
}

/// Makes `upper` part of `lower`, if it has room for both tables. Both are wholly claimed.
fn join<S: Source>(arenas: &mut Arenas<S>, lower: ArenaRef, upper: ArenaRef) -> bool {
    let (origin, end) = table_in_region(lower.first, upper.limit.get());
    let top = upper.start_of_run_at(upper.end.get())..upper.end.get();
    let is_empty = top.start == upper.start;
    let has_lobby = upper.lobby() == arenas.regions.lobby;
    if (end < top.start && !is_empty) || (has_lobby && arenas.regions.is_lobby_taken) {
        return false;
    }
    if has_lobby {
        arenas.regions.lobby = lower.lobby();
    }
    // First the room for both tables leaves the bins, as if it were a block.
    if !top.is_empty() {
        arenas.split(upper, &top, &top);
    }
    // Then one table describes both, though its lower cells have yet to slide up to the others.
    let (table, seam) = (&lower.table, upper.first);
    let last_described = (seam & !(UNIT_BYTES - 1)) - 1;
    table.clear_after(lower.end.get(), last_described);
    if Table::offset_of(last_described) == Table::offset_of(seam) {
        upper.table.merge_cell(table, seam);
    }
    // SAFETY: below `upper`'s table, the new place holds only the run that was just taken and, if
    // that was all of `upper`, the record and table that this join makes needless.
    unsafe { table.begin_slide(origin, seam) };
    let mut freed_after = [lower.end.get()..upper.start, top.start..end];
    if is_empty {
        table.set_start(upper.start, false);
        freed_after = [lower.end.get()..end, 0..0];
    }
    table.set_start(end, true);

    // Last, `lower` takes over. The slide may overwrite `upper`'s record, but not before the next step.
    lower.limit.set(upper.limit.get());
    lower.set_unclaimed(end..end);
    arenas.count_owned(lower, (end - lower.end.replace(end)).cast_signed());
    arenas.count_owned(upper, -upper.owned_bytes.get().cast_signed());
    arenas.remove(upper);
    arenas.regions.seams -= 1;
    if arenas.regions.largest == Some(upper) {
        arenas.regions.largest = None;
    }
    begin_slide(arenas, Slide { arena: lower, freed_after }, Some(upper.id));
    true
}

fn begin_slide<S: Source>(arenas: &mut Arenas<S>, slide: Slide, absorbed: Option<u64>) {
    arenas.report(Change::Joined(absorbed), slide.arena, &slide.arena.span());
    arenas.regions.consider(slide.arena);
    arenas.regions.slide = Some(slide);
}

/// Moves a sliding table on, and returns whether there was one.
fn slide_step<S: Source>(arenas: &mut Arenas<S>) -> bool {
    let Some(Slide { arena, freed_after }) = arenas.regions.slide.take() else { return false };
    if !arena.table.slide(arena.first) {
        arenas.regions.slide = Some(Slide { arena, freed_after });
        return true;
    }
    for memory in freed_after {
        if !memory.is_empty() {
            arenas.merge(arena, memory);
        }
    }
    true
}
