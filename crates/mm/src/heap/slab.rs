//! Slabs: arena blocks cut into equal blocks of one class.
//!
//! ```text
//!   | block 0 | block 1 | ...                | block n-1 |  slack  | footer |
//! ```
//!
//! The footer's bitmap says which blocks are free. Nothing is stored in a free block, so blocks can
//! pass from one CPU to another without their cache lines following.

use core::cell::Cell;
use core::iter::Peekable;
use core::ops::Range;
use core::ptr::NonNull;

use super::classes::Class;
use super::list::{Links, List, Member};
use super::{NotAllocated, PAGE_BYTES};
use crate::NodeId;
use crate::cache::Batch;

pub(super) const FOOTER_BYTES: usize = size_of::<Footer>();
pub(super) const MAX_BLOCKS: usize = 256;
/// A class keeps empty slabs until they take this much.
const SPARE_BYTES: usize = 128 << 10;

#[repr(align(64))]
struct Footer {
    free: [Cell<u64>; MAX_BLOCKS / 64],
    links: Links<Slab>,
    start: usize,
    blocks: u16,
    taken: Cell<u16>,
}

/// A handle to a live slab. Its class's lock guards the footer.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Slab(NonNull<Footer>);

// SAFETY: only `Slabs` changes a footer, and that is reached through a lock.
unsafe impl Send for Slab {}

impl Slab {
    /// The slab whose last page ends at `end`. The arena's page tags are the only source of `end`.
    #[inline]
    pub(super) fn ending_at(end: usize) -> Self {
        Self(super::pointer(end - FOOTER_BYTES).cast())
    }

    #[inline]
    fn footer(&self) -> &Footer {
        // SAFETY: `Slabs::add` wrote the footer, and no handle is used after its slab is retired.
        unsafe { self.0.as_ref() }
    }

    pub(super) fn memory(self) -> Range<usize> {
        self.footer().start..self.0.addr().get() + FOOTER_BYTES
    }

    pub(super) fn blocks(self) -> usize {
        self.footer().blocks.into()
    }

    pub(super) fn taken(self) -> usize {
        self.footer().taken.get().into()
    }

    /// Whether the bitmap, the counts and the slab's place agree.
    pub(super) fn is_consistent(self, class: Class, memory: &Range<usize>) -> bool {
        let free: u32 = self.footer().free.iter().map(|word| word.get().count_ones()).sum();
        self.memory() == *memory
            && self.blocks() == class.blocks_in_slab(memory.len() / PAGE_BYTES)
            && free as usize + self.taken() == self.blocks()
    }
}

impl Member for Slab {
    #[inline]
    fn links(&self) -> &Links<Self> {
        &self.footer().links
    }
}

/// The slabs of one class. A full slab is in no list.
pub(super) struct Slabs {
    partial: [List<Slab>; NodeId::LIMIT],
    /// Empty slabs, kept so that blocks going from CPU to CPU do not keep making and unmaking them.
    spare: [List<Slab>; NodeId::LIMIT],
    spare_bytes: usize,
    pub(super) totals: SlabTotals,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct SlabTotals {
    pub(super) slabs: usize,
    pub(super) bytes: usize,
    pub(super) blocks: usize,
    /// Blocks that are live or in a CPU's cache.
    pub(super) taken: usize,
}

impl SlabTotals {
    pub(super) fn add(&mut self, slab: Slab) {
        self.slabs += 1;
        self.bytes += slab.memory().len();
        self.blocks += slab.blocks();
        self.taken += slab.taken();
    }
}

impl Slabs {
    pub(super) const fn new() -> Self {
        let totals = SlabTotals { slabs: 0, bytes: 0, blocks: 0, taken: 0 };
        Self { partial: [List::EMPTY; _], spare: [List::EMPTY; _], spare_bytes: 0, totals }
    }

    /// Makes a slab of `memory`, which its arena has just set aside for that.
    pub(super) fn add(&mut self, class: Class, node: NodeId, memory: Range<usize>) {
        let (slab, blocks) =
            (Slab::ending_at(memory.end), class.blocks_in_slab(memory.len() / PAGE_BYTES));
        let free = core::array::from_fn(|word| {
            let bits = blocks.saturating_sub(word * 64).min(64);
            Cell::new(((1u128 << bits) - 1) as u64)
        });
        let footer = Footer {
            free,
            links: Links::new(),
            start: memory.start,
            blocks: blocks as u16,
            taken: Cell::new(0),
        };
        // SAFETY: the footer's place is aligned and inside `memory`, which nobody else uses.
        unsafe { slab.0.write(footer) };
        self.totals.add(slab);
        self.partial[node.index()].push(slab);
    }

    /// Moves free blocks of `node` into `batch`, in address order, and returns how many.
    #[inline]
    pub(super) fn take(&mut self, class: Class, node: NodeId, batch: &mut Batch<'_>) -> usize {
        let (wanted, bytes) = (batch.wanted(), class.bytes());
        while batch.wanted() != 0
            && let Some(slab) = self.slab_with_room(node)
        {
            let (footer, wanted) = (slab.footer(), batch.wanted());
            for (word, free) in footer.free.iter().enumerate() {
                let (first, mut bits) = (footer.start + word * 64 * bytes, free.get());
                while bits != 0 && batch.wanted() != 0 {
                    batch.push(first + bits.trailing_zeros() as usize * bytes);
                    bits &= bits - 1;
                }
                free.set(bits);
            }
            footer.taken.set(footer.taken.get() + (wanted - batch.wanted()) as u16);
            if footer.taken.get() == footer.blocks {
                self.partial[node.index()].remove(slab);
            }
        }
        self.totals.taken += wanted - batch.wanted();
        wanted - batch.wanted()
    }

    #[inline]
    fn slab_with_room(&mut self, node: NodeId) -> Option<Slab> {
        self.partial[node.index()].first().or_else(|| {
            self.take_spare(node).inspect(|&slab| self.partial[node.index()].push(slab))
        })
    }

    fn take_spare(&mut self, node: NodeId) -> Option<Slab> {
        let slab = self.spare[node.index()].first()?;
        self.spare[node.index()].remove(slab);
        self.spare_bytes -= slab.memory().len();
        Some(slab)
    }

    /// Frees the leading `addresses` that lie in `slab`, at least one. The caller gives any memory
    /// returned back to its arena.
    #[inline]
    pub(super) fn put(
        &mut self,
        class: Class,
        node: NodeId,
        slab: Slab,
        addresses: &mut Peekable<impl Iterator<Item = usize>>,
    ) -> Result<Option<Range<usize>>, NotAllocated> {
        let (footer, mut freed) = (slab.footer(), 0u16);
        let blocks = footer.start..footer.start + slab.blocks() * class.bytes();
        while let Some(address) = addresses.next_if(|address| blocks.contains(address)) {
            let number =
                class.block_starting_at(address - blocks.start).ok_or(NotAllocated(address))?;
            let (word, bit) = (&footer.free[number % MAX_BLOCKS / 64], 1 << (number % 64));
            if word.replace(word.get() | bit) & bit != 0 {
                return Err(NotAllocated(address));
            }
            freed += 1;
        }
        assert!(freed != 0, "a slab's footer has been overwritten");
        self.totals.taken -= usize::from(freed);
        if footer.taken.replace(footer.taken.get() - freed) == footer.blocks {
            self.partial[node.index()].push(slab);
        }
        if footer.taken.get() != 0 {
            return Ok(None);
        }
        self.partial[node.index()].remove(slab);
        let retired = if self.spare_bytes >= SPARE_BYTES { self.retire_spare(node) } else { None };
        self.spare[node.index()].push(slab);
        self.spare_bytes += slab.memory().len();
        Ok(retired)
    }

    /// Gives up one of `node`'s empty slabs. The caller gives its memory back to its arena.
    pub(super) fn retire_spare(&mut self, node: NodeId) -> Option<Range<usize>> {
        let slab = self.take_spare(node)?;
        self.totals.slabs -= 1;
        self.totals.bytes -= slab.memory().len();
        self.totals.blocks -= slab.blocks();
        Some(slab.memory())
    }

    /// The free blocks that `take` can reach.
    pub(super) fn listed_free_blocks(&self) -> usize {
        let listed = self.partial.iter().chain(&self.spare).flat_map(List::iter);
        listed.map(|slab| slab.blocks() - slab.taken()).sum()
    }
}
