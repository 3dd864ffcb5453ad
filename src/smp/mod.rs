//! The CPUs together: starting them, giving them jobs, and their timers.

pub mod jobs;
pub mod start;
pub mod timer;
