//! The order in which a request tries [the ways](Way) to be served.

#![forbid(unsafe_code)]

use core::alloc::Layout;

use super::address::{PAGE_BYTES, UNIT_BYTES};
use super::attempts::{Request, Way};
use super::directory::Arena;
use super::manager::Heap;
use super::policy::Policy;
use super::source::{Shortage, Source};
use super::tracer::Event;
use crate::pages::Stage;
use crate::{NodeId, Platform};

/// The grow hook is asked for at least this part of the heap, since each join moves a table of that size.
const LEAST_GROWTH_SHARE: usize = 64;

impl<P: Platform, S: Source, A: Policy> Heap<P, S, A> {
    /// The trace's lock is not held between attempts, when reclaimers may use the heap.
    pub(super) fn attempt(&self, request: &Request, way: Way) -> Option<usize> {
        let trace = self.tracer.lock();
        let address = self.backend.attempt(request, way)?;
        if let Some(report) = trace.as_deref().copied().flatten() {
            report(&self.backend.store, Event::Served(request, address));
        }
        Some(address)
    }

    /// Follows the ordinary way. Each step costs more than the one before, or disturbs others more. After
    /// the last, no gap holds the request, and the source has nothing that would.
    #[cold]
    #[inline(never)]
    pub(super) fn slow_path(&self, request: &Request) -> Option<usize> {
        let (store, mut hook) = (&self.backend.store, self.grow_hook.get());
        // After a page allocator's slow path, that has nothing more to give.
        let may_grow = S::GROWS && store.pages().is_none();
        loop {
            // 1. Gaps that the policy has not looked at.
            if let address @ Some(_) = self.attempt(request, Way::MoreGaps) {
                return address;
            }

            // 2. A page allocator's slow path, which trims, reclaims and compacts.
            if let address @ Some(_) = self.ask_page_allocator(request) {
                return address;
            }

            if !self.lacks_bytes_for(request, may_grow) {
                // 3. All that the caches hold, and then every gap. The pause keeps other CPUs from caching
                // again what is brought together.
                let _pause = self.backend.pauses.begin();
                for &way in &[Way::Flush, Way::Anywhere, Way::EveryGap] {
                    if let address @ Some(_) = self.attempt(request, way) {
                        return address;
                    }
                }

                // 4. Any other source again, once all free pages have gone back to merge there.
                if may_grow {
                    store.trim(NodeId::all());
                    if let address @ Some(_) = self.attempt(request, Way::FromSource) {
                        return address;
                    }
                }
            }

            // 5. The grow hook, and then all of this again. After a hook that adds nothing, that is done
            // once more, since it may have freed blocks instead.
            let Some(grow) = hook else { break };
            let owned_bytes = store.lock().set.owned_bytes;
            if let Some(bytes) = bytes_to_ask_for(request.layout, owned_bytes) {
                grow(self, bytes);
            }
            if let address @ Some(_) = self.attempt(request, Way::Anywhere) {
                return address;
            }
            if store.lock().set.owned_bytes <= owned_bytes {
                hook = None;
            }
        }
        if let Some(report) = self.tracer.lock().as_deref().copied().flatten() {
            report(store, Event::Failed(request));
        }
        None
    }

    fn ask_page_allocator(&self, request: &Request) -> Option<usize> {
        let pages = self.backend.store.pages()?;
        let held = request.old.and_then(|old| self.backend.store.locate(old.0));
        let shortage = Shortage::Block { layout: request.layout, held: held.unwrap_or_default().0 };
        pages.slow_path(shortage, &|stage| {
            self.attempt(request, if stage == Stage::Early { Way::InTurn } else { Way::FromSource })
        })
    }

    /// Whether the heap and its source lack the bytes, however they lie.
    fn lacks_bytes_for(&self, request: &Request, may_grow: bool) -> bool {
        let held_bytes = request.old.and_then(|old| self.backend.store.granted_bytes(old.0));
        let wanted_bytes = request.layout.size().saturating_sub(held_bytes.unwrap_or(0));
        if !may_grow {
            return wanted_bytes > self.backend.store.lock().most_free_bytes();
        }
        let lacking_bytes = wanted_bytes.saturating_sub(self.reclaimable_bytes());
        lacking_bytes != 0 && !self.source().could_supply(lacking_bytes)
    }
}

/// Whole pages that hold the request even as a region of their own.
fn bytes_to_ask_for(layout: Layout, owned_bytes: usize) -> Option<usize> {
    let block_bytes = layout.size().checked_add(layout.align() + UNIT_BYTES)?;
    let bytes = Arena::region_bytes_for(block_bytes)?.max(owned_bytes / LEAST_GROWTH_SHARE);
    bytes.checked_next_multiple_of(PAGE_BYTES)
}
