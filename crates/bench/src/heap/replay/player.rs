//! Makes a trace's calls on a heap.
//!
//! The other workloads' blocks are aligned words. These have any alignment and may be one byte
//! long, so the stamp is a byte.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use super::trace::Call;

#[derive(Clone, Copy)]
struct Held {
    start: NonNull<u8>,
    bytes: u32,
    align: u32,
}

pub struct Player<'h, H> {
    heap: &'h H,
    slots: Vec<Option<Held>>,
}

impl<'h, H: GlobalAlloc> Player<'h, H> {
    pub fn new(heap: &'h H, slots: usize) -> Self {
        Self { heap, slots: vec![None; slots] }
    }

    #[inline(always)]
    pub fn play(&mut self, &Call { slot, bytes, align }: &Call) -> Option<()> {
        let (place, stamp) = (&mut self.slots[slot as usize], slot as u8);
        // SAFETY: a held block is live, stamped, and from this heap with this layout. A trace has
        // only valid layouts.
        unsafe {
            let layout = |bytes| Layout::from_size_align_unchecked(bytes as usize, align as usize);
            let Some(held) = place else {
                // A warm-up that was stopped early has left out this block's allocation.
                if bytes == 0 {
                    return Some(());
                }
                let start = NonNull::new(self.heap.alloc(layout(bytes)))?;
                start.write_volatile(stamp);
                *place = Some(Held { start, bytes, align });
                return Some(());
            };
            assert!(held.start.read_volatile() == stamp, "a live block was overwritten");
            if bytes == 0 {
                self.heap.dealloc(held.start.as_ptr(), layout(held.bytes));
                *place = None;
                return Some(());
            }
            let moved = self.heap.realloc(held.start.as_ptr(), layout(held.bytes), bytes as usize);
            *held = Held { start: NonNull::new(moved)?, bytes, align };
        }
        Some(())
    }

    pub fn assert_disjoint(&self) {
        let mut spans = Vec::new();
        for held in self.slots.iter().flatten() {
            let start = held.start.addr().get();
            assert!(start.is_multiple_of(held.align as usize), "a block is misaligned");
            spans.push((start, start + held.bytes as usize));
        }
        spans.sort_unstable();
        assert!(spans.windows(2).all(|two| two[0].1 <= two[1].0), "live blocks overlap");
    }

    /// Frees what a replay that was stopped early still holds.
    pub fn finish(mut self) {
        self.assert_disjoint();
        for slot in 0..self.slots.len() {
            if let Some(Held { align, .. }) = self.slots[slot] {
                self.play(&Call { slot: slot as u32, bytes: 0, align });
            }
        }
    }
}
