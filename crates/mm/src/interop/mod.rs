//! Other crates' traits and types, each behind the feature of that crate's name.

#[cfg(feature = "allocator-api2")]
mod allocator_api2;
#[cfg(feature = "multiboot2")]
mod multiboot2;
#[cfg(feature = "x86_64")]
mod x86_64;
