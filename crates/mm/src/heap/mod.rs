//! The heap: a manager of buddy allocators, behind a cache of blocks for each CPU.
//!
//! # The theory
//!
//! A heap must find room for a block quickly, waste little, and never refuse a request that it has room
//! for. It does each in a different place.
//!
//! **Arenas** are the memory: regions that the caller gives, and powers of two that the heap takes from
//! its *source*. An arena's *table* marks the two ends of each live block, so no block needs a header.
//! All else in it is on the *free lists*, which are kept in the free blocks themselves.
//!
//! **A policy** decides where blocks go, and sees only those lists. The default, `Buddy`, has a list for
//! each power of two. It halves a free block until it has the size that is needed, and a freed block
//! merges with its other half, whose address differs in one bit. It gives back what a request does not
//! need, and tries the leftovers first, so it fills a heap about as well as best fit does.
//!
//! **Caches** give the speed. Each CPU has a *magazine* of free blocks for each size, so most calls are
//! one pop or push, with no lock. Magazines trade batches of small blocks with the *depot*, and only then
//! with the arenas. To an arena, a cached block is live. [`crate::cache`] has the magazines, which frames use too.
//!
//! **The slow path** keeps the promise. A policy looks in few places, caches hold memory back, and so does
//! the heap from its source. So before a request fails, one function undoes each of those in turn: it has
//! pages reclaimed, *flushes* the caches, searches every gap, *trims* the heap, and calls the grow hook.
//!
//! One lock guards all but the magazines. Long work is cut into steps that each take it anew, so that
//! a request does not mask interrupts for longer as the heap grows. Only compaction visits all tables at once.
//!
//! # Kinds of source
//!
//! | source | arenas | free pages go back |
//! | --- | --- | --- |
//! | none | the caller's regions | never |
//! | takes back only whole arenas, as `mmap` does | reserved, and committed a chunk at a time | by a purge |
//! | takes back parts | taken whole | as holes, which the arena may regain |
//! | a page allocator | likewise | likewise, and it has a slow path of its own |
//!
//! One request at a time is on a page allocator's slow path. That one holds its *reclaim lock*.
//!
//! # The files, in reading order
//!
//! Each uses only those before it. For the buddy allocator alone, `policy/buddy.rs` is enough.
//!
//! ```text
//!   address.rs errors.rs source.rs   words that all share, and where memory comes from
//!   directory/                       an arena's record and table, and the way from an address to them
//!   policy/                          the free lists, the trait, Buddy and BestFit
//!   arenas/                          marking what the policy places; holes, regions and walks
//!   supply.rs moving.rs              arenas from the source, pages back to it, and tables out of the way
//!   address_map.rs                   the record of the blocks that have pages of their own
//!   classes.rs depot.rs              what is cached, and what overflows the caches
//!   checked.rs                       red zones and a quarantine, if that feature is on
//!   store.rs                         the lock, and long work in short steps
//!   mappings.rs                      making, resizing and freeing direct mappings
//!   backend.rs                       refills, spills and flushes
//!   attempts.rs checker.rs           the ways to serve a request, and checked mode's part in it
//!   report.rs drawing.rs tracer.rs   figures, pictures and events
//!   manager.rs                       the public type
//!   slow_path.rs                     the order of the attempts
//!   front.rs                         the calls that allocate and free
//! ```
//!
//! Locks are taken in this order: the reclaim lock, trace, arenas, and then the source's own.

mod address;
mod address_map;
mod arenas;
mod attempts;
mod backend;
#[cfg(feature = "checked")]
mod checked;
#[cfg(feature = "checked")]
mod checker;
mod classes;
mod depot;
mod directory;
mod drawing;
mod errors;
mod front;
mod manager;
mod mappings;
mod moving;
pub mod policy;
mod report;
mod slow_path;
mod source;
mod store;
mod supply;
mod tracer;

pub use errors::{GrowError, NotAllocated};
pub use manager::{BuddyAllocatorManager, Frozen, Heap};
pub(crate) use moving::Mover;
pub use report::{ArenaStats, ClassStats, HeapStats};
pub(crate) use source::{Attempt, Pages, Shortage};
pub use source::{NoSource, Source};
