//! A node's depot: batches that have left a full stack, kept as they are for any CPU's next refill.
//!
//! Programs build a structure of small blocks, drop it and build another. Merging those blocks into runs
//! only to cut them again would be most of the heap's work.
//!
//! A refill makes the depot, and a flush or a shortage of frames frees it. In between, it takes batches
//! while it is within its limit, and while it is beyond that, every slow call frees a little of it.
//!
//! The [lanes](super::lanes) of a roomy heap share one depot, and each tray notes whose blocks it has.
//!
//! Each block here may keep a whole page, which only a page allocator can ask for. So a heap on another
//! source has a depot only if it [is roomy](Source::IS_ROOMY). That depot is small, takes only about as
//! much as has been cut in its time, and goes when the heap's use falls. Unless it pays its way, it also
//! goes before the heap grows.

mod trays;

pub(super) use trays::{Depot, TRAY_BLOCKS};

use super::arenas::{Arenas, LEAST_LONE_BYTES};
use super::batch::{Refill, Spill, slot_of};
use super::classes::Class;
use super::lanes::Lanes;
use super::store::State;
use super::{Source, UNIT_BYTES};
use crate::NodeId;
use crate::buddy::order_for;
use trays::TRAY_BYTES;

/// A build for size does without. So does a `loom` model, whose atomics cannot be made from zeros.
pub(super) const HAS_DEPOTS: bool = !cfg!(any(optimised_for_size, all(loom, feature = "loom")));

/// With less room than this, none is made.
const LEAST_BYTES: usize = 512 << 10;
const MOST_BYTES: usize = 64 << 20;
/// This bounds the time that a flush takes.
const MOST_BLOCKS: usize = 1 << 18;
/// A roomy heap's depot may hold this, or twice that while it pays its way, or this part of what is in use.
const ROOMY_BYTES: usize = 4 << 20;
const ROOMY_SHARE: usize = 8;

/// Each node has an equal share. Counting them in powers of two spares a division.
fn limit_bytes<S: Source>(state: &State<S>) -> usize {
    let bytes = state.budget.bytes_for_depots(state.room());
    MOST_BYTES.min(if S::GROWS { bytes >> order_for(state.outlook.nodes()) } else { bytes })
}

fn is_beyond_limit<S: Source>(state: &State<S>, depot: &Depot) -> bool {
    let most_bytes =
        if state.is_roomy() { roomy_limit_bytes(state, depot) } else { limit_bytes(state) };
    depot.blocks.get() > MOST_BLOCKS || depot.bytes.get() > most_bytes
}

fn roomy_limit_bytes<S: Source>(state: &State<S>, depot: &Depot) -> usize {
    let least_bytes = if depot.pays_its_way() { 2 * ROOMY_BYTES } else { ROOMY_BYTES };
    let share_bytes = (state.arenas.used_bytes / ROOMY_SHARE).clamp(least_bytes, MOST_BYTES);
    // Twice, since trays count too.
    let earned_bytes = depot.cut_bytes.get().saturating_mul(2).saturating_add(Depot::own_bytes());
    share_bytes.min(earned_bytes)
}

fn roomy_depot<S: Source>(state: &State<S>, lane: NodeId) -> Option<&'static Depot> {
    if state.is_roomy() { state.arenas.pools.depot(lane) } else { None }
}

/// Whether what a roomy heap's stacks spill is mostly wanted again.
pub(super) fn passes_batches_on<S: Source>(state: &State<S>, lane: NodeId) -> bool {
    roomy_depot(state, lane).is_some_and(Depot::pays_its_way)
}

/// Whether a roomy heap should free its depot before it touches more memory.
pub(super) fn could_spare_growth<S: Source>(state: &State<S>, node: NodeId) -> bool {
    roomy_depot(state, node)
        .is_some_and(|depot| depot.bytes.get() > ROOMY_BYTES / 4 && !depot.pays_its_way())
}

/// Whether a roomy heap's use has fallen so far that its depot may be what keeps many pages from a trim.
pub(super) fn is_left_behind<S: Source>(state: &State<S>, node: NodeId) -> bool {
    let Some(depot) = roomy_depot(state, node) else { return false };
    let used_bytes = state.arenas.used_bytes;
    depot.high_bytes.update(|high_bytes| high_bytes.max(used_bytes));
    depot.high_bytes.get() - used_bytes > ROOMY_BYTES.max(used_bytes / ROOMY_SHARE)
}

/// Fills `batch` from the caller's depot, if that has blocks of the class for it.
pub(super) fn withdraw<S: Source>(
    state: &State<S>,
    lanes: &Lanes<S>,
    class: Class,
    align: usize,
    batch: &mut Refill<'_>,
) -> Option<()> {
    let depot = state.arenas.pools.depot(lanes.own)?;
    let fetch = |batch: &mut Refill<'_>| {
        if S::IS_ROOMY && depot.bring_up(class, lanes.own).is_none() && lanes.keep_apart(state) {
            return None;
        }
        depot.fetch(class, align, batch)
    };
    fetch(batch)?;
    // Only a deepened stack moves more than a tray's worth.
    while S::IS_ROOMY && !batch.0.is_empty() && fetch(batch).is_some() {}
    Some(())
}

/// For a refill that cuts `bytes` of new blocks: makes `lane`'s node a depot, if it has none and the budget has
/// room for one.
pub(super) fn provide<S: Source>(state: &mut State<S>, lane: NodeId, bytes: usize) {
    let may_keep_pages = !S::GROWS || state.outlook.is_attached() || state.is_roomy();
    if HAS_DEPOTS
        && may_keep_pages
        && state.arenas.pools.depot(lane).is_none()
        && limit_bytes(state) >= LEAST_BYTES
        && let Some(block) = state.arenas.allocate(Depot::own_bytes(), UNIT_BYTES, lane)
    {
        // SAFETY: the block is new, and `shrink_step` takes it out of the pool when it frees it.
        state.arenas.pools.set_depot(lane, Some(unsafe { Depot::create(block) }));
    }
    if let Some(depot) = roomy_depot(state, lane) {
        depot.cut_bytes.update(|cut_bytes| cut_bytes.saturating_add(bytes));
    }
}

/// Lets the depot take some of `lane`'s blocks that a full stack spills, if it has room.
pub(super) fn deposit<S: Source>(
    state: &mut State<S>,
    lane: NodeId,
    class: Class,
    blocks: &mut Spill<'_>,
) -> Option<()> {
    fill_tray(state, lane, class, blocks)?;
    while S::IS_ROOMY
        && blocks.0.len() >= TRAY_BLOCKS
        && fill_tray(state, lane, class, blocks).is_some()
    {}
    Some(())
}

fn fill_tray<S: Source>(
    state: &mut State<S>,
    lane: NodeId,
    class: Class,
    blocks: &mut Spill<'_>,
) -> Option<()> {
    let depot = state.arenas.pools.depot(lane).filter(|depot| !depot.is_closed.get())?;
    if class.bytes() >= LEAST_LONE_BYTES || blocks.0.is_empty() || is_beyond_limit(state, depot) {
        return None;
    }
    if !depot.has_empty_tray() {
        let block = state.arenas.allocate(TRAY_BYTES, UNIT_BYTES, lane)?;
        // SAFETY: the block is new, and has that size.
        unsafe { depot.add_tray(block) };
    }
    depot.store(class, lane, blocks)
}

/// Whether the next deposit would fail for want of a run to cut a tray from.
pub(super) fn lacks_run<S: Source>(state: &State<S>, lane: NodeId) -> bool {
    let pools = &state.arenas.pools;
    pools.depot(lane).is_some_and(|depot| !depot.has_empty_tray())
        && !pools.has_run_of(TRAY_BYTES, lane)
}

/// Has `free` take a little of `node`'s depot, if that is closed or beyond its limit, and in the end the
/// depot itself. Returns whether a closed one is left.
pub(super) fn shrink_step<S: Source>(
    state: &mut State<S>,
    node: NodeId,
    free: impl Fn(&mut Arenas<S>, &mut Spill<'_>),
) -> bool {
    let Some(depot) = state.arenas.pools.depot(node) else { return false };
    if !depot.is_closed.get() && !is_beyond_limit(state, depot) {
        return false;
    }
    if depot.give_way(|blocks| free(&mut state.arenas, blocks)).is_some() {
        return depot.is_closed.get();
    }
    state.arenas.pools.set_depot(node, None);
    free(&mut state.arenas, &mut Spill(&[slot_of(core::ptr::from_ref(depot).addr())]));
    false
}

/// Dooms `node`'s depot, if it has one.
pub(super) fn close<S: Source>(arenas: &Arenas<S>, node: NodeId) -> Option<()> {
    arenas.pools.depot(node)?.is_closed.set(true);
    Some(())
}

/// What freeing `node`'s depot would free.
pub(super) fn held_bytes<S: Source>(arenas: &Arenas<S>, node: NodeId) -> usize {
    arenas.pools.depot(node).map_or(0, |depot| depot.bytes.get())
}
