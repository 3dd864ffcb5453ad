//! The heap's figures, and the check of its invariants.

#![forbid(unsafe_code)]

use super::address::UNIT_BYTES;
use super::arenas::{Check, Gaps};
use super::backend::Backend;
use super::classes::Class;
use super::directory::{ArenaRef, Cursor};
use super::policy::Policy;
use super::source::Source;
use crate::{Corruption, NodeId, Platform};

/// The heap as a whole. The figures are exact if no other CPU is using it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapStats {
    /// In live blocks, direct mappings included, at their granted sizes.
    pub live_bytes: usize,
    /// In the gaps between the arenas' blocks. In regions, requests of 16 bytes can have all of it.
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
    #[deprecated(note = "it is always 0")]
    pub slabs: usize,
    /// Always 0.
    #[deprecated(note = "it is always 0")]
    pub slab_bytes: usize,
    /// Always 0.
    #[deprecated(note = "it is always 0")]
    pub blocks: usize,
    /// Always 0.
    #[deprecated(note = "it is always 0")]
    pub taken_blocks: usize,
    /// The blocks in all CPUs' caches, and in the depots behind them.
    pub cached_blocks: usize,
}

pub(super) fn heap<P: Platform, S: Source, A: Policy>(backend: &Backend<P, S, A>) -> HeapStats {
    let largest_free_bytes = largest_gap(backend);
    let (mappings, mapped_bytes) = {
        let record = backend.mappings.record.lock();
        (record.count as usize, record.bytes)
    };
    let set = &backend.store.lock_at_rest().set;
    HeapStats {
        live_bytes: set.used_bytes + mapped_bytes,
        free_bytes: set.owned_bytes - set.used_bytes,
        largest_free_bytes,
        arenas: set.count,
        arena_bytes: set.owned_bytes,
        bookkeeping_bytes: backend.store.supply.bookkeeping_bytes(),
        mappings,
        mapped_bytes,
    }
}

/// It stops once the lists show that no gap can be longer.
fn largest_gap<P: Platform, S: Source, A: Policy>(backend: &Backend<P, S, A>) -> usize {
    let (mut gaps, mut largest) = (Gaps::from_address(0), 0);
    loop {
        let mut state = backend.store.lock_at_rest();
        let (arenas, wanted) = (&mut state.arenas(), largest + UNIT_BYTES);
        match gaps.step(arenas, wanted, UNIT_BYTES) {
            Some(gap) if arenas.may_have_gap_of(wanted) => largest = largest.max(gap.memory.len()),
            _ => return largest,
        }
    }
}

/// No less than a trim would give back, or than a flush would leave free in the arenas.
pub(super) fn reclaimable_bytes<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
) -> usize {
    let state = backend.store.lock();
    let mut bytes =
        state.most_free_bytes().saturating_add(backend.store.supply.bookkeeping_bytes());
    if state.budget.most_cached_bytes() != 0 {
        bytes = bytes.saturating_add(backend.mappings.record.lock().cached_bytes());
    }
    bytes
}

/// The seed, then the other arenas by address.
pub(super) fn arenas<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
) -> impl Iterator<Item = ArenaStats> {
    let seed_id = {
        let mut state = backend.store.lock();
        // A seed of odd alignment begins a little later.
        let address = state.seed.next_multiple_of(UNIT_BYTES);
        state.arenas().directory.given_from(address).map(|seed| seed.id)
    };
    let seed =
        seed_id.and_then(|seed_id| next_arena(backend, &mut Cursor::default(), |id| id == seed_id));
    let mut cursor = Cursor::default();
    let others = move || next_arena(backend, &mut cursor, |id| Some(id) != seed_id);
    seed.into_iter().chain(core::iter::from_fn(others))
}

fn next_arena<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
    cursor: &mut Cursor,
    is_wanted: impl Fn(u64) -> bool,
) -> Option<ArenaStats> {
    let (mut stats, mut gaps) = loop {
        let (gaps, mut state) = (Gaps::from_arena(*cursor), backend.store.lock());
        let arena = state.arenas().directory.next(cursor)?;
        if is_wanted(arena.id) {
            break (describe(arena), gaps);
        }
    };
    loop {
        let mut state = backend.store.lock();
        match gaps.step(&mut state.arenas(), UNIT_BYTES, UNIT_BYTES) {
            Some(gap) if gap.arena.id == stats.id => {
                stats.used_bytes = stats.used_bytes.saturating_sub(gap.memory.len());
                stats.largest_free_bytes = stats.largest_free_bytes.max(gap.memory.len());
            }
            _ => return Some(stats),
        }
    }
}

/// As if the arena had no gaps, which the caller then counts in.
fn describe(arena: ArenaRef) -> ArenaStats {
    ArenaStats {
        id: arena.id,
        node: arena.node,
        address: arena.span().start,
        bytes: arena.span().len(),
        owned_bytes: arena.owned_bytes.get(),
        used_bytes: arena.owned_bytes.get(),
        unit_bytes: UNIT_BYTES,
        largest_free_bytes: 0,
    }
}

#[expect(deprecated, reason = "the fields stay for those who read them")]
pub(super) fn class<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
    class: Class,
) -> ClassStats {
    let (mut state, mut cached_blocks) = (backend.store.lock(), 0);
    for index in 0..backend.slots.len() {
        cached_blocks += backend.slots.get(index).map_or(0, |slot| slot.len(class.index()));
    }
    for node in NodeId::all() {
        cached_blocks += state.budget.depot(node).map_or(0, |depot| depot.len(class));
    }
    ClassStats {
        block_bytes: class.bytes(),
        slabs: 0,
        slab_bytes: 0,
        blocks: 0,
        taken_blocks: 0,
        cached_blocks,
    }
}

pub(super) fn check<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
) -> Result<(), Corruption> {
    let (mut check, mut expected) = (Check::default(), None);
    loop {
        let mut state = backend.store.lock_at_rest();
        // Anyone else who takes the lock puts its count ahead of ours for good.
        let acquisitions = backend.store.lock_stats().acquisitions;
        let ours = expected.unwrap_or(acquisitions);
        expected = Some(ours + 1);
        if !check.step(&mut state.arenas(), acquisitions == ours)? {
            return Ok(());
        }
    }
}
