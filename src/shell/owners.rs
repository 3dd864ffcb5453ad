//! Who has the frames that are in use.
//!
//! Each figure comes from its owner's own records, and none is a remainder. So a frame that an owner has
//! lost shows as a difference from the page allocator's count.
//!
//! The figures are read one after another, which is exact only while nothing allocates. That holds between
//! commands: each waits for the CPUs that it has given work, and stops their timers.

use cleave_mm::{FRAME_BYTES, HeapStats, PageStats};

use super::{pages, workloads};
use crate::machine::stack;
use crate::memory::{self, HEAP, SEED_BYTES};
use crate::process;

/// In frames.
pub struct Owners {
    /// Its arenas, however empty, and its bookkeeping.
    pub heap: usize,
    /// Heap blocks outside the arenas, whether they are mapped or are a run of frames.
    pub mappings: usize,
    /// The direct mappings' page tables and bookkeeping. A device has only these.
    pub tables: usize,
    pub stacks: usize,
    pub processes: usize,
    /// From `pages alloc` and `fragment`. A block from `alloc` is the heap's.
    pub shell: usize,
}

/// The owners' figures and the allocators', of the same moment.
pub struct Census {
    pub owners: Owners,
    pub heap: HeapStats,
    pub frames: PageStats,
}

impl Census {
    pub fn take() -> Self {
        // First, because it empties the heap's caches, which may free frames and page tables.
        let heap = HEAP.stats();
        let tables = memory::mappings().stats();
        let owners = Owners {
            heap: (heap.arena_bytes - SEED_BYTES + heap.bookkeeping_bytes) / FRAME_BYTES,
            mappings: heap.mapped_bytes / FRAME_BYTES,
            tables: tables.table_frames + tables.bookkeeping_frames,
            stacks: stack::mapped_frames(),
            processes: process::owned_frames(),
            shell: pages::owned_frames() + workloads::fragment_frames(),
        };
        Self { owners, heap, frames: memory::pages().stats() }
    }

    /// It is negative if the owners claim more than is in use.
    pub fn unowned_frames(&self) -> isize {
        let Owners { heap, mappings, tables, stacks, processes, shell } = self.owners;
        let owned = heap + mappings + tables + stacks + processes + shell;
        self.frames.in_use_frames as isize - owned as isize
    }
}
