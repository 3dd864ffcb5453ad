//! Makes a trace's calls on a heap. Each block's first byte is stamped, and verified before the block goes.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::Range;
use std::ptr::NonNull;

use crate::Call;

#[derive(Clone, Copy)]
struct Held {
    start: NonNull<u8>,
    bytes: u32,
    align_log2: u8,
}

pub struct Player<'h, H> {
    heap: &'h H,
    slots: Vec<Option<Held>>,
}

impl<'h, H: GlobalAlloc> Player<'h, H> {
    pub fn new(heap: &'h H, slots: usize) -> Self {
        Self { heap, slots: vec![None; slots] }
    }

    /// With `None`, the heap is out of memory.
    #[inline(always)]
    pub fn play(&mut self, &Call { slot, bytes, align_log2, .. }: &Call) -> Option<()> {
        let (place, stamp) = (&mut self.slots[slot as usize], slot as u8);
        // SAFETY: a held block is live, stamped, and from this heap with this layout. A trace has only valid
        // layouts.
        unsafe {
            let layout = |bytes| Layout::from_size_align_unchecked(bytes as usize, 1 << align_log2);
            let Some(held) = place else {
                // A block that was refused is not there to be freed.
                if bytes == 0 {
                    return Some(());
                }
                let start = NonNull::new(self.heap.alloc(layout(bytes)))?;
                start.write_volatile(stamp);
                *place = Some(Held { start, bytes, align_log2 });
                return Some(());
            };
            assert!(held.start.read_volatile() == stamp, "a live block was overwritten");
            if bytes == 0 {
                self.heap.dealloc(held.start.as_ptr(), layout(held.bytes));
                *place = None;
                return Some(());
            }
            let moved = self.heap.realloc(held.start.as_ptr(), layout(held.bytes), bytes as usize);
            *held = Held { start: NonNull::new(moved)?, bytes, align_log2 };
        }
        Some(())
    }

    pub fn play_all(&mut self, calls: &[Call]) -> Option<()> {
        calls.iter().try_for_each(|call| self.play(call))
    }

    /// The requested bytes of a slot's block.
    pub fn block(&self, slot: u32) -> Option<Range<usize>> {
        let held = self.slots[slot as usize]?;
        let start = held.start.addr().get();
        assert!(start.is_multiple_of(1 << held.align_log2), "a block is misaligned");
        Some(start..start + held.bytes as usize)
    }

    pub fn blocks(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.slots.len() as u32).filter_map(|slot| self.block(slot))
    }

    pub fn assert_disjoint(&self) {
        let mut blocks = Vec::from_iter(self.blocks());
        blocks.sort_unstable_by_key(|block| block.start);
        assert!(blocks.windows(2).all(|two| two[0].end <= two[1].start), "live blocks overlap");
    }

    /// Checks and frees all that is still live.
    pub fn finish(mut self) {
        self.assert_disjoint();
        for slot in 0..self.slots.len() as u32 {
            if let Some(Held { align_log2, .. }) = self.slots[slot as usize] {
                self.play(&Call { slot, bytes: 0, align_log2, is_movable: false });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// Moves on by a fixed number of bytes, whatever it is asked for.
    struct Careless(Cell<*mut u8>, usize);

    // SAFETY: it is wrong on purpose, but the two blocks of a test stay within its memory.
    unsafe impl GlobalAlloc for Careless {
        unsafe fn alloc(&self, _: Layout) -> *mut u8 {
            self.0.replace(self.0.get().wrapping_add(self.1))
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }

    fn play(stride: usize, calls: &[(u32, u32)]) {
        let heap = Careless(Cell::new(vec![0; 256].leak().as_mut_ptr()), stride);
        let mut player = Player::new(&heap, 2);
        for &(slot, bytes) in calls {
            player.play(&Call { slot, bytes, align_log2: 0, is_movable: false }).unwrap();
        }
        player.finish();
    }

    #[test]
    #[should_panic = "a live block was overwritten"]
    fn a_block_handed_out_twice_is_caught() {
        play(0, &[(0, 64), (1, 64), (0, 0)]);
    }

    #[test]
    #[should_panic = "live blocks overlap"]
    fn a_short_block_is_caught() {
        play(63, &[(0, 64), (1, 64)]);
    }
}
