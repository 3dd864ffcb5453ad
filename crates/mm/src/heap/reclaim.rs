//! Taking back what the heap holds but nobody uses.

use core::mem;

use super::caches::CpuCache;
use super::classes::Class;
use super::{BuddyAllocatorManager, PAGE_BYTES, Source};
use crate::{CpuId, LockGuard, NodeId, Platform};

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// Returns every CPU's cached blocks to their slabs, and empty slabs to their arenas.
    pub fn flush(&self) {
        self.empty_quarantine();
        self.caches.all.iter().for_each(|cache| self.empty_cache(cache));
        for class in Class::all().filter(|class| class.uses_slabs()) {
            let mut slabs = self.slabs(class).lock();
            while let Some(memory) = NodeId::all().find_map(|node| slabs.retire_spare(node)) {
                self.return_slab(memory, class);
            }
        }
    }

    /// Flushes, then gives every free page back to the source, even from arenas that are partly in
    /// use. Empty arenas go altogether; the seed stays.
    pub fn trim(&self) {
        let _pause = self.pauses.begin();
        self.flush();
        self.arenas.lock().trim(None, PAGE_BYTES);
    }

    /// Gives back the free pages of one node, and disturbs no CPU.
    pub(crate) fn trim_lightly(&self, node: NodeId) {
        self.arenas.lock().trim(Some(node), PAGE_BYTES);
    }

    /// Empties the cache of a thread that is ending or has vanished, so that another can take its number.
    ///
    /// # Safety
    ///
    /// The platform numbers its CPUs, and `cpu` is nobody's number or the caller's own, outside any
    /// heap call.
    pub unsafe fn retire_cpu(&self, cpu: CpuId) {
        if let Some(cache) = self.caches.all.get(cpu) {
            self.empty_cache(cache);
            cache.forget_owner();
        }
    }

    fn empty_cache(&self, cache: &CpuCache<P>) {
        let mut cache = cache.lock();
        // Closing an empty cache would interrupt its CPU for nothing.
        if !cache.is_empty() {
            cache.steal_all(|_, blocks| self.send_all_home(blocks));
        }
    }

    /// Holds every lock until the result drops, so that `fork` copies a heap that nobody is changing.
    /// Other threads may go on using their own caches; the caller must not use the heap meanwhile.
    pub fn freeze(&self) -> Frozen<'_, P, S> {
        let turn = self.trace_turn.lock();
        mem::forget(self.caches.registry.lock());
        #[cfg(feature = "checked")]
        mem::forget(self.quarantine.lock());
        self.caches.all.iter().for_each(|cache| mem::forget(cache.lock()));
        Class::all().for_each(|class| mem::forget(self.slabs(class).lock()));
        mem::forget(self.arenas.lock());
        Frozen { heap: self, _turn: turn }
    }
}

/// A heap with all its locks held. See [`BuddyAllocatorManager::freeze`].
#[must_use]
pub struct Frozen<'a, P: Platform, S: Source> {
    heap: &'a BuddyAllocatorManager<P, S>,
    /// The first lock taken, and so the one that restores interrupts.
    _turn: LockGuard<'a, (), P>,
}

impl<P: Platform, S: Source> Drop for Frozen<'_, P, S> {
    fn drop(&mut self) {
        let heap = self.heap;
        // SAFETY: `freeze` took exactly these locks; the registry's kept the set of caches the same.
        unsafe {
            heap.arenas.force_unlock();
            Class::all().for_each(|class| heap.slabs(class).force_unlock());
            heap.caches.all.iter().for_each(|cache| cache.force_unlock());
            #[cfg(feature = "checked")]
            heap.quarantine.force_unlock();
            heap.caches.registry.force_unlock();
        }
    }
}
