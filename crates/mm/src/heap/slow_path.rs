//! The slow path: what a request tries, in order, once [the ordinary way](super::backend::Backend::try_nearby) has failed.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::address::{PAGE_BYTES, UNIT_BYTES};
use super::attempts::{Placed, Request};
use super::directory::Arena;
use super::manager::Heap;
use super::mappings::in_whole_pages;
use super::policy::{Policy, place_in};
use super::source::{Shortage, Source};
use super::supply::Lister;
use super::tracer::Call;
use crate::Platform;
use crate::pages::Stage;

/// The grow hook is asked for at least this part of the heap, since each join moves a table of that size.
const LEAST_GROWTH_SHARE: usize = 64;

impl<P: Platform, S: Source, A: Policy> Heap<P, S, A> {
    /// Each step costs more than the one before, or disturbs others more. After the last, no gap holds the
    /// request, and the source has nothing that would.
    #[cold]
    #[inline(never)]
    pub(super) fn slow_path(&self, request: &Request, call: &Call) -> Option<Placed> {
        let backend = &self.backend;
        let attempt = |way: &dyn Fn() -> Option<Placed>| self.tracer.attempt(backend, call, way);
        let (pages, mut hook) = (backend.store.pages(), self.grow_hook.get());
        // After a page allocator's slow path, that has nothing more to give.
        let may_grow = S::GROWS && pages.is_none();
        loop {
            // 1. The longest gaps, where the policy may not have looked.
            if let placed @ Some(_) = attempt(&|| backend.try_long_gaps(request)) {
                return placed;
            }

            // 2. A page allocator's slow path, which trims, reclaims and compacts.
            if let Some(pages) = pages {
                let held_bytes =
                    request.old.and_then(|old| backend.granted_bytes(old)).unwrap_or(0);
                let shortage = Shortage::Block { layout: request.layout, held_bytes };
                let anywhere = |_| attempt(&|| backend.try_anywhere(request, true));
                let placed = pages.first(shortage, |stage| match stage {
                    Stage::Early => attempt(&|| backend.try_nearby(request, true)),
                    _ => anywhere(stage),
                });
                // 3. The same again for the frames around an old block, where tables may lie.
                let grow_there = || pages.first(self.room_to_grow(request)?, anywhere);
                if let placed @ Some(_) = placed.or_else(grow_there) {
                    return placed;
                }
            }

            // 4. Unless the bytes are lacking however they lie, all that the caches hold.
            if !self.lacks_bytes_for(request, may_grow) {
                // The pauses keep other CPUs from caching again what is brought together.
                let _pauses = (backend.slots.pauses.begin(), self.checker.flush(backend));
                if let placed @ Some(_) = attempt(&|| backend.try_flush(request)) {
                    return placed;
                }
                if let placed @ Some(_) = attempt(&|| backend.try_anywhere(request, false)) {
                    return placed;
                }

                // 5. Every gap.
                if let placed @ Some(_) = attempt(&|| backend.try_every_gap(request)) {
                    return placed;
                }

                // 6. Any other source again, once all free pages have gone back to merge there.
                if may_grow {
                    backend.store.trim(None);
                    if let placed @ Some(_) = attempt(&|| backend.try_anywhere(request, true)) {
                        return placed;
                    }
                }
            }

            // 7. The grow hook, and then all of this again. After a hook that adds nothing, that is done
            // once more, since it may have freed blocks instead.
            let (grow, owned_bytes) = (hook?, backend.store.lock().set.owned_bytes);
            if let Some(bytes) = bytes_to_ask_for(request.layout, owned_bytes) {
                grow(self, bytes);
            }
            if let placed @ Some(_) = attempt(&|| backend.try_anywhere(request, false)) {
                return placed;
            }
            if backend.store.lock().set.owned_bytes <= owned_bytes {
                hook = None;
            }
        }
    }

    /// Whether the heap and its source lack the bytes, however they lie.
    fn lacks_bytes_for(&self, request: &Request, may_grow: bool) -> bool {
        let held_bytes = request.old.and_then(|old| self.backend.granted_bytes(old)).unwrap_or(0);
        let wanted_bytes =
            request.layout.size().saturating_sub(held_bytes + self.checker.held_bytes());
        if !may_grow {
            return wanted_bytes > self.backend.store.lock().most_free_bytes();
        }
        let lacking_bytes = wanted_bytes.saturating_sub(self.reclaimable_bytes());
        lacking_bytes != 0 && !self.source().could_supply(lacking_bytes)
    }

    /// Where an old block could grow if the tables beside it moved away, or else the pages behind it.
    #[inline(never)]
    fn room_to_grow(&self, request: &Request) -> Option<Shortage> {
        let (pages, old) = (self.backend.store.pages()?, self.backend.locate(request.old?)?.0);
        let (layout, held_bytes) = (in_whole_pages(request.layout)?, old.len());
        if held_bytes >= request.layout.size() {
            return None;
        }
        // A block may share its first and last page with free memory, which has not gone back.
        let own = old.start & !(PAGE_BYTES - 1)..old.end.next_multiple_of(PAGE_BYTES);
        let mut room = pages.with_free_neighbours(own)?;
        loop {
            let mut wider = room.clone();
            self.move_tables(&mut Lister(|page| {
                wider.start -= if page + PAGE_BYTES == wider.start { PAGE_BYTES } else { 0 };
                wider.end += if page == wider.end { PAGE_BYTES } else { 0 };
            }));
            let place = place_in(&room, layout.size(), layout.align());
            if place.is_some() || wider == room {
                let place =
                    place.unwrap_or(old.start..old.start.checked_add(request.layout.size())?);
                let address = place.start & !(PAGE_BYTES - 1);
                return Some(Shortage::Pages { address, bytes: place.end - address, held_bytes });
            }
            room = pages.with_free_neighbours(wider)?;
        }
    }
}

/// Whole pages that hold the request even as a region of their own.
fn bytes_to_ask_for(layout: Layout, owned_bytes: usize) -> Option<usize> {
    let block_bytes = layout.size().checked_add(layout.align() + UNIT_BYTES)?;
    let bytes = Arena::region_bytes_for(block_bytes)?.max(owned_bytes / LEAST_GROWTH_SHARE);
    bytes.checked_next_multiple_of(PAGE_BYTES)
}
