//! What a heap knows of the memory that its source has left. The caches' budget follows from that.

#![forbid(unsafe_code)]

use super::{PAGE_BYTES, SlowPath, Source};

/// A page allocator with this much free has not run out, whatever it has refused.
const PLENTY_FRAMES: usize = 256;
/// Likewise for a roomy heap's source.
const PLENTY_BYTES: usize = 4 << 20;

pub(super) struct Outlook {
    /// The page allocator's free high frames at the last look.
    high_frames: u32,
    /// Its nodes, or 0 for any other source.
    nodes: u8,
    calls: u8,
    /// Whether the source had nothing when it was last asked.
    pub(super) is_starved: bool,
    /// Whether a lane could not grow, though the others may still have room.
    pub(super) is_pinched: bool,
}

impl Outlook {
    pub(super) const fn new() -> Self {
        Self { high_frames: 0, nodes: 0, calls: 0, is_starved: false, is_pinched: false }
    }

    /// Only a page allocator can be looked into.
    pub(super) fn look(&mut self, slow_path: Option<&dyn SlowPath>) {
        let Some(slow_path) = slow_path else { return };
        let spare = slow_path.spare();
        self.high_frames = u32::try_from(spare.high_frames).unwrap_or(u32::MAX);
        self.nodes = spare.nodes;
        self.is_starved &= spare.frames < PLENTY_FRAMES;
    }

    /// Finds out whether a shortage has passed, since a heap that no longer grows would never learn that.
    pub(super) fn ask(&mut self, source: &impl Source) {
        if (self.is_starved || self.is_pinched) && source.could_supply(PLENTY_BYTES) {
            (self.is_starved, self.is_pinched) = (false, false);
        }
    }

    /// A look reads counters that other CPUs write, so of the calls that need none, one in 256 takes one.
    #[inline]
    pub(super) fn is_due(&mut self) -> bool {
        self.calls = self.calls.wrapping_add(1);
        self.calls == 0
    }

    pub(super) fn is_attached(&self) -> bool {
        self.nodes != 0
    }

    pub(super) fn nodes(&self) -> usize {
        usize::from(self.nodes)
    }

    pub(super) fn high_bytes(&self) -> usize {
        (self.high_frames as usize).saturating_mul(PAGE_BYTES)
    }
}
