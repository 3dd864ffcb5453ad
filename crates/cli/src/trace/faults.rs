//! Events that contradict the events before them.

use super::blocks::Moment;
use super::event::Span;
use super::sites::Sites;
use crate::text::format::{count, counted};

const MAX_LISTED: usize = 20;

pub enum Kind {
    /// A new block lies on this live one.
    Overlap(Span),
    InteriorFree(Span),
    DoubleFree,
    UnmatchedFree,
}

pub struct Fault {
    pub kind: Kind,
    pub addr: u64,
    pub at: Moment,
    /// The event that it contradicts.
    pub earlier: Option<Moment>,
    /// Events are missing in between, and might make it right.
    pub follows_gap: bool,
}

#[derive(Default)]
pub struct Faults {
    pub overlaps: u64,
    pub unmatched_frees: u64,
    listed: Vec<Fault>,
}

impl Faults {
    pub fn add(&mut self, fault: Fault) {
        match fault.kind {
            Kind::Overlap(_) => self.overlaps += 1,
            _ => self.unmatched_frees += 1,
        }
        if self.listed.len() < MAX_LISTED {
            self.listed.push(fault);
        }
    }

    /// `None` if all is well.
    pub fn headline(&self) -> Option<String> {
        let overlaps = counted(self.overlaps, "overlapping block");
        let frees = counted(self.unmatched_frees, "unmatched free");
        let is_complete = self.overlaps + self.unmatched_frees == self.listed.len() as u64;
        let rest = if is_complete { String::new() } else { format!("; the first {MAX_LISTED}") };
        (!self.listed.is_empty()).then(|| format!("{overlaps}, {frees}{rest}"))
    }

    /// A few lines for each of the first faults.
    pub fn describe(&self, sites: &Sites) -> Vec<String> {
        self.listed.iter().map(|fault| fault.describe(sites)).collect()
    }
}

impl Fault {
    fn describe(&self, sites: &Sites) -> String {
        let block = |span: Span| {
            format!("the live block of {} bytes at {:#x}", count(span.bytes), span.addr)
        };
        let addr = self.addr;
        let (what, earlier_action) = match self.kind {
            Kind::Overlap(other) => {
                (format!("the new block at {addr:#x} overlaps {}", block(other)), "allocated")
            }
            Kind::InteriorFree(around) => {
                (format!("free of {addr:#x}, inside {}", block(around)), "allocated")
            }
            Kind::DoubleFree => (format!("double free of {addr:#x}"), "first freed"),
            Kind::UnmatchedFree => (format!("free of {addr:#x}, which is not allocated"), ""),
        };
        let mut text = format!("line {}: {what}\n  by {}", self.at.line, sites[self.at.site]);
        if let Some(earlier) = self.earlier {
            text += &format!(
                "\n  {earlier_action} on line {} by {}",
                earlier.line, sites[earlier.site]
            );
        }
        if self.follows_gap {
            text += "\n  events are missing before it, which may be the whole cause";
        }
        text
    }
}
