//! The heap's figures, and the check of its invariants.

#![forbid(unsafe_code)]

use super::arenas::check::Check;
use super::arenas::{ArenaRef, Cursor, Pools, Walk};
use super::backend::Backend;
use super::classes::Class;
use super::{Source, UNIT_BYTES, lanes};
use crate::{Corruption, NodeId, Platform};

/// The heap as a whole. The figures are exact if no other CPU is using it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapStats {
    /// In live blocks, direct mappings included, at their granted sizes.
    pub live_bytes: usize,
    /// In the gaps between the arenas' blocks. Requests of 16 bytes can have all of it.
    pub free_bytes: usize,
    /// The longest gap: the largest request that the heap can serve without growing.
    pub largest_free_bytes: usize,
    /// The number of arenas.
    pub arenas: usize,
    /// What the arenas own: their live and free bytes.
    pub arena_bytes: usize,
    /// What the heap holds from its source for its own tables.
    pub bookkeeping_bytes: usize,
    /// The number of direct mappings.
    pub mappings: usize,
    /// Their size.
    pub mapped_bytes: usize,
}

/// One arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaStats {
    /// Its number in traces. Arenas are numbered as they are added.
    pub id: u64,
    /// The node of its memory.
    pub node: NodeId,
    /// Its first address.
    pub address: usize,
    /// The size of its span.
    pub bytes: usize,
    /// The part of that which it has not given back.
    pub owned_bytes: usize,
    /// The part of that which is in blocks.
    pub used_bytes: usize,
    /// Its smallest block: 16 bytes.
    pub unit_bytes: usize,
    /// Its longest gap, or 0.
    pub largest_free_bytes: usize,
}

/// One size class. Classes own no memory: their blocks are cut from the arenas like any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassStats {
    /// The size of its blocks.
    pub block_bytes: usize,
    /// Always 0, since the heap has no slabs.
    pub slabs: usize,
    /// Always 0.
    pub slab_bytes: usize,
    /// Always 0.
    pub blocks: usize,
    /// Always 0.
    pub taken_blocks: usize,
    /// The blocks in all CPUs' caches, and in the depots behind them.
    pub cached_blocks: usize,
}

pub(super) fn heap<P: Platform, S: Source>(backend: &Backend<P, S>) -> HeapStats {
    let mappings = *backend.mappings.totals.lock();
    let arenas = &backend.store.lock_at_rest().arenas;
    HeapStats {
        live_bytes: arenas.used_bytes + mappings.bytes,
        free_bytes: arenas.owned_bytes - arenas.used_bytes,
        largest_free_bytes: arenas.pools.largest_gap(),
        arenas: arenas.directory.count,
        arena_bytes: arenas.owned_bytes,
        bookkeeping_bytes: backend.store.supply.bookkeeping_bytes(),
        mappings: mappings.count as usize,
        mapped_bytes: mappings.bytes,
    }
}

/// No less than a trim would give back, or than a flush would leave free in the arenas.
pub(super) fn reclaimable_bytes<P: Platform, S: Source>(backend: &Backend<P, S>) -> usize {
    let state = backend.store.lock();
    let mut bytes = state.spare_bytes().saturating_add(backend.store.supply.bookkeeping_bytes());
    if state.most_cached_bytes() != 0 {
        bytes = bytes.saturating_add(backend.mappings.totals.lock().cached_bytes());
    }
    bytes
}

/// The seed, then the other arenas by address.
pub(super) fn arenas<P: Platform, S: Source>(
    backend: &Backend<P, S>,
) -> impl Iterator<Item = ArenaStats> {
    let seed_id = {
        let state = backend.store.lock();
        state.arenas.directory.given_around(state.seed).map(|seed| seed.id)
    };
    let seed =
        seed_id.and_then(|seed_id| next_arena(backend, &mut Cursor::default(), |id| id == seed_id));
    let mut cursor = Cursor::default();
    let others = move || next_arena(backend, &mut cursor, |id| Some(id) != seed_id);
    seed.into_iter().chain(core::iter::from_fn(others))
}

fn next_arena<P: Platform, S: Source>(
    backend: &Backend<P, S>,
    cursor: &mut Cursor,
    is_wanted: impl Fn(u64) -> bool,
) -> Option<ArenaStats> {
    let (mut stats, mut walk) = loop {
        let (walk, state) = (Walk::from_arena(*cursor), backend.store.lock());
        let arena = state.arenas.next_arena(cursor)?;
        if is_wanted(arena.id) {
            break (describe::<S>(arena), walk);
        }
    };
    loop {
        let state = backend.store.lock();
        match walk.step(&state.arenas) {
            Some((arena, run)) if arena.id == stats.id => {
                stats.used_bytes = stats.used_bytes.saturating_sub(run.len());
                stats.largest_free_bytes = stats.largest_free_bytes.max(run.len());
            }
            _ => return Some(stats),
        }
    }
}

/// As if the arena had no runs, which the caller then counts in.
fn describe<S: Source>(arena: ArenaRef) -> ArenaStats {
    ArenaStats {
        id: arena.id,
        node: lanes::node_of::<S>(arena.node),
        address: arena.start,
        bytes: arena.span().len(),
        owned_bytes: arena.owned_bytes.get(),
        used_bytes: arena.owned_bytes.get() - arena.unclaimed().len(),
        unit_bytes: UNIT_BYTES,
        largest_free_bytes: arena.unclaimed_gap().len(),
    }
}

pub(super) fn class<P: Platform, S: Source>(backend: &Backend<P, S>, class: Class) -> ClassStats {
    let state = backend.store.lock();
    let (block_bytes, mut cached_blocks) = (class.bytes(), backend.caches.cached_blocks(class));
    for node in Pools::<S>::nodes() {
        cached_blocks += state.arenas.pools.depot(node).map_or(0, |depot| depot.len(class));
    }
    ClassStats { block_bytes, slabs: 0, slab_bytes: 0, blocks: 0, taken_blocks: 0, cached_blocks }
}

pub(super) fn check<P: Platform, S: Source>(backend: &Backend<P, S>) -> Result<(), Corruption> {
    let (mut check, mut expected) = (Check::default(), None);
    loop {
        let state = backend.store.lock_at_rest();
        // Anyone else who takes the lock puts its count ahead of ours for good.
        let acquisitions = backend.store.lock_stats().acquisitions;
        let ours = expected.unwrap_or(acquisitions);
        expected = Some(ours + 1);
        if !check.step(&state.arenas, acquisitions == ours)? {
            return Ok(());
        }
    }
}
