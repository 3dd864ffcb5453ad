//! All of a heap's arenas: cutting blocks from their free runs, and merging them back.
//!
//! A *run* is free memory between two blocks, and two runs never touch. The [`table`] says where
//! blocks and runs lie, the [`bins`] of each node's [pool](pools) find a run by its size, and the
//! [`directory`] finds an arena by an address. Every method here takes a bounded number of steps,
//! since the heap's lock is held.

mod arena;
mod bins;
pub(super) mod check;
mod directory;
mod pools;
mod queue;
pub(super) mod regions;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod walk;

use core::ops::Range;

pub(super) use arena::{Arena, ArenaRef, Kind};
pub(super) use bins::blank_pages;
pub(super) use directory::Cursor;
pub(super) use pools::Pools;
pub(super) use table::{SECTION_BYTES, Table};
pub(super) use walk::{Piece, Walk};

use super::batch::{Refill, Spill};
use super::caches::HAS_SHELVES;
use super::classes::{Class, is_odd};
use super::{PAGE_BYTES, Source, UNIT_BYTES};
use crate::NodeId;
use bins::{Bins, fit, is_idle, run_from, run_until};
use directory::Directory;
use regions::Regions;

/// From this size, a refill brings one block.
pub(super) const LEAST_LONE_BYTES: usize = PAGE_BYTES;

/// A live block.
#[derive(Clone)]
pub(super) struct Block {
    pub(super) arena: ArenaRef,
    pub(super) memory: Range<usize>,
}

/// What a trace is told. The first two come before the change, and the others after it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Taking,
    Freeing,
    Added,
    Returned,
    Regained,
    Removed,
    /// The arena has a longer span, which may include that of the arena with this number.
    Joined(Option<u64>),
}

pub(super) type Watcher = fn(Change, ArenaRef, &Range<usize>);

/// It knows the type of the source only to leave out what a heap that never grows does not need.
#[repr(C)]
pub(super) struct Arenas<S> {
    /// Behind a pointer, so that a program that never traces links none of that code.
    pub(super) watcher: Option<Watcher>,
    /// In all arenas, claimed or not.
    pub(super) owned_bytes: usize,
    pub(super) used_bytes: usize,
    /// How far use has fallen since its peak after the last trim, in a heap that grows. Only whole pages
    /// count, since a few survivors can keep all the rest.
    pub(super) idle_bytes: usize,
    /// Live blocks whose size [is odd](is_odd).
    pub(super) odd_blocks: usize,
    pub(super) directory: Directory,
    pub(super) pools: Pools<S>,
    pub(super) regions: Regions<S>,
}

// SAFETY: all that it points to is the heap's own, whichever CPU holds the lock.
unsafe impl<S> Send for Arenas<S> {}

impl<S: Source> Arenas<S> {
    /// A batch ends after this many runs, since each costs as much as a block by itself. A process masks
    /// no interrupts, and gains more by taking the lock seldom.
    const RUNS_IN_A_BATCH: usize = if S::IS_ROOMY { 64 } else { 8 };

    pub(super) const fn new() -> Self {
        Self {
            watcher: None,
            owned_bytes: 0,
            used_bytes: 0,
            idle_bytes: 0,
            odd_blocks: 0,
            directory: Directory::new(),
            pools: Pools::new(),
            regions: Regions::new(),
        }
    }

    /// Cuts a block of `bytes`, a multiple of 16, from the run that fits it best.
    pub(super) fn allocate(&mut self, bytes: usize, align: usize, node: NodeId) -> Option<usize> {
        let run = self.pools.get(node)?.bins.find(bytes, align)?;
        self.allocate_in(run, bytes, align)
    }

    /// Cuts a block from `run`, if it fits.
    pub(super) fn allocate_in(
        &mut self,
        run: Range<usize>,
        bytes: usize,
        align: usize,
    ) -> Option<usize> {
        let (start, arena) = (fit(&run, bytes, align)?, self.arena_of(run.start)?);
        self.take(arena, &run, &(start..start + bytes));
        self.note_block(arena, &(start..start + bytes), true);
        Some(start)
    }

    /// Puts blocks of a class into `batch`, side by side from the shortest runs.
    pub(super) fn allocate_batch(
        &mut self,
        bytes: usize,
        align: usize,
        node: NodeId,
        batch: &mut Refill<'_>,
    ) -> Option<()> {
        // Neighbours could not all be aligned, or would take each other's room to grow.
        if bytes & (align - 1) != 0 || bytes >= LEAST_LONE_BYTES {
            return None;
        }
        for _ in 0..Self::RUNS_IN_A_BATCH {
            let wanted @ 1.. = batch.0.len() else { break };
            let run = self.pools.get(node)?.bins.find(bytes, align)?;
            let (start, arena) = (fit(&run, bytes, align)?, self.arena_of(run.start)?);
            let count = wanted.min((run.end - start).checked_div(bytes)?);
            self.take(arena, &run, &(start..start + count * bytes));
            arena.table.divide(start..start + count * bytes, bytes, true);
            batch.push(start, bytes, count);
        }
        Some(())
    }

    /// The live block that starts at `address`, if one does.
    pub(super) fn block_at(&mut self, address: usize) -> Option<Block> {
        let arena = self.arena_of(address)?;
        Some(Block { arena, memory: address..address + arena.block_bytes(address)? })
    }

    pub(super) fn free(&mut self, block: Block) {
        self.note_block(block.arena, &block.memory, false);
        self.release(block.arena, block.memory);
    }

    /// Frees some blocks of one size, and those of a class that lie side by side as one. It stops after an
    /// address where no block starts, and returns that.
    pub(super) fn free_batch(&mut self, addresses: &mut Spill<'_>) -> Result<(), usize> {
        for _ in 0..Self::RUNS_IN_A_BATCH {
            let Some(first) = addresses.next() else { break };
            let mut block = self.block_at(first).ok_or(first)?;
            let bytes = block.memory.len();
            if HAS_SHELVES && Class::exactly(bytes).is_none() {
                self.free(block);
                continue;
            }
            while let Some(next) = addresses.peek() {
                // Across the edge of a page, a neighbour may be another arena's, or a mapping.
                let is_at_edge = S::GROWS
                    && (next.is_multiple_of(PAGE_BYTES)
                        || (next + bytes).is_multiple_of(PAGE_BYTES));
                if is_at_edge && block.arena.block_bytes(next).is_none() {
                    break;
                } else if next == block.memory.end {
                    block.memory.end += bytes;
                } else if next + bytes == block.memory.start {
                    block.memory.start = next;
                } else {
                    break;
                }
                addresses.next();
            }
            block.arena.table.divide(block.memory.clone(), bytes, false).ok_or(first)?;
            self.release(block.arena, block.memory);
        }
        Ok(())
    }

    /// Makes `new` the block's memory. The two overlap or touch, and what `new` adds is free.
    pub(super) fn resize(&mut self, block: Block, new: Range<usize>) {
        let Block { arena, memory: old } = block;
        let table = &arena.table;
        self.note_block(arena, &old, false);
        if new.start < old.start {
            self.take(arena, &run_until(old.start), &(new.start..old.start));
            table.set_start(old.start, false);
        }
        if new.end > old.end {
            self.take(arena, &run_from(old.end), &(old.end..new.end));
            table.set_start(old.end, false);
        } else if new.end < old.end {
            table.set_start(new.end, true);
            self.release(arena, new.end..old.end);
        }
        self.note_block(arena, &new, true);
    }

    fn note_block(&mut self, arena: ArenaRef, block: &Range<usize>, is_live: bool) {
        arena.table.note_end(block, is_live);
        if is_odd(block.end - block.start) {
            self.odd_blocks = self.odd_blocks.wrapping_add_signed(if is_live { 1 } else { -1 });
        }
    }

    /// Puts `part` of `run` to use.
    fn take(&mut self, arena: ArenaRef, run: &Range<usize>, part: &Range<usize>) {
        self.report(Change::Taking, arena, part);
        self.used_bytes += part.end - part.start;
        if S::GROWS {
            self.idle_bytes = self.idle_bytes.saturating_sub(pages_touched(run, part));
        }
        self.split(arena, run, part);
    }

    /// Undoes [`take`](Self::take).
    fn release(&mut self, arena: ArenaRef, memory: Range<usize>) {
        self.report(Change::Freeing, arena, &memory);
        self.used_bytes -= memory.end - memory.start;
        let run = self.merge(arena, memory.clone());
        if S::GROWS {
            self.idle_bytes += pages_touched(&run, &memory);
        }
    }

    /// Makes a block of `part`, and runs of what `run` has on either side of it.
    fn split(&mut self, arena: ArenaRef, run: &Range<usize>, part: &Range<usize>) {
        let (table, bins) = (&arena.table, &mut self.pools.of(arena).bins);
        let is_due = S::TAKES_PARTS_BACK || is_idle(run);
        bins.remove::<S>(run);
        table.mark(part.start, true, false);
        if run.start < part.start {
            table.set_free(part.start - UNIT_BYTES, true);
            insert::<S>(bins, arena, run.start..part.start, is_due);
        }
        if part.end < run.end {
            table.mark(part.end, true, true);
            insert::<S>(bins, arena, part.end..run.end, is_due);
        } else {
            table.set_free(run.end - UNIT_BYTES, false);
        }
    }

    /// Makes one run of a block and the runs beside it.
    fn merge(&mut self, arena: ArenaRef, memory: Range<usize>) -> Range<usize> {
        let (table, bins) = (&arena.table, &mut self.pools.of(arena).bins);
        let run = arena.start_of_run_at(memory.start)..arena.end_of_run_at(memory.end);
        let is_due = S::TAKES_PARTS_BACK || has_news_for_a_trim(arena, &run, &memory);
        if run.start < memory.start {
            bins.remove::<S>(&(run.start..memory.start));
            table.set_free(memory.start - UNIT_BYTES, false);
            table.set_start(memory.start, false);
        }
        if memory.end < run.end {
            bins.remove::<S>(&(memory.end..run.end));
            table.mark(memory.end, false, false);
        }
        table.set_free(run.start, true);
        table.set_free(run.end - UNIT_BYTES, true);
        insert::<S>(bins, arena, run.clone(), is_due);
        run
    }

    /// The arena whose span includes `address`.
    pub(super) fn arena_of(&mut self, address: usize) -> Option<ArenaRef> {
        self.directory.arena_of::<S>(address)
    }

    pub(super) fn next_arena(&self, cursor: &mut Cursor) -> Option<ArenaRef> {
        self.directory.next::<S>(cursor)
    }

    /// Enters a new arena, all of it unclaimed. Its node has a pool.
    pub(super) fn add(&mut self, arena: ArenaRef) {
        self.directory.insert(arena);
        self.enter(arena);
    }

    fn enter(&mut self, arena: ArenaRef) {
        self.pools.of(arena).arenas += 1;
        self.stock(arena, arena.span());
        self.report(Change::Added, arena, &arena.span());
    }

    /// Forgets an arena that owns nothing.
    pub(super) fn remove(&mut self, arena: ArenaRef) {
        self.directory.remove(arena);
        self.pools.of(arena).arenas -= 1;
    }

    /// Gives an arena `memory` to claim. If it has some left, that ends where `memory` starts.
    pub(super) fn stock(&mut self, arena: ArenaRef, memory: Range<usize>) {
        self.count_owned(arena, memory.len().cast_signed());
        if !arena.unclaimed().is_empty() {
            return arena.set_unclaimed(arena.unclaimed().start..memory.end);
        }
        arena.set_unclaimed(memory);
        self.pools.of(arena).unclaimed.push(arena);
    }

    /// Turns the next section of an arena's unclaimed memory into a run, and returns the run that it has
    /// become part of. The arena is not parted, and its table is at rest.
    pub(super) fn claim(&mut self, arena: ArenaRef) -> Range<usize> {
        let memory = self.next_unclaimed(arena);
        arena.table.clear_after(memory.start, memory.end);
        arena.table.set_start(memory.end, true);
        self.merge(arena, memory)
    }

    /// The same for a parted arena, which has a sheet for that section.
    pub(super) fn claim_hole(&mut self, arena: ArenaRef) -> Range<usize> {
        let memory = self.next_unclaimed(arena);
        arena.table.fill_hole(&memory);
        self.merge(arena, memory)
    }

    fn next_unclaimed(&mut self, arena: ArenaRef) -> Range<usize> {
        let unclaimed = arena.unclaimed();
        let end = (unclaimed.start | (SECTION_BYTES - 1)).min(unclaimed.end - 1) + 1;
        self.leave_unclaimed(arena, end..unclaimed.end);
        unclaimed.start..end
    }

    fn leave_unclaimed(&mut self, arena: ArenaRef, rest: Range<usize>) {
        let is_done = rest.is_empty() && !arena.unclaimed().is_empty();
        arena.set_unclaimed(rest);
        if is_done {
            self.pools.of(arena).unclaimed.remove(arena);
        }
    }

    /// Gives up the last `bytes` of an arena's unclaimed memory.
    pub(super) fn disown_unclaimed(&mut self, arena: ArenaRef, bytes: usize) {
        let unclaimed = arena.unclaimed();
        self.leave_unclaimed(arena, unclaimed.start..unclaimed.end - bytes);
        self.count_owned(arena, -bytes.cast_signed());
    }

    /// Gives up `pages` of `run`. In an arena that is not parted, they must be all that it has claimed.
    pub(super) fn disown(&mut self, arena: ArenaRef, run: &Range<usize>, pages: &Range<usize>) {
        self.split(arena, run, pages);
        if arena.kind == Kind::Parted {
            arena.table.punch_hole(pages);
        }
        self.count_owned(arena, -pages.len().cast_signed());
    }

    fn count_owned(&mut self, arena: ArenaRef, bytes: isize) {
        arena.owned_bytes.update(|owned| owned.wrapping_add_signed(bytes));
        self.owned_bytes = self.owned_bytes.wrapping_add_signed(bytes);
    }

    pub(super) fn report(&self, change: Change, arena: ArenaRef, memory: &Range<usize>) {
        if let Some(watcher) = self.watcher {
            watcher(change, arena, memory);
        }
    }
}

/// Without `is_due`, a trim has already purged all that it could of the run.
fn insert<S: Source>(bins: &mut Bins, arena: ArenaRef, run: Range<usize>, is_due: bool) {
    let is_idle = is_due && arena.is_grown() && fit(&run, PAGE_BYTES, PAGE_BYTES).is_some();
    bins.insert::<S>(&run, is_idle);
}

/// Whether `run`, which is `freed` with the runs beside that, has anything that no trim has purged.
fn has_news_for_a_trim(arena: ArenaRef, run: &Range<usize>, freed: &Range<usize>) -> bool {
    let (below, above) = (run.start..freed.start, freed.end..run.end);
    run.len() >= PAGE_BYTES
        && (is_idle(&below)
            || is_idle(&above)
            || blank_pages(run).len() > blank_pages(&below).len() + blank_pages(&above).len()
            || *run == arena.described())
}

/// The bytes of the whole pages in `run` that `part` touches.
fn pages_touched(run: &Range<usize>, part: &Range<usize>) -> usize {
    let first = run.start.div_ceil(PAGE_BYTES).max(part.start / PAGE_BYTES);
    let end = (run.end / PAGE_BYTES).min(part.end.div_ceil(PAGE_BYTES));
    end.saturating_sub(first) * PAGE_BYTES
}
