//! The ways to serve a request. [The slow path](super::slow_path) puts them in order.

use core::alloc::Layout;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use super::address::{PAGE_BYTES, UNIT_BYTES, pointer};
use super::arenas::Shape;
use super::backend::Backend;
use super::classes::{MAX_CLASS_BYTES, MAX_EXACT_BYTES, block_bytes, exact};
use super::directory::Kind;
use super::policy::{Policy, end_of_gap, place_in, start_of_gap};
use super::source::Source;
use super::store::State;
use crate::trace::CallSite;
use crate::{NodeId, Platform};

/// A direct mapping that shrinks to this or less is better moved into an arena.
const LEAST_REMAPPED_BYTES: usize = 64 << 10;

/// A call that its CPU's cache could not serve.
pub(super) struct Request<'a> {
    /// What the caller asked for, and the block that this needs. They differ only in checked mode.
    pub(super) size: usize,
    pub(super) layout: Layout,
    /// The block that it is to resize, which the caller owns.
    pub(super) old: Option<&'a (usize, Layout)>,
    /// Set by an attempt that has resized that block, contents and all, and so has made no new one.
    pub(super) is_resized: Cell<bool>,
    pub(super) site: Option<&'a CallSite>,
}

impl Request<'_> {
    #[inline]
    pub(super) fn shape(&self, node: NodeId) -> Shape {
        Shape { bytes: exact(self.layout.size()), align: self.layout.align().max(UNIT_BYTES), node }
    }

    #[inline]
    pub(super) fn kept_bytes(&self) -> usize {
        if let Some((_, old)) = self.old { old.size().min(self.size) } else { 0 }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    /// The ordinary way: on the nearest node, from the lists or from what the source has at hand.
    Nearby,
    /// The same for the holder of a page allocator's turn, who may map, and go on to other nodes.
    InTurn,
    /// In a gap that the policy has not looked at.
    MoreGaps,
    /// In what each step of a flush frees.
    Flush,
    /// At the exact size on any node, or by moving the old block over its own place.
    Anywhere,
    /// The same, or else in whatever the source has.
    FromSource,
    /// In the first gap that holds it, however the policy would have chosen.
    EveryGap,
}

impl<P: Platform, S: Source, A: Policy> Backend<P, S, A> {
    /// The address of the block, if the request can be served in that way.
    #[inline]
    pub(super) fn attempt(&self, request: &Request, way: Way) -> Option<usize> {
        match way {
            Way::Nearby | Way::InTurn => self.try_nearby(request, way),
            Way::MoreGaps => self.try_more_gaps(&mut self.store.lock(), request, way),
            Way::Flush => self.try_flush(request),
            Way::Anywhere | Way::FromSource => self.try_anywhere(request, way),
            Way::EveryGap => self.store.search_gaps(&request.shape(NodeId::FIRST)),
        }
    }

    fn try_nearby(&self, request: &Request, way: Way) -> Option<usize> {
        let (size, has_turn) = (request.layout.size(), way == Way::InTurn);
        let needs_turn = S::GROWS && !has_turn && self.store.pages().is_some();
        if let Some(&(old, _)) = request.old {
            let is_mapping = self.store.mapping_at(old).is_some();
            if is_mapping && size > LEAST_REMAPPED_BYTES && needs_turn {
                return None;
            }
            if (!is_mapping || size > LEAST_REMAPPED_BYTES)
                && let address @ Some(_) = self.resize(old, request, way)
            {
                return address;
            }
        }
        if size > S::MAPPING_THRESHOLD {
            return if needs_turn { None } else { self.map(request.layout) };
        }
        for &node in self.store.nodes() {
            let (mut state, mut shape) = (self.store.lock(), request.shape(node));
            shape.bytes = block_bytes(size, self.pressure(&state));
            // Only a block that starts with a page can later grow over free frames.
            if S::GROWS && size > MAX_CLASS_BYTES {
                shape.align = shape.align.max(PAGE_BYTES);
            }
            if self.store.is_open(node, has_turn)
                && let address @ Some(_) = self.allocate(&mut state, &shape)
            {
                self.end_miss(state);
                return address;
            }
        }
        None
    }

    fn try_more_gaps(&self, state: &mut State<A>, request: &Request, way: Way) -> Option<usize> {
        let shape = request.shape(self.store.local_node());
        let is_open = way == Way::Flush || self.store.is_open(shape.node, false);
        // A power of two waits for the flush, which may give it an aligned place, unless a trim would take
        // the gap's pages before that.
        let waits = A::IS_BUDDY && !S::GROWS && shape.bytes.is_power_of_two();
        let fit = if !is_open || shape.bytes > S::MAPPING_THRESHOLD {
            None
        } else if waits && state.most_held_bytes() != 0 {
            self.store.arenas(state).find(&shape)
        } else {
            self.store.arenas(state).find_in_more_gaps(&shape)
        };
        self.store.cut(state, &fit)
    }

    fn try_flush(&self, request: &Request) -> Option<usize> {
        let mut address = None;
        self.flush(&mut |state| {
            if address.is_none() {
                address = self.try_more_gaps(state, request, Way::Flush);
            }
        });
        address
    }

    fn try_anywhere(&self, request: &Request, way: Way) -> Option<usize> {
        let (layout, may_grow) = (request.layout, S::GROWS && way == Way::FromSource);
        if let Some(&(old, _)) = request.old
            && let address @ Some(_) = self.resize(old, request, way)
        {
            return address;
        }
        if may_grow
            && layout.size() > S::MAPPING_THRESHOLD
            && let address @ Some(_) = self.map(layout)
        {
            return address;
        }
        for &node in self.store.nodes() {
            let state = &mut *self.store.lock();
            let fit = match may_grow {
                true => self.store.find_or_grow(state, &request.shape(node)),
                false => self.store.arenas(state).find(&request.shape(node)),
            };
            if let address @ Some(_) = self.store.cut(state, &fit) {
                return address;
            }
        }
        // An arena that was committed in vain may hold all that the source had left.
        may_grow.then(|| self.store.trim(NodeId::all()))?;
        self.map(layout)
    }

    fn map(&self, layout: Layout) -> Option<usize> {
        let is_worth_a_page = layout.size() >= PAGE_BYTES || layout.align() > PAGE_BYTES;
        is_worth_a_page.then(|| self.note_mapping(layout))?;
        self.store.mappings.map(&self.store.supply, layout)
    }

    /// A small mapping's owner would take it for a block that a cache can have.
    fn note_mapping(&self, layout: Layout) {
        if layout.size() <= MAX_EXACT_BYTES {
            self.needs_look_up.store(true, Relaxed);
        }
    }

    /// Resizes the old block or mapping without a second one beside it.
    fn resize(&self, old: usize, request: &Request, way: Way) -> Option<usize> {
        let mut address = match self.store.mapping_at(old) {
            None => self.resize_block(old, request, way),
            Some(mapping) if mapping.len() < request.layout.size() && way == Way::Anywhere => None,
            Some(mapping) => {
                self.note_mapping(request.layout);
                let fits = (mapping.len() >= request.layout.size()).then_some(old);
                self.store.mappings.remap(&self.store.supply, mapping, request.layout).or(fits)
            }
        };
        if S::GROWS && address.is_none() && way != Way::Anywhere {
            address = self.grow_over_frames(old, request.layout, way);
        }
        request.is_resized.set(address.is_some());
        address
    }

    /// Shrinks a block, or grows it into the gap behind it. When memory is short, it may first slide down.
    fn resize_block(&self, mut address: usize, request: &Request, way: Way) -> Option<usize> {
        let (size, is_short) =
            (request.layout.size(), matches!(way, Way::Anywhere | Way::FromSource));
        loop {
            let mut state = self.store.lock();
            let wanted_end = address.saturating_add(block_bytes(size, self.pressure(&state)));
            let mut arenas = self.store.arenas(&mut state);
            let block = arenas.block_at(address)?;
            if size <= block.memory.end - address {
                // Without a page for its table, it keeps its tail.
                arenas.resize(&block, &(address..wanted_end.min(block.memory.end)));
                return Some(address);
            }
            let is_open = self.store.is_open(self.store.local_node(), way == Way::InTurn);
            (is_short || is_open && size <= S::MAPPING_THRESHOLD).then_some(())?;
            let mut new =
                address..end_of_gap(block.arena, block.memory.end, wanted_end).min(wanted_end);
            if new.end - address < size && is_short {
                let gap = start_of_gap(block.arena, address, 0)..new.end;
                new = place_in(&gap, exact(size), request.layout.align())?;
            }
            // It covers both places while it moves, and the next round frees its tail.
            (new.end - new.start >= size).then_some(())?;
            arenas.resize(&block, &(new.start..new.end.max(block.memory.end)))?;
            if new.start == address {
                return Some(address);
            }
            drop(state);
            // SAFETY: both places lie in the caller's block.
            unsafe { pointer(address).copy_to(pointer(new.start), request.kept_bytes()) };
            address = new.start;
        }
    }

    /// Makes a run of frames of a large block's own pages and the free frames beside them. It may so
    /// outgrow its arena, and needs no room for a copy.
    #[inline(never)]
    fn grow_over_frames(&self, address: usize, layout: Layout, way: Way) -> Option<usize> {
        let (pages, store, is_short) = (self.store.pages()?, &self.store, way == Way::FromSource);
        let is_open = is_short || pages.is_open(store.local_node(), way == Way::InTurn);
        if !is_open || layout.size() <= MAX_CLASS_BYTES || !address.is_multiple_of(PAGE_BYTES) {
            return None;
        }
        let own = address..address + store.granted_bytes(address)?.next_multiple_of(PAGE_BYTES);
        pages.grow_run(own.clone(), layout, is_short, &|new| {
            let state = &mut *store.lock();
            let mut growth = store.growth(state);
            let Some(block) = growth.arenas.block_at(address) else {
                return store.mappings.replace(&own, new, &store.supply);
            };
            let (arena, end) = (block.arena, block.memory.end);
            (arena.kind == Kind::Grown && end_of_gap(arena, end, own.end) >= own.end)
                .then_some(())?;
            store.mappings.replace(&(0..0), new, &store.supply)?;
            growth.arenas.give_up_block(block, &own);
            growth.remove_if_spent(arena);
            Some(())
        })
    }
}
