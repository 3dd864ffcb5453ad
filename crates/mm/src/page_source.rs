//! Joins a heap to a page allocator, in both directions.

use core::alloc::Layout;
use core::ops::RangeInclusive;
use core::ptr::NonNull;

use spin::Once;

use crate::pages::Effort;
use crate::{
    BuddyAllocatorManager, Compaction, FRAME_BYTES, Frame, FrameRange, NodeId, Order,
    PageAllocator, Platform, Reclaim, Request, Source,
};
#[cfg(target_pointer_width = "64")]
use crate::{DirectMappings, Mmu};

/// The [`Source`] of a kernel's heap: arenas from a [`PageAllocator`], and large blocks from
/// [`DirectMappings`] if there are any, or else from any run of free frames. It is empty until the heap is
/// [attached](BuddyAllocatorManager::attach).
pub struct PageSource<P: Platform> {
    backing: Once<Backing<P>>,
    mappings: Once<&'static dyn Mappings>,
}

struct Backing<P: 'static> {
    pages: &'static PageAllocator<'static, P>,
    physical_offset: usize,
}

/// Keeps the page-table format out of the heap's type.
trait Mappings: Sync {
    fn includes(&self, address: usize) -> bool;
    fn map(&self, layout: Layout) -> Option<NonNull<[u8]>>;
    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>>;
    unsafe fn unmap(&self, mapping: NonNull<[u8]>);
    fn compact(&self, goal: Compaction);
}

#[cfg(target_pointer_width = "64")]
impl<P: Platform, M: Mmu> Mappings for DirectMappings<P, M> {
    fn includes(&self, address: usize) -> bool {
        self.window.contains(&address)
    }

    fn map(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        self.map(layout)
    }

    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on from the caller.
        unsafe { self.remap(mapping, layout) }
    }

    unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe { self.unmap(mapping) }
    }

    fn compact(&self, goal: Compaction) {
        self.compact(goal);
    }
}

impl<P: Platform> PageSource<P> {
    /// A source with no memory yet.
    #[expect(clippy::new_without_default, reason = "it is only useful in a `static`")]
    pub const fn new() -> Self {
        Self { backing: Once::new(), mappings: Once::new() }
    }

    /// The direct mappings, unless `mapping` is a run of frames.
    fn mapper_of(&self, mapping: NonNull<[u8]>) -> Option<&dyn Mappings> {
        self.mappings.get().copied().filter(|mappings| mappings.includes(mapping.addr().get()))
    }
}

impl<P: Platform> Backing<P> {
    fn memory(&self, range: FrameRange) -> Option<NonNull<[u8]>> {
        let start = core::ptr::with_exposed_provenance_mut(
            self.physical_offset.wrapping_add(range.start * FRAME_BYTES),
        );
        Some(NonNull::slice_from_raw_parts(NonNull::new(start)?, range.bytes()))
    }

    fn frames(&self, memory: NonNull<[u8]>) -> FrameRange {
        let first = Frame(memory.addr().get().wrapping_sub(self.physical_offset) / FRAME_BYTES);
        FrameRange::new(first, memory.len() / FRAME_BYTES)
    }
}

// SAFETY: frames come from the page allocator, aligned to their size, and `attach` was promised a
// mapping that keeps that alignment. The mappings' window is apart from it. Requests for arenas and
// bookkeeping stop short of the reclaimer.
unsafe impl<P: Platform> Source for PageSource<P> {
    const MAPPING_THRESHOLD: usize = 64 << 20;

    fn take_arena(&self, bytes: RangeInclusive<usize>, node: NodeId) -> Option<NonNull<[u8]>> {
        let backing = self.backing.get()?;
        let order = |bytes: &usize| Order::new((bytes / FRAME_BYTES).ilog2());
        backing.memory(
            backing.pages.acquire_largest(order(bytes.start())?..=order(bytes.end())?, node)?,
        )
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        let backing = self.backing.get()?;
        let request = Request::exact(bytes / FRAME_BYTES).with_effort(Effort::Steal);
        backing.memory(backing.pages.acquire(request).ok()?).map(NonNull::cast)
    }

    unsafe fn give_back(&self, memory: NonNull<[u8]>) {
        if let Some(backing) = self.backing.get() {
            backing.pages.release_to_pool(backing.frames(memory));
        }
    }

    #[inline]
    fn nodes_by_distance(&self, from: NodeId) -> &[NodeId] {
        self.backing.get().map_or(&[NodeId::FIRST], |backing| backing.pages.nodes_by_distance(from))
    }

    fn map(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        if let Some(mappings) = self.mappings.get() {
            return mappings.map(layout);
        }
        let backing = self.backing.get()?;
        if !backing.physical_offset.is_multiple_of(layout.align()) {
            return None;
        }
        let (count, align) =
            (layout.size().div_ceil(FRAME_BYTES), layout.align().div_ceil(FRAME_BYTES));
        backing.memory(backing.pages.acquire_run(count.max(1), align)?)
    }

    unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on from the caller.
        unsafe { self.mapper_of(mapping)?.remap(mapping, layout) }
    }

    unsafe fn resize_in_place(
        &self,
        mapping: NonNull<[u8]>,
        layout: Layout,
    ) -> Option<NonNull<[u8]>> {
        if self.mapper_of(mapping).is_some() {
            // SAFETY: passed on from the caller. A direct mapping moves only to grow.
            return (layout.size() <= mapping.len())
                .then(|| unsafe { self.remap(mapping, layout) })?;
        }
        let backing = self.backing.get()?;
        let (pages, old) = (backing.pages, backing.frames(mapping).numbers());
        let end = old.start + layout.size().div_ceil(FRAME_BYTES).max(1);
        if end < old.end {
            pages.release_to_pool(FrameRange::from_numbers(end..old.end));
        } else if end > old.end {
            pages.flush();
            pages.acquire_exactly(old.end..end)?;
        }
        backing.memory(FrameRange::from_numbers(old.start..end))
    }

    unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        // SAFETY: passed on from the caller.
        unsafe {
            match self.mapper_of(mapping) {
                Some(mappings) => mappings.unmap(mapping),
                None => self.give_back(mapping),
            }
        }
    }
}

impl<P: Platform> BuddyAllocatorManager<P, PageSource<P>> {
    /// Lets the heap grow from `pages`, and makes it their [reclaimer](PageAllocator::set_reclaimer)
    /// unless they have one. Call it once, before the heap is seeded or used.
    ///
    /// # Safety
    ///
    /// Every frame of `pages` is mapped, writable, at its physical address plus `physical_offset`.
    ///
    /// # Panics
    ///
    /// Unless `physical_offset` is a multiple of 1 GiB, which keeps blocks aligned.
    pub unsafe fn attach(
        &'static self,
        pages: &'static PageAllocator<'static, P>,
        physical_offset: usize,
    ) {
        assert!(
            physical_offset.is_multiple_of(Order::MAX.bytes()),
            "the physical offset must be a multiple of 1 GiB"
        );
        self.source().backing.call_once(|| Backing { pages, physical_offset });
        pages.set_reclaimer(self);
    }

    /// Sends requests above 64 MiB, and those that no arena can hold, to `mappings`. They are
    /// compacted when a request for contiguous frames would otherwise fail.
    #[cfg(target_pointer_width = "64")]
    pub fn attach_mappings<M: Mmu>(&self, mappings: &'static DirectMappings<P, M>) {
        self.source().mappings.call_once(|| mappings);
    }
}

impl<P: Platform> Reclaim for BuddyAllocatorManager<P, PageSource<P>> {
    fn release(&self, node: Option<NodeId>) {
        match node {
            Some(node) => self.trim_lightly(node),
            None => self.trim(),
        }
    }

    fn drop_caches(&self, node: NodeId) {
        self.flush_node(node);
    }

    fn compact(&self, goal: Compaction) {
        if let Some(mappings) = self.source().mappings.get() {
            mappings.compact(goal);
        }
    }
}
