//! A queue of arenas, linked through their own records, that any of them can leave in one step.

#![forbid(unsafe_code)]

use core::cell::Cell;

use super::ArenaRef;

pub(super) struct Links {
    previous: Cell<Option<ArenaRef>>,
    next: Cell<Option<ArenaRef>>,
}

impl Links {
    pub(super) const fn new() -> Self {
        Self { previous: Cell::new(None), next: Cell::new(None) }
    }
}

/// Its `next` is the first arena, and its `previous` the last.
pub(super) struct Queue(Links);

impl Queue {
    pub(super) const fn new() -> Self {
        Self(Links::new())
    }

    pub(super) fn first(&self) -> Option<ArenaRef> {
        self.0.next.get()
    }

    pub(super) fn after(arena: ArenaRef) -> Option<ArenaRef> {
        arena.queue.next.get()
    }

    pub(super) fn push(&mut self, arena: ArenaRef) {
        let last = self.0.previous.replace(Some(arena));
        arena.queue.previous.set(last);
        self.links_of(&last).next.set(Some(arena));
    }

    pub(super) fn remove(&mut self, arena: ArenaRef) {
        let (previous, next) = (arena.queue.previous.take(), arena.queue.next.take());
        self.links_of(&previous).next.set(next);
        self.links_of(&next).previous.set(previous);
    }

    fn links_of<'a>(&'a self, arena: &'a Option<ArenaRef>) -> &'a Links {
        arena.as_ref().map_or(&self.0, |arena| &arena.queue)
    }
}
