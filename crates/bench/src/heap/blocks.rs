//! Live blocks, each stamped when it is allocated and verified before it goes.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::ptr::NonNull;

use super::script::Op;

const ALIGN: usize = 8;

/// A block of at least 8 bytes whose first word is its stamp.
pub struct Block {
    start: NonNull<u64>,
    bytes: u32,
    stamp: u32,
}

impl Block {
    #[inline(always)]
    pub fn new(heap: &impl GlobalAlloc, bytes: u32, stamp: u32) -> Option<Self> {
        // SAFETY: no workload asks for less than a word, so the size is not 0 and the stamp fits.
        unsafe {
            let start = NonNull::new(heap.alloc(layout(bytes)))?.cast::<u64>();
            start.write_volatile(stamp.into());
            Some(Self { start, bytes, stamp })
        }
    }

    /// # Safety
    ///
    /// The parts are those of a block that was given up with [`Self::into_start`].
    #[inline(always)]
    pub unsafe fn from_parts(start: NonNull<u64>, bytes: u32, stamp: u32) -> Self {
        Self { start, bytes, stamp }
    }

    #[inline(always)]
    pub fn into_start(self) -> NonNull<u64> {
        self.start
    }

    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }

    /// Keeps the compiler from seeing that a block is freed as soon as it is allocated.
    #[inline(always)]
    pub fn escape(self) -> Self {
        Self { start: black_box(self.start), ..self }
    }

    /// # Safety
    ///
    /// The block came from `heap`.
    #[inline(always)]
    pub unsafe fn free(self, heap: &impl GlobalAlloc) {
        self.verify();
        // SAFETY: the block is live, and has this layout.
        unsafe { heap.dealloc(self.start.as_ptr().cast(), layout(self.bytes)) };
    }

    /// # Safety
    ///
    /// The block came from `heap`.
    #[inline(always)]
    pub unsafe fn resize(&mut self, heap: &impl GlobalAlloc, bytes: u32) -> Option<()> {
        // SAFETY: the block is live, and has this layout.
        let start =
            unsafe { heap.realloc(self.start.as_ptr().cast(), layout(self.bytes), bytes as usize) };
        (self.start, self.bytes) = (NonNull::new(start)?.cast(), bytes);
        self.verify();
        Some(())
    }

    #[inline(always)]
    fn verify(&self) {
        // SAFETY: the block is live, and its first word was written.
        let found = unsafe { self.start.read_volatile() };
        assert!(found == u64::from(self.stamp), "a live block was overwritten");
    }
}

#[inline(always)]
fn layout(bytes: u32) -> Layout {
    Layout::from_size_align(bytes as usize, ALIGN).expect("32 bits make a valid size")
}

pub fn assert_disjoint<'a>(blocks: impl Iterator<Item = &'a Block>) {
    let mut spans: Vec<_> = blocks.map(|block| (block.start.addr().get(), block.bytes())).collect();
    spans.sort_unstable();
    assert!(spans.iter().all(|(start, _)| start.is_multiple_of(ALIGN)), "a block is misaligned");
    assert!(spans.windows(2).all(|two| two[0].0 + two[0].1 <= two[1].0), "live blocks overlap");
}

/// Numbered places for the blocks of one heap.
pub struct Slots<'h, H: GlobalAlloc> {
    heap: &'h H,
    blocks: Vec<Option<Block>>,
}

impl<'h, H: GlobalAlloc> Slots<'h, H> {
    pub fn new(heap: &'h H, count: usize) -> Self {
        Self { heap, blocks: (0..count).map(|_| None).collect() }
    }

    /// Frees the slot's block if it has one, and allocates another.
    #[inline(always)]
    pub fn replace(&mut self, op: &Op) -> Option<()> {
        let slot = &mut self.blocks[op.slot as usize];
        if let Some(block) = slot.take() {
            // SAFETY: every block here came from this heap.
            unsafe { block.free(self.heap) };
        }
        *slot = Some(Block::new(self.heap, op.bytes, op.slot)?);
        Some(())
    }

    /// Fills an empty slot. Resizes or frees the block in a full one.
    #[inline(always)]
    pub fn toggle(&mut self, op: &Op) -> Option<()> {
        let slot = &mut self.blocks[op.slot as usize];
        // SAFETY: every block here came from this heap.
        unsafe {
            match slot {
                None => *slot = Some(Block::new(self.heap, op.bytes, op.slot)?),
                Some(block) if op.resizes => block.resize(self.heap, op.bytes)?,
                Some(_) => slot.take()?.free(self.heap),
            }
        }
        Some(())
    }

    /// Checks that no two blocks overlap, and frees them all.
    pub fn finish(self) {
        assert_disjoint(self.blocks.iter().flatten());
        for block in self.blocks.into_iter().flatten() {
            // SAFETY: every block here came from this heap.
            unsafe { block.free(self.heap) };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, UnsafeCell};

    use super::*;

    /// Moves on by a fixed number of words, whatever it is asked for.
    struct Careless {
        memory: UnsafeCell<[u64; 64]>,
        next: Cell<usize>,
        stride: usize,
    }

    // SAFETY: it is wrong on purpose, but the two blocks of a test stay within its memory.
    unsafe impl GlobalAlloc for Careless {
        unsafe fn alloc(&self, _: Layout) -> *mut u8 {
            let word = self.next.replace(self.next.get() + self.stride);
            self.memory.get().cast::<u64>().wrapping_add(word).cast()
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }

    fn use_slots(stride: usize, order: &[u32]) {
        let heap = Careless { memory: UnsafeCell::new([0; 64]), next: Cell::new(0), stride };
        let mut slots = Slots::new(&heap, 2);
        for &slot in order {
            slots.toggle(&Op { slot, bytes: 64, resizes: false }).unwrap();
        }
        slots.finish();
    }

    #[test]
    #[should_panic = "a live block was overwritten"]
    fn a_block_handed_out_twice_is_caught() {
        use_slots(0, &[0, 1, 0]);
    }

    #[test]
    #[should_panic = "live blocks overlap"]
    fn a_short_block_is_caught() {
        use_slots(7, &[0, 1]);
    }
}
