//! What lay where, and when: arenas, and the shapes in them.

use std::collections::BTreeMap;

use super::blocks::Block;
use super::event::{ArenaId, Operation, Span};
use super::sites::SiteId;

/// The `died` of what is still there.
pub const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// `count` is above 1 for neighbours that are drawn as one.
    Block {
        size: u64,
        site: SiteId,
        count: u64,
    },
    Slab {
        class: u64,
    },
    /// A part of the arena that the page allocator has back.
    Returned,
    /// In use by the heap itself.
    Kept,
}

/// It is there after the steps from `born` up to, but not including, `died`.
#[derive(Clone, Copy)]
pub struct Shape {
    pub span: Span,
    pub kind: Kind,
    pub born: u64,
    pub died: u64,
}

impl Shape {
    pub fn block(block: &Block, died: u64) -> Self {
        let kind = Kind::Block { size: block.size, site: block.born.site, count: 1 };
        Self { span: block.granted, kind, born: block.born.step, died }
    }
}

pub struct Arena {
    /// The latest, and so the longest.
    pub span: Span,
    /// Each step at which it grew, and its bytes until then.
    pub growth: Vec<(u64, u64)>,
    /// 0 if it was never announced.
    pub unit: u64,
    /// It was announced, and as a buddy allocator.
    pub has_buddies: bool,
    /// It may hold blocks that the trace never saw.
    pub is_older: bool,
    pub born: u64,
    pub died: u64,
}

impl Arena {
    /// One that is known only by what happens in it.
    pub fn implied(span: Span, born: u64) -> Self {
        let is_older = span.arena != ArenaId::Direct;
        Self { span, growth: Vec::new(), unit: 0, has_buddies: false, is_older, born, died: NEVER }
    }

    fn grow(&mut self, end: u64, step: u64, stride: u64) {
        if end <= self.span.end() {
            return;
        }
        // No stop shows a span that came and went since the last one.
        let last = self.growth.last();
        if last.is_none_or(|&(since, _)| since.next_multiple_of(stride) < step) {
            self.growth.push((step, self.span.bytes));
        }
        self.span.bytes = end - self.span.addr;
    }
}

#[derive(Default)]
pub struct Atlas {
    pub arenas: BTreeMap<ArenaId, Arena>,
    /// For each absorbed arena, the one that has its blocks and since which step. There is no cycle.
    pub heirs: BTreeMap<ArenaId, (ArenaId, u64)>,
    /// The arenas from before the last pause that have not been announced again, by address.
    unannounced: BTreeMap<u64, ArenaId>,
    /// The shapes that have died, and that some stop of the slider shows.
    pub past: Vec<Shape>,
    /// The shapes other than blocks that are there now. They never overlap.
    regions: BTreeMap<(ArenaId, u64), Shape>,
}

impl Atlas {
    pub fn event(&mut self, operation: Operation, step: u64, stride: u64) {
        match operation {
            Operation::ArenaAdd { span, unit, has_buddies, is_older } => {
                let arena = self.arenas.entry(span.arena).or_insert(Arena::implied(span, step));
                (arena.unit, arena.is_older, arena.died) = (unit, is_older, NEVER);
                arena.has_buddies = has_buddies;
                let old_end = arena.span.end();
                arena.grow(span.end(), step, stride);
                self.heirs.remove(&span.arena);
                self.unannounced.remove(&span.addr);
                // What lay in the new part was absorbed while tracing was off.
                let new_part = old_end..span.end().max(old_end);
                while let Some((&addr, &absorbed)) = self.unannounced.range(new_part.clone()).next()
                {
                    self.unannounced.remove(&addr);
                    self.absorb(absorbed, span.arena, step);
                }
            }
            Operation::ArenaJoin { span, absorbed } => {
                let arena = self.arenas.entry(span.arena).or_insert(Arena::implied(span, step));
                arena.grow(span.end(), step, stride);
                if let Some(absorbed) = absorbed {
                    self.absorb(absorbed, span.arena, step);
                }
            }
            Operation::ArenaRemove(span) => {
                self.clear(span, step, stride);
                self.arenas.entry(span.arena).and_modify(|arena| arena.died = step);
            }
            Operation::SlabAdd { span, class } => {
                self.place(span, Kind::Slab { class }, step, stride)
            }
            Operation::ArenaKeep(span) => self.place(span, Kind::Kept, step, stride),
            Operation::ArenaReturn(span) => self.place(span, Kind::Returned, step, stride),
            Operation::SlabReturn(span) | Operation::ArenaRegain(span) => {
                self.clear(span, step, stride)
            }
            _ => {}
        }
    }

    /// After a pause, only the arenas that are announced again are still there.
    pub fn resume(&mut self, step: u64) {
        self.unannounced.clear();
        for (&id, arena) in &mut self.arenas {
            if arena.died >= step {
                arena.died = step;
                self.unannounced.insert(arena.span.addr, id);
            }
        }
    }

    fn absorb(&mut self, absorbed: ArenaId, heir: ArenaId, step: u64) {
        // Only a log that contradicts itself names an arena that is gone.
        if absorbed == heir || self.heirs.contains_key(&absorbed) || self.heirs.contains_key(&heir)
        {
            return;
        }
        self.heirs.insert(absorbed, (heir, step));
    }

    pub fn bury(&mut self, shape: Shape, stride: u64) {
        if is_on_a_stop(&shape, stride) {
            self.past.push(shape);
        }
    }

    pub fn thin(&mut self, stride: u64) {
        self.past.retain(|shape| is_on_a_stop(shape, stride));
    }

    pub fn regions(&self) -> impl Iterator<Item = Shape> {
        self.regions.values().copied()
    }

    fn place(&mut self, span: Span, kind: Kind, step: u64, stride: u64) {
        self.clear(span, step, stride);
        self.regions.insert((span.arena, span.addr), Shape { span, kind, born: step, died: NEVER });
    }

    /// Ends the regions that touch `span`. A returned part lives on outside it.
    fn clear(&mut self, span: Span, step: u64, stride: u64) {
        let arena = span.arena;
        while let Some((&key, &old)) =
            self.regions.range((arena, 0)..(arena, span.end())).next_back()
            && old.span.end() > span.addr
        {
            self.regions.remove(&key);
            self.bury(Shape { died: step, ..old }, stride);
            for (addr, end) in [(old.span.addr, span.addr), (span.end(), old.span.end())] {
                if old.kind == Kind::Returned && addr < end {
                    let span = Span { addr, bytes: end - addr, arena };
                    self.regions.insert((arena, addr), Shape { span, born: step, ..old });
                }
            }
        }
    }
}

fn is_on_a_stop(shape: &Shape, stride: u64) -> bool {
    shape.born.next_multiple_of(stride) < shape.died
}

/// Joins blocks that lie side by side and come and go at the same stops. In `shapes`, the past ones
/// come first, and the others are in address order.
pub fn join_neighbours(shapes: &mut Vec<Shape>, stride: u64) {
    let stops = |shape: &Shape| {
        (shape.span.arena, shape.born.div_ceil(stride), shape.died.div_ceil(stride))
    };
    let past = shapes.partition_point(|shape| shape.died != NEVER);
    shapes[..past].sort_by_cached_key(|shape| (stops(shape), shape.span.addr));
    shapes.dedup_by(|next, run| {
        let is_neighbour = run.span.end() == next.span.addr && stops(run) == stops(next);
        match (&mut run.kind, next.kind) {
            (
                Kind::Block { size, site, count },
                Kind::Block { size: more, site: other, count: added },
            ) if is_neighbour && *site == other => {
                (*size, *count) = (*size + more, *count + added);
                run.span.bytes = next.span.end() - run.span.addr;
                true
            }
            _ => false,
        }
    });
}
