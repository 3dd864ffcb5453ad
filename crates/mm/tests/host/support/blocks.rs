//! The model of a heap's live blocks: each one's place and contents.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;

use cleave_mm::policy::{Buddy, Policy};
use cleave_mm::{Heap, Source};

use super::layout;
use super::sim::Sim;

/// What checked mode adds to a request: the least red zone, and the trailer.
pub const PADDING: usize = if cfg!(feature = "checked") { 16 + 16 * size_of::<usize>() } else { 0 };

/// Live blocks, each filled with a byte of its own. They are verified and freed on drop.
pub struct Blocks<'h, S: Source, A: Policy = Buddy> {
    heap: &'h Heap<Sim, S, A>,
    live: BTreeMap<usize, (Layout, u8)>,
    next_fill: u8,
}

/// Contents are kept in both ends of a block only, so that large ones stay quick.
fn ends(address: usize, size: usize) -> [*mut [u8]; 2] {
    let head = size.min(256);
    let tail = (size - head).min(256);
    [(address, head), (address + size - tail, tail)]
        .map(|(start, len)| std::ptr::slice_from_raw_parts_mut(pointer(start).as_ptr(), len))
}

/// # Safety
/// The caller owns the block.
unsafe fn has_fill(address: usize, size: usize, fill: u8) -> bool {
    // SAFETY: the caller's promise.
    ends(address, size).iter().all(|&part| unsafe { &*part }.iter().all(|&byte| byte == fill))
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(std::ptr::with_exposed_provenance_mut(address)).unwrap()
}

impl<'h, S: Source, A: Policy> Blocks<'h, S, A> {
    pub fn new(heap: &'h Heap<Sim, S, A>) -> Self {
        Self { heap, live: BTreeMap::new(), next_fill: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.live.values().map(|(layout, _)| layout.size()).sum()
    }

    pub fn count(&self) -> usize {
        self.live.len()
    }

    /// The memory that each block takes, in address order. In checked mode, only if none is rounded.
    pub fn extents(&self) -> impl Iterator<Item = Range<usize>> {
        self.live.keys().map(|&address| address..address + self.granted_bytes(address))
    }

    fn granted_bytes(&self, address: usize) -> usize {
        // SAFETY: the block is live and ours.
        let usable = unsafe { self.heap.usable_size(pointer(address)) }.unwrap();
        (usable + PADDING).next_multiple_of(16)
    }

    pub fn allocate(&mut self, layout: Layout) -> Option<usize> {
        let block = self.heap.allocate(layout)?;
        Some(self.enter(block, layout))
    }

    fn enter(&mut self, block: NonNull<u8>, layout: Layout) -> usize {
        let address = block.addr().get();
        // SAFETY: the block is live and ours.
        let usable = unsafe { self.heap.usable_size(block) }.unwrap();
        assert!(
            usable >= layout.size() && address.is_multiple_of(layout.align()),
            "{layout:?} at {address:#x}"
        );
        let exact = layout.size().next_multiple_of(16);
        let is_tight =
            usable == exact || (1024..=1 << 20).contains(&exact) && usable <= exact + exact / 8;
        // Only a block with pages of its own lies in no arena.
        assert!(
            is_tight || usable == layout.size() || self.heap.node_of(block.as_ptr()).is_none(),
            "{usable} for {layout:?}"
        );
        let before = self.live.range(..address + usable).next_back();
        assert!(
            before.is_none_or(|(start, (layout, _))| start + layout.size() <= address),
            "blocks overlap"
        );
        self.next_fill = self.next_fill.wrapping_add(1);
        for part in ends(address, layout.size()) {
            // SAFETY: the block is ours.
            unsafe { (*part).fill(self.next_fill) };
        }
        self.live.insert(address, (layout, self.next_fill));
        address
    }

    fn pick(&self, pick: usize) -> Option<usize> {
        let (first, last) = (*self.live.first_key_value()?.0, *self.live.last_key_value()?.0);
        self.live.range(first + pick % (last - first + 1)..).next().map(|(&address, _)| address)
    }

    fn take(&mut self, address: usize) -> (Layout, u8) {
        let (layout, fill) = self.live.remove(&address).unwrap();
        // SAFETY: it was live.
        let is_intact = unsafe { has_fill(address, layout.size(), fill) };
        assert!(is_intact, "{layout:?} at {address:#x} was overwritten");
        (layout, fill)
    }

    pub fn free(&mut self, pick: usize, with_size: bool) {
        if let Some(address) = self.pick(pick) {
            self.free_at(address, with_size);
        }
    }

    pub fn free_at(&mut self, address: usize, with_size: bool) {
        let (layout, _) = self.take(address);
        // SAFETY: the block is live, and has left the model.
        unsafe {
            if with_size {
                self.heap.deallocate(pointer(address), layout)
            } else {
                self.heap.free(pointer(address)).unwrap()
            }
        }
    }

    /// Gives the layout that was refused, if it was.
    pub fn resize(&mut self, pick: usize, size: usize) -> Result<(), Layout> {
        let Some(address) = self.pick(pick) else { return Ok(()) };
        let (old, fill) = self.take(address);
        // SAFETY: the block is live, with that layout.
        let Some(block) = (unsafe { self.heap.reallocate(pointer(address), old, size) }) else {
            assert!(size > old.size(), "{old:?} did not shrink to {size}");
            self.live.insert(address, (old, fill));
            return Err(layout(size, old.align()));
        };
        let kept = if size < old.size() { size.min(256) } else { old.size() };
        assert!(
            // SAFETY: the block is ours.
            unsafe { has_fill(block.addr().get(), kept, fill) },
            "resizing lost the contents"
        );
        self.enter(block, layout(size, old.align()));
        Ok(())
    }
}

impl<S: Source, A: Policy> Drop for Blocks<'_, S, A> {
    fn drop(&mut self) {
        while !self.live.is_empty() && !std::thread::panicking() {
            self.free(0, true);
        }
    }
}
