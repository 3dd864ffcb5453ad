//! Where blocks go: the [`Policy`] trait, the [`FreeLists`] that it works on, and two policies.
//!
//! A policy knows free memory and nothing else. The heap marks live blocks, grows, caches and locks.
//!
//! ```
//! use core::ops::Range;
//! use cleave_mm::policy::{Fit, FreeLists, Policy};
//! use cleave_mm::{Heap, NoSource, Portable};
//!
//! /// One list, and the first block on it that is long enough.
//! #[derive(Clone, Copy)]
//! struct FirstFit;
//!
//! // SAFETY: each method puts on the list just what it has taken off or was given, less the new block.
//! unsafe impl Policy for FirstFit {
//!     fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
//!         lists.blocks(0).find_map(|free| Fit::at_start_of(free, bytes, align))
//!     }
//!
//!     fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
//!         lists.remove(&free);
//!         for rest in [free.start..part.start, part.end..free.end] {
//!             if !rest.is_empty() {
//!                 lists.push(0, rest);
//!             }
//!         }
//!     }
//!
//!     fn free(&mut self, lists: &mut FreeLists<'_>, mut block: Range<usize>) {
//!         for neighbour in [lists.before(&block), lists.after(&block)].into_iter().flatten() {
//!             lists.remove(&neighbour);
//!             block = block.start.min(neighbour.start)..block.end.max(neighbour.end);
//!         }
//!         lists.push(0, block);
//!     }
//! }
//!
//! # let memory = Box::leak(Box::<[u8]>::new_uninit_slice(8192)) as *mut [_] as *mut [u8];
//! // SAFETY: nothing else uses the memory.
//! let heap: Heap<Portable, NoSource, _> = unsafe { Heap::with_region_and_policy(memory, FirstFit) };
//! assert!(heap.allocate(core::alloc::Layout::new::<[u8; 100]>()).is_some());
//! heap.check()?;
//! # Ok::<(), cleave_mm::Corruption>(())
//! ```

mod best_fit;
mod buddy;
mod lists;

use core::ops::Range;

pub use best_fit::BestFit;
pub use buddy::Buddy;
pub use lists::FreeLists;
pub(super) use lists::{
    Heads, StepWatcher, block_from, end_of_gap, free_block_until, start_of_gap,
};

/// Decides where blocks go, by keeping all free memory on [lists](FreeLists) as *free blocks*.
///
/// Every address and size is a multiple of 16. The heap calls a policy under its lock, and has a copy of
/// it, with lists of its own, for each NUMA node. No method may use the heap.
///
/// # Safety
///
/// - When a method returns, the lists hold what they held, plus what `free` was given, less the part
///   that `allocate` was asked for. No byte is on them twice, and no free block reaches across arenas.
/// - It keeps the rules of [`FreeLists`]'s methods.
/// - A [`Fit`] is as its fields say, and as large and as aligned as was asked for.
pub unsafe trait Policy: Copy + Send + 'static {
    /// Whether every free block is a power of two that is aligned to its size, and merges with its buddy.
    /// Then `tree` draws a tree, `check` checks that, and the caches keep powers of two aligned.
    const IS_BUDDY: bool = false;

    /// Whether it may make a block of under 64 KiB longer than was asked for. The heap then cannot tell how
    /// much its caches hold, and flushes them even for a request that is hopeless.
    const PADS: bool = true;

    /// Chooses the place for a block of `bytes`, at a multiple of `align`.
    ///
    /// It need not look everywhere, since the heap tries every gap before a request fails. It should
    /// find room in memory that has just been added, or else the heap grows in vain.
    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit>;

    /// Takes `part` out of the free block `free`, and puts the rest back. A new block that lies across
    /// several free blocks comes here once for each, so the neighbours of `free` must not be asked for.
    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>);

    /// Puts a block on the lists: one that was freed, the tail of one that shrank, or new memory.
    fn free(&mut self, lists: &mut FreeLists<'_>, block: Range<usize>);

    /// A list from which on every gap of `bytes` or more has a free block. If all those are empty, a
    /// request fails without a search.
    fn first_list_for(bytes: usize) -> usize {
        let _ = bytes;
        0
    }
}

/// The place that a [`Policy`] has chosen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fit {
    /// The free block, or the [gap](FreeLists::gap_around), in which the new block starts.
    pub free: Range<usize>,
    /// The new block, which may be longer than was asked for. It may reach on into the free blocks that follow without a break.
    pub block: Range<usize>,
}

impl Fit {
    /// The lowest place in `free` for a block of `bytes` at a multiple of `align`, if there is one.
    #[inline]
    pub fn at_start_of(free: Range<usize>, bytes: usize, align: usize) -> Option<Self> {
        Some(Self { block: place_in(&free, bytes, align)?, free })
    }
}

/// The lowest place in `gap` for a block of `bytes` at a multiple of `align`, a power of two.
#[inline]
pub(super) fn place_in(gap: &Range<usize>, bytes: usize, align: usize) -> Option<Range<usize>> {
    let (room, padding) = (gap.end - gap.start, gap.start.wrapping_neg() & (align - 1));
    if room < padding || room - padding < bytes {
        return None;
    }
    Some(gap.start + padding..gap.start + padding + bytes)
}
