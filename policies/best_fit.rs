//! The library's other policy, in `crates/mm/src/heap/policy/best_fit.rs`.

pub use cleave_mm::policy::BestFit;

pub const POLICY: BestFit = BestFit;
