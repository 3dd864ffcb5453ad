//! The report commands of `cleave`.
//!
//! This is no public API. The library exists for the command, its tests, its fuzz targets and
//! the lab, and any release may change it.

#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod map;
pub mod text;
pub mod trace;
pub mod web;
