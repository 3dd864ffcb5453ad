//! The C `malloc` family on a [`cleave_mm`] heap.
//!
//! [`export_malloc!`] defines the C symbols for one static heap, and `include/cleave_malloc.h`
//! declares them. The `linux` feature adds what a heap needs to run in a Linux process.

#![no_std]
#![warn(missing_docs)]

mod export;
mod family;
#[cfg(feature = "linux")]
pub mod linux;

#[doc(hidden)]
pub use family::{Family, Stats};

use core::ffi::c_int;
use core::fmt;

/// What the C family needs from its surroundings. Neither call may use the heap.
pub trait Host {
    /// Records why a call failed, with Linux's numbers: 12 for `ENOMEM` and 22 for `EINVAL`.
    fn set_errno(code: c_int);

    /// Ends the program, after it passed a pointer that is not a live block.
    fn abort(message: fmt::Arguments<'_>) -> !;
}
