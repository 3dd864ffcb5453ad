//! Who can give frames back: the attached heaps, and the kernel's own reclaimers.

#![forbid(unsafe_code)]

use spin::Once;

use super::{Compaction, PageAllocator, PoolSet};
use crate::{NodeId, Platform};

/// The most reclaimers of one page allocator, not counting attached heaps.
pub(super) const MAX_RECLAIMERS: usize = 16;

/// Whoever can give frames back when they run short, such as a page cache.
///
/// Its methods run in the call that is short, which may be a handler's, pinned and with interrupts
/// masked. They may free and allocate, on any heap too; a request of theirs asks no reclaimer in turn.
/// They must not wait for a lock that anyone holds while allocating: use `try_lock` on such a lock.
///
/// ```
/// use cleave_mm::{Frames, NodeId, Reclaim};
///
/// struct PageCache(spin::Mutex<Vec<Frames<'static>>>);
///
/// impl Reclaim for PageCache {
///     fn release(&self, node: Option<NodeId>) {
///         if node.is_none() && let Some(mut pages) = self.0.try_lock() {
///             pages.clear();
///         }
///     }
/// }
/// ```
pub trait Reclaim: Sync {
    /// Gives back what is cheap to find on `node`, or with `None` everything that can be spared.
    fn release(&self, node: Option<NodeId>);

    /// Gives up what CPUs have cached on `node`, which is otherwise used up. `release` follows.
    fn drop_caches(&self, node: NodeId) {
        let _ = node;
    }

    /// Calls [`PageAllocator::compact`] with `goal` for each owner of movable frames.
    fn compact(&self, goal: Compaction) {
        let _ = goal;
    }

    /// No fewer frames than `release(None)` would free, those that it frees in heaps included. A request
    /// that even these would not serve is refused without any `release`. The default promises nothing.
    fn reclaimable_frames(&self) -> usize {
        usize::MAX
    }
}

/// A heap that grows from the page allocator. It is our own code, so it never allocates when asked.
pub(crate) trait AttachedHeap: Reclaim {
    /// The heaps are a list, so there can be any number.
    fn next(&self) -> &Once<&'static dyn AttachedHeap>;
}

impl<P: Platform> PageAllocator<'_, P> {
    /// The free frames above low memory, if every node had as few as the one with the fewest. So caches
    /// that are sized by this shrink as soon as any node is short.
    pub(crate) fn spare_frames(&self) -> usize {
        let (mut fewest, mut nodes) = (usize::MAX, 0);
        for &node in self.nodes_by_distance(NodeId::FIRST) {
            let pools = self.pools_of(node);
            if pools != PoolSet::EMPTY {
                (fewest, nodes) = (fewest.min(self.free_frames_in(pools.high())), nodes + 1);
            }
        }
        fewest * nodes
    }

    /// Adds `reclaimer` to those that are asked before a request fails, whether that is for frames or
    /// for a heap. Attached heaps are asked first, and the others in the order in which they were
    /// added. Adding one again changes nothing.
    ///
    /// # Panics
    ///
    /// If there are 16 already, not counting attached heaps.
    pub fn set_reclaimer(&self, reclaimer: &'static dyn Reclaim) {
        for slot in self.reclaimers {
            let held = *slot.call_once(|| reclaimer);
            // Values without a size may share an address, and only their methods tell them apart.
            let has_size = size_of_val(held) != 0 && size_of_val(held) == size_of_val(reclaimer);
            if core::ptr::eq(held, reclaimer) || has_size && core::ptr::addr_eq(held, reclaimer) {
                return;
            }
        }
        panic!("a page allocator has room for {MAX_RECLAIMERS} reclaimers");
    }

    pub(crate) fn add_heap(&self, heap: &'static dyn AttachedHeap) {
        let mut link = &self.first_heap;
        while let held = *link.call_once(|| heap)
            && !core::ptr::addr_eq(held, heap)
        {
            link = held.next();
        }
    }

    pub(super) fn heaps(&self) -> impl Iterator<Item = &'static dyn AttachedHeap> {
        core::iter::successors(self.first_heap.get().copied(), |heap| heap.next().get().copied())
    }

    pub(super) fn reclaimers(&self) -> impl Iterator<Item = &'static dyn Reclaim> {
        self.reclaimers.iter().map_while(|slot| slot.get().copied())
    }
}
