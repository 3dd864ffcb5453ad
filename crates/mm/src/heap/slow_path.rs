//! The order in which a request tries [the ways](Way) to be served.

#![forbid(unsafe_code)]

use super::attempts::Request;
use super::manager::Heap;
use super::policy::Policy;
use super::source::{Shortage, Source};
use super::store::Way;
use super::tracer::Step;
use crate::pages::Stage;
use crate::{NodeId, Platform};

impl<P: Platform, S: Source, A: Policy> Heap<P, S, A> {
    pub(super) fn attempt(&self, request: &Request, way: Way) -> Option<usize> {
        if self.tracer.is_on() {
            return self.tracer.take(&self.backend, Step::Attempt(request, way));
        }
        self.backend.attempt(request, way)
    }

    /// Runs after [`Way::Nearby`] has failed. Each step costs more than the one before, or disturbs others more. After
    /// the last, no gap holds the request, and the source has nothing that would.
    #[cold]
    #[inline(never)]
    pub(super) fn slow_path(&self, request: &Request) -> Option<usize> {
        let mut may_ask_hook = true;
        loop {
            // 1. A page allocator's slow path, which trims, reclaims and compacts.
            let mut address = if S::GROWS { self.ask_page_allocator(request) } else { None };

            if address.is_none() && !self.lacks_bytes_for(request) {
                // 2. All that the caches hold. The pause keeps other CPUs from caching it again.
                let _pause = self.backend.pauses.begin();
                address = self.attempt(request, Way::Flush);

                // 3. Every gap.
                if address.is_none() {
                    address = self.attempt(request, Way::EveryGap);
                }

                // 4. Any other source again, once all free pages have gone back to merge there.
                if S::GROWS && address.is_none() && self.backend.store.pages().is_none() {
                    self.backend.store.trim(NodeId::all());
                    address = self.attempt(request, Way::Anywhere);
                }
            }

            // 5. The grow hook, and then all of this again. After a hook that adds nothing, that is done
            // once more, since it may have freed blocks instead.
            let (None, true, Some((ask, hook))) = (address, may_ask_hook, self.grow_hook.get())
            else {
                if address.is_none() && self.tracer.is_on() {
                    self.tracer.take(&self.backend, Step::Fail(request));
                }
                return address;
            };
            may_ask_hook = ask(self, *hook, request.layout);
            if let address @ Some(_) = self.attempt(request, Way::Nearby) {
                return address;
            }
        }
    }

    fn ask_page_allocator(&self, request: &Request) -> Option<usize> {
        let pages = self.backend.store.pages()?;
        let held = request.old.and_then(|old| self.backend.store.locate(old.0));
        let shortage = Shortage::Block { layout: request.layout, held: held.unwrap_or_default().0 };
        pages.slow_path(shortage, &|stage| {
            let way = if stage == Stage::Early { Way::Reclaiming } else { Way::Anywhere };
            self.attempt(request, way)
        })
    }

    /// Whether the heap and its source lack the bytes, however they lie.
    fn lacks_bytes_for(&self, request: &Request) -> bool {
        let held_bytes = request.old.and_then(|old| self.backend.store.granted_bytes(old.0));
        let wanted_bytes = request.layout.size().saturating_sub(held_bytes.unwrap_or(0));
        // After a page allocator's slow path, that has nothing more to give.
        if !S::GROWS || self.backend.store.pages().is_some() {
            return wanted_bytes > self.backend.store.lock().most_free_bytes();
        }
        let lacking_bytes = wanted_bytes.saturating_sub(self.reclaimable_bytes());
        lacking_bytes != 0 && !self.source().could_supply(lacking_bytes)
    }
}
