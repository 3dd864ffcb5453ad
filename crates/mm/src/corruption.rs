//! What the `check` methods report.

use core::fmt;

/// An invariant that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corruption {
    invariant: &'static str,
    near_address: usize,
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "broken invariant near {:#x}: {}", self.near_address, self.invariant)
    }
}

impl core::error::Error for Corruption {}

impl Corruption {
    /// Turns the buddy core's index into an address.
    pub(crate) fn in_units_of(self, unit_bytes: usize) -> Self {
        Self { near_address: self.near_address * unit_bytes, ..self }
    }
}

pub(crate) fn ensure(
    holds: bool,
    invariant: &'static str,
    near_address: usize,
) -> Result<(), Corruption> {
    if holds { Ok(()) } else { Err(Corruption { invariant, near_address }) }
}
