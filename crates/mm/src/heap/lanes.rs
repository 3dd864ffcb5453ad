//! A roomy heap's *lanes*, which keep its threads' blocks in different pages and cache lines.
//!
//! Such a heap has one node, and uses all the nodes' pools for lanes: each arena belongs to one, and so
//! does each thread. In any other heap, a node is its own only lane.
//!
//! Lanes only guide where a block comes from. Any thread may cache any block, and a lane borrows from the
//! others when keeping apart would gain nothing or cost much.

#![forbid(unsafe_code)]

use core::marker::PhantomData;

use super::Source;
use super::arenas::{Arenas, Cursor};
use super::store::State;
use crate::{CpuId, NodeId, Platform};

/// What lanes may keep from each other, in free runs and in the depot: this, or this part of what is in use.
const SPARE_BYTES: usize = 8 << 20;
const SPARE_SHARE: usize = 16;
/// Beside other lanes, one grows by this much, or by this part of what it has. Their unused ends add up, both
/// against a limit on addresses and in the caches' budget.
const LEAST_GROWTH_BYTES: usize = 1 << 20;
const GROWTH_SHARE: usize = 4;

/// The lanes as one request sees them.
pub(super) struct Lanes<S> {
    pub(super) own: NodeId,
    /// Whether any thread has had to wait for another. Those that only take turns may as well share.
    have_met: bool,
    is_memory_short: bool,
    source: PhantomData<S>,
}

impl<S: Source> Lanes<S> {
    /// For a request on `node`. The lock is held, since a thread may get its number only with that.
    pub(super) fn new<P: Platform>(node: NodeId, have_met: bool, is_memory_short: bool) -> Self {
        let own = if S::IS_ROOMY { P::cpu().and_then(lane_of).unwrap_or(node) } else { node };
        Self { own, have_met, is_memory_short, source: PhantomData }
    }

    /// Whether the caller should rather have fresh memory than another lane's.
    pub(super) fn keep_apart(&self, state: &State<S>) -> bool {
        let most_spare_bytes = SPARE_BYTES.max(state.arenas.used_bytes / SPARE_SHARE);
        self.have_met
            && !self.is_memory_short
            && run_bytes(&state.arenas) + state.depot_bytes() <= most_spare_bytes
    }

    /// The lane in which to cut a block, or else to claim or take more memory.
    pub(super) fn choose(&self, state: &State<S>, bytes: usize, align: usize) -> NodeId {
        let (own, pools) = (self.own, &state.arenas.pools);
        if !S::IS_ROOMY || pools.has_fit(bytes, align, own) || self.keep_apart(state) {
            return own;
        }
        // A thread's first blocks are the likeliest to be small and often written, so it borrows none.
        if !pools.has_arenas(own) && !self.is_memory_short {
            return own;
        }
        // Each lane asks in another order, so that two seldom borrow from the same.
        let mut lanes = NodeId::all().cycle().skip(own.index()).take(NodeId::LIMIT);
        for lane in lanes.clone() {
            if pools.has_fit(bytes, align, lane) {
                return lane;
            }
        }
        if self.is_memory_short {
            return lanes.find(|&lane| pools.unclaimed(lane).next().is_some()).unwrap_or(own);
        }
        own
    }
}

fn lane_of(cpu: CpuId) -> Option<NodeId> {
    NodeId::new(cpu.index() % NodeId::LIMIT)
}

/// The lowest number that a thread of `lane` can have.
pub(super) fn first_number(lane: NodeId) -> CpuId {
    CpuId::new(lane.index() as u8)
}

/// The node whose memory a lane is.
pub(super) fn node_of<S: Source>(lane: NodeId) -> NodeId {
    if S::IS_ROOMY { NodeId::FIRST } else { lane }
}

fn run_bytes<S: Source>(arenas: &Arenas<S>) -> usize {
    let mut bytes = arenas.owned_bytes - arenas.used_bytes;
    for lane in NodeId::all() {
        for arena in arenas.pools.unclaimed(lane) {
            bytes -= arena.unclaimed().len();
        }
    }
    bytes
}

/// The most that a new arena for a block of `bytes` should have. A heap with one lane may double.
pub(super) fn growth_bytes<S: Source>(arenas: &Arenas<S>, lane: NodeId, bytes: usize) -> usize {
    let (mut cursor, mut others_bytes) = (Cursor::default(), 0);
    while S::IS_ROOMY
        && let Some(arena) = arenas.next_arena(&mut cursor)
    {
        if arena.node != lane {
            others_bytes += arena.owned_bytes.get();
        }
    }
    if others_bytes == 0 {
        return S::FIRST_GROWTH_BYTES.max(arenas.owned_bytes);
    }
    // With room for several such blocks, the rest at its end is small beside them.
    let ample_bytes = S::FIRST_GROWTH_BYTES.min(bytes.saturating_mul(8));
    LEAST_GROWTH_BYTES.max(ample_bytes).max((arenas.owned_bytes - others_bytes) / GROWTH_SHARE)
}
