//! First fit: one list of free blocks, and a request takes the first one that is long enough.
//!
//! To write a policy, copy this file within its folder, and give the copy a line in `list.rs`. `make lab` then
//! checks and scores it, and `make run POLICY=NAME` boots on it.
//!
//! A policy knows free memory and nothing else. The heap marks live blocks, grows, caches and locks. It
//! allocates in two steps, `find` and then `allocate`, and hands memory back through `free`.
//!
//! A block is a `Range` of addresses, whose ends are multiples of 16. Free blocks lie on numbered lists, and
//! the policy decides what each list is for. The links are in the blocks themselves, so all of this is quick:
//!
//! | call | does |
//! | --- | --- |
//! | `lists.push(list, block)` | puts a block, which is not empty, first on a list from 0 to 62 |
//! | `lists.remove(&block)` | takes it off again; it must be just as it was pushed |
//! | `lists.blocks(list)` | goes through a list, from the block that was pushed last |
//! | `lists.first_filled(list)` | gives the first list from that one on that is not empty |
//! | `lists.before(&block)`, `lists.after(&block)` | give a neighbour in memory, if that is free. `allocate` must not ask for these |
//!
//! The trait has more for those who want it, in `crates/mm/src/heap/policy/`: a block may lie across several free
//! ones, and three optional items tell the heap what it can rely on.

use core::ops::Range;

use cleave_mm::policy::{Fit, FreeLists, Policy};

/// The only list that this policy uses.
const LIST: usize = 0;

/// What the policy remembers between calls, which here is nothing. It must be `Copy`, of 16 KiB at most.
#[derive(Clone, Copy)]
pub struct FirstFit {}

/// The policy as a new heap has it.
pub const POLICY: FirstFit = FirstFit {};

// The trait is unsafe because the heap trusts the lists: whenever a method returns, each free byte is on them
// exactly once, and no other byte is. `make lab` checks that.
//
// SAFETY: `allocate` puts back all that it takes off but `part`, and `free` all that it takes off and `block`.
unsafe impl Policy for FirstFit {
    /// Chooses a place for `bytes`, at a multiple of `align`. It only looks: the lists stay as they are.
    ///
    /// After `None` the heap grows and asks again. If it cannot grow, it searches all free memory itself.
    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        for free in lists.blocks(LIST) {
            // A `Fit` has the `free` block and the new `block` in it. This makes one if there is room.
            if let Some(fit) = Fit::at_start_of(free, bytes, align) {
                return Some(fit);
            }
        }
        None
    }

    /// Takes `part` out of the free block `free`, and puts back what is left on either side.
    ///
    /// ```text
    ///   free.start      part.start      part.end      free.end
    ///       |    below      |     part      |    above    |
    /// ```
    ///
    /// Mostly `part` is what `find` chose, and `below` is empty or comes of alignment. But the heap may ask
    /// for any part: to grow a block in place, to fill a cache, or to give pages back.
    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
        lists.remove(&free);
        let (below, above) = (free.start..part.start, part.end..free.end);
        if !above.is_empty() {
            lists.push(LIST, above);
        }
        if !below.is_empty() {
            lists.push(LIST, below);
        }
    }

    /// Puts memory on the list: a block that was freed, the tail of one that shrank, or a new arena.
    ///
    /// It first takes in its free neighbours. Without that, free blocks would only ever get shorter.
    fn free(&mut self, lists: &mut FreeLists<'_>, mut block: Range<usize>) {
        if let Some(lower) = lists.before(&block) {
            lists.remove(&lower);
            block.start = lower.start;
        }
        if let Some(upper) = lists.after(&block) {
            lists.remove(&upper);
            block.end = upper.end;
        }
        lists.push(LIST, block);
    }
}
