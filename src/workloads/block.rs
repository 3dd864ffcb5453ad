//! Memory that holds a pattern and notices when it changes.

use alloc::alloc::{Layout, alloc, dealloc, realloc};

use cleave_mm::{FRAME_BYTES, Frames, Request};

use crate::machine::layout::physical_to_pointer;
use crate::machine::platform::Kernel;
use crate::memory::pages;

/// The pattern covers this much in full; after that, one byte of each page and the last byte.
const DENSE_BYTES: usize = 1024;

/// A heap block or some frames. Dropping it verifies the pattern and frees it.
pub struct Block {
    start: *mut u8,
    bytes: usize,
    pattern: u64,
    source: Source,
}

enum Source {
    Heap { align: usize },
    Pages { _frames: Frames<'static, Kernel> },
}

// SAFETY: the block is the only owner of its memory.
unsafe impl Send for Block {}

impl Block {
    /// Returns `None` if the heap has no room, or if `bytes` is 0.
    pub fn on_heap(bytes: usize, align: usize, pattern: u64) -> Option<Self> {
        let layout = Layout::from_size_align(bytes, align).ok().filter(|_| bytes != 0)?;
        // SAFETY: the size is not 0.
        let start = unsafe { alloc(layout) };
        assert!(start.addr().is_multiple_of(align), "{start:p} is not aligned to {align}");
        (!start.is_null()).then(|| Self::filled(start, bytes, pattern, Source::Heap { align }))
    }

    pub fn of_pages(request: Request, pattern: u64) -> Option<Self> {
        let frames = pages().allocate(request).ok()?;
        let (start, bytes) = (frames.range().start().address().0, frames.range().bytes());
        let source = Source::Pages { _frames: frames };
        Some(Self::filled(physical_to_pointer(start), bytes, pattern, source))
    }

    fn filled(start: *mut u8, bytes: usize, pattern: u64, source: Source) -> Self {
        let mut block = Self { start, bytes, pattern, source };
        block.fill();
        block
    }

    pub fn address(&self) -> u64 {
        self.start as u64
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Resizes a heap block, and says whether that worked. Either way the contents must survive.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let Source::Heap { align } = self.source else { return false };
        if bytes == 0 || Layout::from_size_align(bytes, align).is_err() {
            return false;
        }
        // SAFETY: the block was allocated with this layout, and the new size is valid too.
        let start = unsafe { realloc(self.start, self.layout(align), bytes) };
        if start.is_null() {
            self.verify(self.bytes);
            return false;
        }
        assert!(start.addr().is_multiple_of(align), "{start:p} is not aligned to {align}");
        self.start = start;
        self.verify(bytes);
        self.bytes = bytes;
        self.fill();
        true
    }

    fn layout(&self, align: usize) -> Layout {
        Layout::from_size_align(self.bytes, align).expect("it was valid when allocated")
    }

    /// The offsets of the pattern's whole words, and of its single bytes, that lie below `limit`.
    fn offsets(&self, limit: usize) -> (impl Iterator<Item = usize>, impl Iterator<Item = usize>) {
        let end = self.bytes.min(limit);
        let dense = end.min(DENSE_BYTES);
        let sparse = (FRAME_BYTES..end).step_by(FRAME_BYTES);
        let last = Some(self.bytes - 1).filter(|&last| last < limit);
        ((0..dense / 8).map(|word| 8 * word), (dense / 8 * 8..dense).chain(sparse).chain(last))
    }

    fn word_at(&self, offset: usize) -> u64 {
        self.pattern.wrapping_mul(offset as u64 | 7)
    }

    fn byte_at(&self, offset: usize) -> u8 {
        // The low byte of a product repeats every 256 offsets, so fold the page number in.
        let byte = self.word_at(offset).to_le_bytes()[offset % 8];
        byte ^ (offset / FRAME_BYTES) as u8
    }

    fn fill(&mut self) {
        let (words, bytes) = self.offsets(self.bytes);
        // SAFETY: every offset lies inside the block.
        unsafe {
            words.for_each(|at| self.start.add(at).cast::<u64>().write_unaligned(self.word_at(at)));
            bytes.for_each(|at| self.start.add(at).write_volatile(self.byte_at(at)));
        }
    }

    fn verify(&self, limit: usize) {
        let (mut words, mut bytes) = self.offsets(limit);
        // SAFETY: every offset lies inside the block, and `fill` has written it.
        let damaged = unsafe {
            words
                .find(|&at| self.start.add(at).cast::<u64>().read_unaligned() != self.word_at(at))
                .or_else(|| {
                    bytes.find(|&at| self.start.add(at).read_volatile() != self.byte_at(at))
                })
        };
        if let Some(offset) = damaged {
            panic!("the {}-byte block at {:p} changed at offset {offset}", self.bytes, self.start);
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.verify(self.bytes);
        if let Source::Heap { align } = self.source {
            // SAFETY: the block was allocated with this layout.
            unsafe { dealloc(self.start, self.layout(align)) };
        }
    }
}
