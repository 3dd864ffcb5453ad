//! The live heap blocks, and the events that do not fit them.
//!
//! Live blocks never overlap: the older of two makes way.

use std::collections::HashMap;

use super::blocks::{Block, Blocks, Moment};
use super::faults::{Fault, Faults, Kind};
use super::totals::{Tally, slot};

/// At least this many of the latest frees are remembered, to name the first half of a double free.
const REMEMBERED_FREES: usize = 1 << 14;

/// What a free, or the first half of a resize, turned out to be.
#[derive(Clone, Copy)]
pub enum Release {
    Of(Block),
    OfOlderBlock,
    Unmatched { addr: u64 },
}

/// In requested bytes.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub made: Tally,
    pub live_blocks: u64,
    pub live_bytes: u64,
    pub peak_bytes: u64,
    pub peak_line: u64,
}

impl Usage {
    fn add(&mut self, block: &Block) {
        self.made.add(block.size);
        self.live_blocks += 1;
        self.live_bytes += block.size;
        if self.live_bytes > self.peak_bytes {
            (self.peak_bytes, self.peak_line) = (self.live_bytes, block.born.line);
        }
    }

    fn remove(&mut self, block: &Block) {
        self.live_blocks -= 1;
        self.live_bytes -= block.size;
    }
}

#[derive(Default)]
pub struct Ledger {
    pub all: Usage,
    /// Indexed by site.
    pub by_site: Vec<Usage>,
    pub faults: Faults,
    pub older_frees: u64,
    /// Blocks whose place was taken, or that ended while tracing was off. The caller empties this.
    pub vanished: Vec<Block>,
    pub freed_in_pauses: u64,
    /// Of the live blocks.
    pub granted_bytes: u64,
    live: Blocks,
    /// An upper bound on the granted bytes of blocks from before the last `begin`.
    older_bytes: u64,
    /// The last step before tracing was last switched on.
    pause_step: u64,
    /// The last step before events last went missing.
    gap_step: Option<u64>,
    /// The latest frees by address, and those before them.
    frees: [HashMap<u64, Moment>; 2],
}

impl Ledger {
    pub fn live(&self) -> impl Iterator<Item = &Block> {
        self.live.iter()
    }

    /// Live blocks that may have been freed while tracing was off.
    pub fn live_across_pause(&self) -> u64 {
        self.live().filter(|block| self.predates_pause(block.born)).count() as u64
    }

    /// Tracing starts after `step`, with `live_bytes` granted, if that is known.
    pub fn resume(&mut self, step: u64, live_bytes: Option<u64>) {
        self.pause_step = step;
        self.older_bytes = live_bytes.unwrap_or(u64::MAX);
        while self.older_bytes == 0
            && let Some(block) = self.live.overlapping(0, u64::MAX)
        {
            self.evict(block);
        }
    }

    pub fn miss_events(&mut self, after_step: u64) {
        self.gap_step = Some(after_step);
    }

    pub fn insert(&mut self, block: Block) {
        while let Some(other) = self.live.overlapping(block.granted.addr, block.granted.end()) {
            if !self.predates_pause(other.born) {
                self.flag(
                    Kind::Overlap(other.granted),
                    block.granted.addr,
                    block.born,
                    Some(other.born),
                );
            }
            self.evict(other);
        }
        self.all.add(&block);
        slot(&mut self.by_site, block.born.site.0).add(&block);
        self.granted_bytes += block.granted.bytes;
        self.live.insert(block);
    }

    pub fn release(&mut self, addr: u64, bytes: u64, now: Moment) -> Release {
        let release = match self.remove(addr) {
            Some(block) => Release::Of(block),
            None => self.release_unknown(addr, bytes, now),
        };
        if !matches!(release, Release::Unmatched { .. }) {
            if self.frees[0].len() == REMEMBERED_FREES {
                self.frees.swap(0, 1);
                self.frees[0].clear();
            }
            self.frees[0].insert(addr, now);
        }
        release
    }

    fn release_unknown(&mut self, addr: u64, bytes: u64, now: Moment) -> Release {
        let mut around = self.live.overlapping(addr, addr.saturating_add(1));
        if let Some(stale) = around.take_if(|block| self.predates_pause(block.born)) {
            self.evict(stale);
        }
        let earlier_free = self.frees.iter().find_map(|frees| frees.get(&addr)).copied();
        if let Some(block) = around {
            self.flag(Kind::InteriorFree(block.granted), addr, now, Some(block.born));
        } else if let Some(free) = earlier_free.filter(|&free| !self.predates_pause(free)) {
            self.flag(Kind::DoubleFree, addr, now, Some(free));
        } else if let Some(rest) = self.older_bytes.checked_sub(bytes.max(1)) {
            self.older_bytes = rest;
            self.older_frees += 1;
            return Release::OfOlderBlock;
        } else {
            self.flag(Kind::UnmatchedFree, addr, now, None);
        }
        Release::Unmatched { addr }
    }

    fn predates_pause(&self, moment: Moment) -> bool {
        moment.step <= self.pause_step
    }

    fn remove(&mut self, addr: u64) -> Option<Block> {
        let block = self.live.remove(addr)?;
        self.granted_bytes -= block.granted.bytes;
        self.all.remove(&block);
        self.by_site[block.born.site.0].remove(&block);
        Some(block)
    }

    fn evict(&mut self, block: Block) {
        self.freed_in_pauses += u64::from(self.predates_pause(block.born));
        self.remove(block.granted.addr);
        self.vanished.push(block);
    }

    fn flag(&mut self, kind: Kind, addr: u64, at: Moment, earlier: Option<Moment>) {
        let since = earlier.map_or(0, |earlier| earlier.step);
        let follows_gap = self.gap_step.is_some_and(|gap| gap >= since);
        self.faults.add(Fault { kind, addr, at, earlier, follows_gap });
    }
}
