//! The library's default, in `crates/mm/src/heap/policy/buddy.rs`.

pub use cleave_mm::policy::Buddy;

pub const POLICY: Buddy = Buddy;
