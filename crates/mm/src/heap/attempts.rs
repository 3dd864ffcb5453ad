//! The ways to serve a request. [The slow path](super::slow_path) puts them in order.

use core::alloc::Layout;
use core::ops::Range;

use super::address::{PAGE_BYTES, pointer};
use super::arenas::{Arenas, Block};
use super::backend::{Backend, Waiter};
use super::classes::{Class, exact};
use super::directory::ArenaRef;
use super::mappings::in_whole_pages;
use super::policy::{Policy, end_of_gap, place_in, start_of_gap};
use super::source::Source;
use super::store::Locked;
use crate::{NodeId, Platform};

/// A direct mapping that shrinks to this or less is better moved into an arena.
const LEAST_REMAPPED_BYTES: usize = 64 << 10;

/// A call that its CPU's cache could not serve.
pub(super) struct Request {
    pub(super) layout: Layout,
    /// The block that it is to resize, which the caller owns.
    pub(super) old: Option<usize>,
    /// How much of that is to be kept.
    pub(super) kept_bytes: usize,
}

/// Where an attempt has put a block.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    pub(super) address: usize,
    /// If not, the old block has been resized, contents and all.
    pub(super) is_new: bool,
}

fn new_block(address: Option<usize>) -> Option<Placed> {
    Some(Placed { address: address?, is_new: true })
}

fn resized(address: usize) -> Option<Placed> {
    Some(Placed { address, is_new: false })
}

impl<P: Platform, S: Source, A: Policy> Backend<P, S, A> {
    /// The ordinary way: on the nearest node, from the lists or from what the source has at hand. With a
    /// page allocator, only the holder of its turn may map, or go on to the nodes that it has opened.
    pub(super) fn try_nearby(&self, request: &Request, has_turn: bool) -> Option<Placed> {
        let layout = request.layout;
        let may_map = S::GROWS && (has_turn || self.store.pages().is_none());
        if let Some(old) = request.old {
            match self.mapping_at(old) {
                None if self.resize_in_place(old, layout, has_turn) => return resized(old),
                Some(mapping) if layout.size() > LEAST_REMAPPED_BYTES => {
                    if !may_map && mapping.len() < layout.size() {
                        return None;
                    }
                    if let Some(address) = self.mappings.remap(&self.store.supply, mapping, layout)
                    {
                        return resized(address);
                    }
                }
                _ => {}
            }
        }
        if layout.size() > S::MAPPING_THRESHOLD {
            return if may_map { new_block(self.map(layout, false)) } else { None };
        }
        for &node in self.store.nodes() {
            let is_open = match self.store.pages() {
                Some(pages) => self.store.is_local(node) || has_turn && pages.has_opened(node),
                None => true,
            };
            if is_open && let address @ Some(_) = self.allocate_nearby(node, layout, has_turn) {
                return new_block(address);
            }
        }
        None
    }

    fn allocate_nearby(&self, node: NodeId, layout: Layout, has_turn: bool) -> Option<usize> {
        loop {
            let mut state = self.store.lock();
            if !has_turn && self.store.is_turn_taken() {
                return None;
            }
            let (bytes, mut address) = (self.block_bytes(&state, layout.size()), None);
            if self.store.is_local(node)
                && let Some(class) = Class::exactly(bytes)
            {
                address = self.refill(&mut state, node, class, layout.align());
            }
            if address.is_none() {
                address = self.cut_or_grow(&mut state, bytes, layout.align(), node, S::GROWS)?;
            }
            if address.is_some() {
                if !has_turn {
                    self.reward(&state);
                    self.note_miss(state);
                }
                return address;
            }
        }
    }

    #[inline]
    fn block_bytes(&self, state: &Locked<'_, P, S, A>, size: usize) -> usize {
        state.budget.block_bytes(self.spare(state), size)
    }

    /// Shrinks a block, or grows it into the free memory that follows: the arena's, or the source's.
    fn resize_in_place(&self, address: usize, layout: Layout, has_turn: bool) -> bool {
        let mut state = self.store.lock();
        let Some(block) = state.arenas().block_at(address) else { return false };
        let (arena, old_end) = (block.arena, block.memory.end);
        let mut end = address.saturating_add(self.block_bytes(&state, layout.size()));
        if layout.size() <= old_end - address {
            end = end.min(old_end);
        } else if layout.size() > S::MAPPING_THRESHOLD || !has_turn && self.store.is_turn_taken() {
            return false;
        }
        // Staying in place matters more than the size of a class.
        if end_of_gap(arena, old_end, end) < end {
            end = address.saturating_add(exact(layout.size()));
        }
        let arenas = &mut state.arenas();
        end == old_end
            || self.make_free(arenas, arena, old_end..end) && arenas.resize(block, address..end)
    }

    /// Whether all of `memory`, which follows a block, is free once the holes in it have been regained.
    fn make_free(&self, arenas: &mut Arenas<'_, A>, arena: ArenaRef, memory: Range<usize>) -> bool {
        loop {
            let start = end_of_gap(arena, memory.start, memory.end);
            if start >= memory.end {
                return true;
            }
            let Some(pages) = self.store.pages().filter(|_| memory.end <= arena.span().end) else {
                return false;
            };
            let mut hole = start..start;
            while hole.end < memory.end && arena.table().is_hole(hole.end) {
                hole.end += PAGE_BYTES;
            }
            if hole.is_empty() || !pages.take_exactly(hole.clone()) {
                return false;
            }
            if !arenas.regain(arena, hole.clone()) {
                self.store.supply.give_back(hole);
                return false;
            }
        }
    }

    /// In one of the longest gaps. A power of two waits for the flush, which may give it an aligned place,
    /// unless a trim would take the gap's pages before that.
    pub(super) fn try_long_gaps(&self, request: &Request) -> Option<Placed> {
        let (layout, mut state) = (request.layout, self.store.lock());
        let bytes = exact(layout.size());
        let waits = !S::GROWS && Self::is_textbook(bytes) && state.budget.most_cached_bytes() != 0;
        if waits || layout.size() > S::MAPPING_THRESHOLD || self.store.is_turn_taken() {
            return None;
        }
        let node = *self.store.nodes().first()?;
        new_block(state.arenas().allocate_in_long_gap(bytes, layout.align(), node))
    }

    /// Frees all caches, and offers the request what each step frees.
    pub(super) fn try_flush(&self, request: &Request) -> Option<Placed> {
        let mut waiter = Waiter {
            bytes: exact(request.layout.size()),
            align: request.layout.align(),
            address: None,
        };
        self.flush(Some(&mut waiter));
        new_block(waiter.address)
    }

    /// When memory is short: at the exact size, on any node, by moving the old block over its own place,
    /// or in pages of its own.
    pub(super) fn try_anywhere(&self, request: &Request, may_grow: bool) -> Option<Placed> {
        let layout = request.layout;
        if let Some(old) = request.old
            && let Some(address) = self.resize_anyhow(old, request, may_grow)
        {
            return resized(address);
        }
        let is_large = layout.size() > S::MAPPING_THRESHOLD;
        if may_grow
            && is_large
            && let address @ Some(_) = self.map(layout, true)
        {
            return new_block(address);
        }
        for &node in self.store.nodes() {
            let bytes = exact(layout.size());
            while let Some(address) =
                self.cut_or_grow(&mut self.store.lock(), bytes, layout.align(), node, may_grow)
            {
                if address.is_some() {
                    return new_block(address);
                }
            }
        }
        if !may_grow {
            return None;
        }
        // An arena that was committed in vain may hold all that the source had left.
        self.store.trim(None);
        if !is_large && let address @ Some(_) = self.map(layout, true) {
            return new_block(address);
        }
        self.try_frames_beside(request)
    }

    /// In the first gap that holds it, however the policy would have chosen.
    pub(super) fn try_every_gap(&self, request: &Request) -> Option<Placed> {
        new_block(self.store.search_gaps(exact(request.layout.size()), request.layout.align()))
    }

    fn map(&self, layout: Layout, is_short: bool) -> Option<usize> {
        let is_worth_a_page = layout.size() >= PAGE_BYTES || layout.align() > PAGE_BYTES;
        if is_worth_a_page { self.mappings.map(&self.store.supply, layout, is_short) } else { None }
    }

    /// Remaps a mapping. A block stays where it is, or else slides down to the start of its gap.
    #[inline(never)]
    fn resize_anyhow(&self, address: usize, request: &Request, may_grow: bool) -> Option<usize> {
        let (layout, bytes) = (request.layout, exact(request.layout.size()));
        if let Some(mapping) = self.mapping_at(address) {
            let is_enough = mapping.len() >= layout.size();
            let remapped = (is_enough || may_grow)
                .then(|| self.mappings.remap(&self.store.supply, mapping, layout));
            return remapped?.or(is_enough.then_some(address));
        }
        let mut state = self.store.lock();
        let arenas = &mut state.arenas();
        let block = arenas.block_at(address)?;
        let (arena, old_end) = (block.arena, block.memory.end);
        let end = end_of_gap(arena, old_end, address.saturating_add(bytes));
        if bytes <= end - address {
            // Without a page for its table, a block that shrinks keeps its tail.
            return (arenas.resize(block, address..address + bytes) || bytes <= old_end - address)
                .then_some(address);
        }
        let gap = start_of_gap(arena, address, 0)..end;
        let new = place_in(&gap, bytes, layout.align())?;
        // It covers both places while it moves.
        arenas.resize(block, new.start..old_end.max(new.end)).then_some(())?;
        drop(state);
        // SAFETY: both places lie in the caller's block.
        unsafe { pointer(address).copy_to(pointer(new.start), request.kept_bytes) };
        let mut state = self.store.lock();
        let block = state.arenas().block_at(new.start)?;
        state.arenas().resize(block, new.clone());
        Some(new.start)
    }

    /// Makes a run of frames of a block's own pages and the free frames on either side of them. It may so
    /// outgrow its arena, and needs no room for a copy.
    #[inline(never)]
    fn try_frames_beside(&self, request: &Request) -> Option<Placed> {
        let (pages, address, supply) = (self.store.pages()?, request.old?, &self.store.supply);
        let mut state = self.store.lock();
        let (block, mapping) = (state.arenas().block_at(address), self.mapping_at(address));
        let own = match &block {
            Some(block) => state.arenas().pages_around(block),
            None => mapping.clone()?,
        };
        let new = pages.take_around(
            Some(own.clone()).filter(|own| own.start < own.end)?,
            in_whole_pages(request.layout)?,
        )?;
        // A mapping that keeps its start has been remapped before it comes here.
        let is_entered = self.mappings.starting_at(new.start).is_none()
            && self.mappings.enter(&new, supply).is_some();
        let covers_own = |block: Block| {
            let memory = block.memory.start.min(own.start)..block.memory.end.max(own.end);
            state.arenas().resize(block, memory.clone()).then_some(memory.start)
        };
        let start = if is_entered { block.map_or(Some(address), covers_own) } else { None };
        drop(state);
        let Some(start) = start else {
            if is_entered {
                self.mappings.remove(&new, supply);
            }
            self.give_back_all_but(&new, &own);
            return None;
        };
        // SAFETY: both places are the caller's.
        unsafe { pointer(address).copy_to(pointer(new.start), request.kept_bytes) };
        if let Some(mapping) = mapping {
            self.mappings.remove(&mapping, supply);
        } else {
            let mut state = self.store.lock();
            let block = state.arenas().block_at(start)?;
            state.arenas().give_up_block(block.clone(), own.clone());
            supply.remove_if_spent(&mut state.arenas(), block.arena);
        }
        self.give_back_all_but(&own, &new);
        resized(new.start)
    }

    fn give_back_all_but(&self, pages: &Range<usize>, kept: &Range<usize>) {
        for part in [pages.start..pages.end.min(kept.start), pages.start.max(kept.end)..pages.end] {
            if part.start < part.end {
                self.store.supply.give_back(part);
            }
        }
    }
}
