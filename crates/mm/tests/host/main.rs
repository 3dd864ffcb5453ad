//! The library through its public interface, on a simulated machine.

#[cfg(feature = "checked")]
mod checked;
mod compaction;
mod concurrency;
mod heap;
#[cfg(all(feature = "x86_64", feature = "allocator-api2"))]
mod interop;
mod mappings;
mod memory_map;
mod models;
mod numa;
mod pages;
mod support;
mod tracing;
