//! A node's depot: batches that have left a full stack, kept as they are for any CPU's next refill.
//!
//! Programs build a structure of small blocks, drop it and build another. Merging those blocks into runs
//! only to cut them again would be most of the heap's work. The caches' budget pays for a depot and for
//! all that it holds.

mod trays;

pub(super) use trays::Depot;

use super::arenas::{Arenas, LEAST_LONE_BYTES};
use super::batch::{Refill, Spill, slot_of};
use super::classes::Class;
use super::store::State;
use super::{Source, UNIT_BYTES};
use crate::NodeId;

/// A build for size does without. So does a `loom` model, whose atomics cannot be made from zeros.
pub(super) const HAS_DEPOTS: bool = !cfg!(any(optimised_for_size, all(loom, feature = "loom")));
/// With less room than this, a depot would be full as soon as it was made.
const LEAST_ROOM_BYTES: usize = 512 << 10;

/// Fills `batch` from `node`'s depot, if that has blocks of the class. A refill shows that freed blocks
/// are wanted again, so it is also what makes a depot.
pub(super) fn withdraw<S: Source>(
    state: &mut State<S>,
    node: NodeId,
    class: Class,
    align: usize,
    batch: &mut Refill<'_>,
) -> Option<()> {
    let Some(depot) = state.arenas.pools.depot(node) else {
        make(state, node);
        return None;
    };
    depot.fetch(class, align, batch, &mut state.budget)
}

fn make<S: Source>(state: &mut State<S>, node: NodeId) -> Option<()> {
    if !HAS_DEPOTS || !state.budget.can_lend(state.room(), 0, LEAST_ROOM_BYTES) {
        return None;
    }
    let block = state.arenas.allocate(Depot::own_bytes(), UNIT_BYTES, node)?;
    // SAFETY: the block is new, and `flush_step` takes it out of the pool when it frees it.
    let depot = unsafe { Depot::create(block, &mut state.budget) };
    state.arenas.pools.set_depot(node, Some(depot));
    Some(())
}

/// Lets `node`'s depot take some of the blocks that a full stack spills, if it has room.
pub(super) fn deposit<S: Source>(
    state: &mut State<S>,
    node: NodeId,
    class: Class,
    blocks: &mut Spill<'_>,
) -> Option<()> {
    let depot = state.arenas.pools.depot(node).filter(|depot| !depot.is_closed())?;
    if class.bytes() >= LEAST_LONE_BYTES || blocks.0.is_empty() {
        return None;
    }
    if !state.budget.can_lend(state.room(), depot.held_bytes(), Depot::cost_of(class, blocks)) {
        // The heap is shrinking, and the depot's blocks would keep pages from going back to the source.
        if S::GROWS {
            depot.close();
        }
        return None;
    }
    if !depot.has_empty_tray() {
        let block = state.arenas.allocate(Depot::TRAY_BYTES, UNIT_BYTES, node)?;
        // SAFETY: the block is new, and has that size.
        unsafe { depot.add_tray(block, &mut state.budget) };
    }
    depot.store(class, blocks, &mut state.budget)
}

/// Has `free` take a little of what `node`'s depot holds. Gives `None` if that is nothing.
pub(super) fn shrink_step<S: Source>(
    state: &mut State<S>,
    node: NodeId,
    free: impl FnOnce(&mut Arenas<S>, &mut Spill<'_>),
) -> Option<()> {
    let depot = state.arenas.pools.depot(node).filter(|depot| depot.held_bytes() != 0)?;
    depot.shrink_step(&mut state.budget, |blocks| free(&mut state.arenas, blocks))
}

/// One step of taking `node`'s depot away, if it is closed. Returns whether there is more to do.
pub(super) fn flush_step<S: Source>(
    state: &mut State<S>,
    node: NodeId,
    free: impl Fn(&mut Arenas<S>, &mut Spill<'_>),
) -> bool {
    let Some(depot) = closed(state, node) else { return false };
    if shrink_step(state, node, &free).is_some() {
        return true;
    }
    state.arenas.pools.set_depot(node, None);
    free(&mut state.arenas, &mut Spill(&[slot_of(depot.retire(&mut state.budget))]));
    false
}

/// Closes `node`'s depot, and returns whether it has one.
pub(super) fn close<S: Source>(state: &State<S>, node: NodeId) -> bool {
    state.arenas.pools.depot(node).map(Depot::close).is_some()
}

pub(super) fn closed<S: Source>(state: &State<S>, node: NodeId) -> Option<&'static Depot> {
    state.arenas.pools.depot(node).filter(|depot| depot.is_closed())
}
