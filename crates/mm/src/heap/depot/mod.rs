//! A node's depot: batches that have left a full stack, kept as they are for any CPU's next refill.
//!
//! Programs build a structure of small blocks, drop it and build another. Merging those blocks into runs
//! only to cut them again would be most of the heap's work.
//!
//! A refill makes the depot, and a flush or a shortage of frames frees it. In between, it takes batches
//! while it is within its limit, and while it is beyond that, every slow call frees a little of it.

mod trays;

pub(super) use trays::Depot;

use super::arenas::{Arenas, LEAST_LONE_BYTES};
use super::batch::{Refill, Spill, slot_of};
use super::classes::Class;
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

/// Each node has an equal share. Counting them in powers of two spares a division.
fn limit_bytes<S: Source>(state: &State<S>) -> usize {
    let bytes = state.budget.bytes_for_depots(state.room());
    MOST_BYTES.min(if S::GROWS { bytes >> order_for(state.outlook.nodes()) } else { bytes })
}

fn is_beyond_limit<S: Source>(state: &State<S>, depot: &Depot) -> bool {
    depot.blocks.get() > MOST_BLOCKS || depot.bytes.get() > limit_bytes(state)
}

/// Fills `batch` from `node`'s depot, if that has blocks of the class.
pub(super) fn withdraw<S: Source>(
    state: &State<S>,
    node: NodeId,
    class: Class,
    align: usize,
    batch: &mut Refill<'_>,
) -> Option<()> {
    state.arenas.pools.depot(node)?.fetch(class, align, batch)
}

/// Makes `node` a depot, if it has none and the budget has room for one.
pub(super) fn provide<S: Source>(state: &mut State<S>, node: NodeId) {
    // Each block in a depot may keep a whole page from the source, which must be able to ask for it.
    let may_keep_pages = !S::GROWS || state.outlook.is_attached();
    if HAS_DEPOTS
        && may_keep_pages
        && state.arenas.pools.depot(node).is_none()
        && limit_bytes(state) >= LEAST_BYTES
        && let Some(block) = state.arenas.allocate(Depot::own_bytes(), UNIT_BYTES, node)
    {
        // SAFETY: the block is new, and `shrink_step` takes it out of the pool when it frees it.
        state.arenas.pools.set_depot(node, Some(unsafe { Depot::create(block) }));
    }
}

/// Lets `node`'s depot take some of the blocks that a full stack spills, if it has room.
pub(super) fn deposit<S: Source>(
    state: &mut State<S>,
    node: NodeId,
    class: Class,
    blocks: &mut Spill<'_>,
) -> Option<()> {
    let depot = state.arenas.pools.depot(node).filter(|depot| !depot.is_closed.get())?;
    if class.bytes() >= LEAST_LONE_BYTES || blocks.0.is_empty() || is_beyond_limit(state, depot) {
        return None;
    }
    if !depot.has_empty_tray() {
        let block = state.arenas.allocate(TRAY_BYTES, UNIT_BYTES, node)?;
        // SAFETY: the block is new, and has that size.
        unsafe { depot.add_tray(block) };
    }
    depot.store(class, blocks)
}

/// Whether the next deposit would fail for want of a run to cut a tray from.
pub(super) fn lacks_run<S: Source>(state: &State<S>, node: NodeId) -> bool {
    let pools = &state.arenas.pools;
    pools.depot(node).is_some_and(|depot| !depot.has_empty_tray())
        && !pools.has_run_of(TRAY_BYTES, node)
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
