//! Per-CPU magazines, for heap blocks and for frames alike.
//!
//! A *magazine* is a stack of free items of one class, and a CPU's *cache* has one for each class. The
//! owner pushes and pops with no lock. When a magazine is empty or full, the owner takes a lock, the
//! heap's or for frames the cache's own, and copies a batch. Anyone who holds that lock may steal all of a cache, without the owner's help.
//!
//! Bonwick's magazines are swapped whole. These stay in place, as tcmalloc's per-CPU stacks do, since a
//! small heap has no memory for spare ones. Batches go to a *depot*, where any CPU's refill finds them unmerged. The heap chains its blocks through
//! their own memory. A frame may not be mapped, so for frames that is the bitmap of a pool.
//!
//! ```text
//!   quota.rs      the rule that gives each magazine its depth
//!   magazine.rs   one stack
//!   slot.rs       a CPU's way into its cache, and the handshake with a thief
//!   per_cpu.rs    which slot is the caller's
//!   pause.rs      keeping caches empty for a while
//! ```

mod magazine;
mod pause;
mod per_cpu;
mod quota;
mod slot;

pub(crate) use magazine::{Cache, Classes, IS_MODEL};
pub use pause::Pause;
pub(crate) use pause::Pauses;
pub(crate) use per_cpu::{PerCpu, SHARED_CACHES};
pub(crate) use quota::{Pressure, depth};
pub(crate) use slot::{Entered, Slot, Theft};
