//! Per-CPU magazines, for heap blocks and for frames alike.
//!
//! A *magazine* is a stack of free items of one class, and a CPU's *cache* has one for each class. The
//! owner pushes and pops with no lock. When a magazine is empty or full, the owner takes its allocator's
//! lock and moves a batch. Anyone who holds that lock may steal all of a cache, without the owner's help.
//!
//! ```text
//!   magazine.rs   one stack, and the rule that gives its depth
//!   slot.rs       a CPU's way into its cache, and the handshake with a thief
//!   spread.rs     which slot a caller uses if CPUs have no numbers
//!   pause.rs      keeping caches empty for a while
//! ```

mod magazine;
mod pause;
mod slot;
mod spread;

pub(crate) use magazine::{Cache, Classes, IS_MODEL, Spill, depth, quota_bytes};
pub(crate) use pause::{Pause, Pauses};
pub(crate) use slot::{Entered, Slot, Theft};
pub(crate) use spread::{SHARED_CACHES, Spread};
