//! Direct mappings: scattered frames behind one virtual range.
//!
//! The window is handed out by a buddy in 2 MiB *slots*. Each slot is one huge page or has a page
//! table of its own, so moving a mapping moves one entry for each 2 MiB.
//!
//! ```text
//!   | 2 MiB page | 2 MiB page | 4 KiB pages ...  guard | the next mapping ...
//! ```
//!
//! Every mapping ends with at least one unmapped page, which also guards the start of the next.
//!
//! The lock guards the slots and every table above the leaves. Frames are allocated without it,
//! since that may flush the heap, and a flush may free a mapping.

mod moving;
mod populate;
mod removal;
mod tables;

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;

pub use tables::{Entry, Mmu};

use crate::bookkeeping::Carver;
use crate::buddy::Buddy;
use crate::{
    Corruption, FRAME_BYTES, Frame, Lock, LockStats, Order, PageAllocator, PageError, Platform,
    Request,
};
use populate::PageSizes;
use removal::Removal;

const SLOT_BYTES: usize = Order::HUGE.bytes();

/// Maps frames into a window of virtual addresses, through four levels of page tables.
///
/// It uses 2 MiB pages where it can. Its 4 KiB pages are movable, and
/// [`compact`](Self::compact) moves them.
pub struct DirectMappings<P: Platform, M> {
    pages: &'static PageAllocator<'static, P>,
    physical_offset: usize,
    pub(crate) window: Range<usize>,
    slots: Lock<Buddy<'static>, P>,
    mmu: PhantomData<fn() -> M>,
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Manages `window`, taking a little bookkeeping from `pages` for good: 2 bits for each 2 MiB.
    /// A window of four times the RAM, and at least 64 GiB, never runs out first in practice.
    ///
    /// # Safety
    ///
    /// Every frame of `pages` is mapped at its physical address plus `physical_offset`. Nothing else
    /// uses the entries of [`Mmu::root`] that `window` touches, and they are empty.
    pub unsafe fn new(
        pages: &'static PageAllocator<'static, P>,
        physical_offset: usize,
        window: Range<usize>,
    ) -> Result<Self, PageError> {
        // Slot 0 of the window stays unmapped, to guard the first mapping.
        let slots = window.start / SLOT_BYTES + 1..window.end / SLOT_BYTES;
        if slots.is_empty() {
            return Err(PageError::ZeroSize);
        }
        let build =
            |carver: &mut Carver<'static>| Buddy::new(slots.clone(), u32::MAX, false, carver);
        let range = pages.acquire(Request::exact(Carver::measure(build).div_ceil(FRAME_BYTES)))?;
        let start =
            core::ptr::with_exposed_provenance_mut(physical_offset + range.start * FRAME_BYTES);
        // SAFETY: the frames are ours for ever, and mapped there.
        let mut buddy = build(&mut Carver::new(unsafe {
            core::slice::from_raw_parts_mut(start, range.bytes())
        }));
        buddy.free_range(slots);
        Ok(Self {
            pages,
            physical_offset,
            window,
            slots: Lock::new("direct mappings", buddy),
            mmu: PhantomData,
        })
    }

    /// Maps `layout`'s size, rounded up to pages, with undefined contents. If memory runs out on the
    /// way, everything is undone.
    pub fn map(&self, layout: Layout) -> Option<NonNull<[u8]>> {
        let bytes = self.plausible_bytes(layout)?;
        let start = self.reserve(bytes, layout.align())?;
        let mapping = start..start + bytes;
        if self.populate(mapping.clone(), PageSizes::Any) != mapping.end {
            self.remove(mapping);
            return None;
        }
        as_slice(mapping)
    }

    /// Maps as many 4 KiB frames as can be had, up to `max_bytes`. With
    /// [`discard`](Self::discard), it makes fragmentation to order.
    pub fn map_single_frames(&self, max_bytes: usize) -> Option<NonNull<[u8]>> {
        let bytes = (max_bytes / FRAME_BYTES).min(self.pages.managed_frames()) * FRAME_BYTES;
        let start = self.reserve(bytes, 1)?;
        let end = self.populate(start..start + bytes, PageSizes::Small);
        if end == start {
            self.remove(start..start + bytes);
            return None;
        }
        self.shrink(start..start + bytes, end);
        as_slice(start..end)
    }

    /// Frees a mapping's frames, page tables and addresses, once no CPU can reach them.
    ///
    /// # Safety
    ///
    /// `mapping` is exactly what this object last returned for it, and is no longer used.
    pub unsafe fn unmap(&self, mapping: NonNull<[u8]>) {
        self.remove(addresses(mapping));
    }

    /// Resizes a mapping by changing page tables, never by copying. With `None` it is unchanged. A
    /// 2 MiB page is not split, so the result may be that much longer than asked for.
    ///
    /// # Safety
    ///
    /// `mapping` is exactly what this object last returned for it, and is not used meanwhile.
    pub unsafe fn remap(&self, mapping: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
        let (old, bytes) = (addresses(mapping), self.plausible_bytes(layout)?);
        if bytes <= old.len() {
            let end = old.start + bytes;
            let ends_in_huge_page = matches!(self.slot_entry(end - 1), Entry::HugePage(_));
            let end = if ends_in_huge_page { end.next_multiple_of(SLOT_BYTES) } else { end };
            self.shrink(old.clone(), end);
            return as_slice(old.start..end);
        }
        let wider = old.start..old.start + bytes;
        if self.slots.lock().try_take_range(slots_of(&old).end..slots_of(&wider).end) {
            let is_complete = self.populate(old.end..wider.end, PageSizes::Any) == wider.end;
            if !is_complete {
                self.shrink(wider.clone(), old.end);
            }
            return as_slice(wider).filter(|_| is_complete);
        }
        self.move_and_grow(old, bytes, layout.align())
    }

    /// The old addresses stay mapped until the new ones are complete, so failure needs no way back.
    fn move_and_grow(
        &self,
        old: Range<usize>,
        bytes: usize,
        align: usize,
    ) -> Option<NonNull<[u8]>> {
        let start = self.reserve(bytes, align)?;
        let (new, shared) = (start..start + bytes, start..start + old.len());
        let is_complete = (0..old.len())
            .step_by(SLOT_BYTES)
            .all(|offset| self.link(start + offset, self.slot_entry(old.start + offset)).is_some())
            && self.populate(shared.end..new.end, PageSizes::Any) == new.end;
        if is_complete {
            self.forget(old);
            return as_slice(new);
        }
        self.shrink(new, shared.end);
        self.forget(shared);
        None
    }

    /// Frees those 4 KiB pages of a mapping for which `should_go(address, frame)` holds. It is called
    /// under a lock, and must not allocate.
    ///
    /// # Safety
    ///
    /// `mapping` is the caller's, and the pages that go are no longer used.
    pub unsafe fn discard(
        &self,
        mapping: NonNull<[u8]>,
        should_go: impl FnMut(usize, Frame) -> bool,
    ) {
        Removal::begin(self).small_pages(addresses(mapping), should_go);
    }

    /// The frame behind `address` at this moment.
    pub fn translate(&self, address: usize) -> Option<Frame> {
        let _slots = self.slots.lock();
        match self.page_entry(address) {
            Entry::Page(frame) => Some(frame),
            Entry::HugePage(first) => Some(Frame(first.0 + address % SLOT_BYTES / FRAME_BYTES)),
            _ => None,
        }
    }

    /// The counters of its lock.
    pub fn lock_stats(&self) -> LockStats {
        self.slots.stats()
    }

    /// Checks the free slots, and that nothing is mapped in one.
    pub fn check(&self) -> Result<(), Corruption> {
        let slots = self.slots.lock();
        slots.check().map_err(|corruption| corruption.in_units_of(SLOT_BYTES))?;
        self.used_slots().try_for_each(|(address, _)| {
            crate::corruption::ensure(
                slots.free_block_at(address / SLOT_BYTES).is_none(),
                "a free slot maps nothing",
                address,
            )
        })
    }

    /// Refuses at once what would otherwise take all memory before it fails.
    fn plausible_bytes(&self, layout: Layout) -> Option<usize> {
        let frames = layout.size().div_ceil(FRAME_BYTES).max(1);
        (frames <= self.pages.managed_frames()).then_some(frames * FRAME_BYTES)
    }

    fn reserve(&self, bytes: usize, align: usize) -> Option<usize> {
        let (count, align_order) =
            (slots_of(&(0..bytes)).len(), (align / SLOT_BYTES).max(1).ilog2());
        let mut slots = self.slots.lock();
        let first = slots
            .allocate(count, align_order)
            .or_else(|| slots.allocate_across_blocks(count, align_order, &mut { usize::MAX }))?;
        Some(first * SLOT_BYTES)
    }

    fn remove(&self, mapping: Range<usize>) {
        Removal::begin(self).slots(slots_of(&mapping), true);
    }

    /// Gives up a mapping's addresses, but not its frames and leaves, which another range shares.
    fn forget(&self, mapping: Range<usize>) {
        Removal::begin(self).slots(slots_of(&mapping), false);
    }

    /// `end` does not lie inside a huge page.
    fn shrink(&self, mapping: Range<usize>, end: usize) {
        let kept = slots_of(&(mapping.start..end));
        let mut removal = Removal::begin(self);
        if end.is_multiple_of(SLOT_BYTES) {
            removal.empty_slot(end, true);
        } else {
            removal.small_pages(end..kept.end * SLOT_BYTES, |_, _| true);
        }
        removal.slots(kept.end..slots_of(&mapping).end, true);
    }
}

/// A mapping's slots, which include room for its guard page.
fn slots_of(mapping: &Range<usize>) -> Range<usize> {
    mapping.start / SLOT_BYTES..mapping.end / SLOT_BYTES + 1
}

fn addresses(mapping: NonNull<[u8]>) -> Range<usize> {
    mapping.addr().get()..mapping.addr().get() + mapping.len()
}

fn as_slice(mapping: Range<usize>) -> Option<NonNull<[u8]>> {
    let start = NonNull::new(core::ptr::with_exposed_provenance_mut(mapping.start))?;
    Some(NonNull::slice_from_raw_parts(start, mapping.len()))
}
