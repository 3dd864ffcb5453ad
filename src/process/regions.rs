//! Which pages a process may use, and how.

#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::ops::Range;

use super::frames::OutOfMemory;

/// Linux's default for `vm.max_map_count`.
const MAX_REGIONS: usize = 65_530;
/// The most that one system call adds.
const SLACK: usize = 4;

bitflags::bitflags! {
    /// The values are Linux's.
    #[derive(Clone, Copy, PartialEq)]
    pub struct Protection: u64 {
        const READ = 1;
        const WRITE = 2;
        const EXECUTE = 4;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Kind {
    pub protection: Protection,
    /// Whether a child sees the same bytes for good, and not a copy.
    pub is_shared: bool,
}

impl Kind {
    pub const DATA: Self =
        Self { protection: Protection::READ.union(Protection::WRITE), is_shared: false };

    /// On x86, whatever can be written or executed can be read.
    pub fn allows(self, access: Protection) -> bool {
        self.protection.contains(access)
            || access == Protection::READ && !self.protection.is_empty()
    }
}

#[derive(Clone)]
pub struct Region {
    pub pages: Range<u64>,
    pub kind: Kind,
}

/// In address order. Neighbours of one kind are joined.
#[derive(Default)]
pub struct Regions(Vec<Region>);

impl Regions {
    pub fn try_clone(&self) -> Result<Self, OutOfMemory> {
        let mut copy = Vec::new();
        copy.try_reserve_exact(self.0.len()).map_err(|_| OutOfMemory)?;
        copy.extend_from_slice(&self.0);
        Ok(Self(copy))
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Region>()
    }

    pub fn all(&self) -> &[Region] {
        &self.0
    }

    /// The first region that has any of `pages`.
    pub fn first_in(&self, pages: &Range<u64>) -> Option<&Region> {
        let first = self.0.partition_point(|region| region.pages.end <= pages.start);
        self.0.get(first).filter(|region| region.pages.start < pages.end)
    }

    pub fn at(&self, address: u64) -> Option<&Region> {
        self.first_in(&(address..address.saturating_add(1)))
    }

    /// Whether every one of `addresses` is in a region for which `test` holds.
    pub fn covers(&self, mut addresses: Range<u64>, test: impl Fn(Kind) -> bool) -> bool {
        while !addresses.is_empty() {
            match self.at(addresses.start) {
                Some(region) if test(region.kind) => addresses.start = region.pages.end,
                _ => return false,
            }
        }
        true
    }

    /// The highest place for `bytes` within `bounds`.
    pub fn find_gap(&self, bytes: u64, bounds: Range<u64>) -> Option<u64> {
        let mut end = bounds.end;
        for region in self.0.iter().rev() {
            if end.saturating_sub(region.pages.end) >= bytes {
                break;
            }
            end = end.min(region.pages.start);
        }
        end.checked_sub(bytes).filter(|&start| start >= bounds.start)
    }

    /// Must come before a system call's changes, which then cannot fail. At the limit, only a call that
    /// adds no region gets room.
    pub fn make_room(&mut self, may_add: bool) -> Result<(), OutOfMemory> {
        if may_add && self.0.len() >= MAX_REGIONS {
            return Err(OutOfMemory);
        }
        self.0.try_reserve(if may_add { SLACK } else { 0 }).map_err(|_| OutOfMemory)
    }

    /// Whether a region goes on at both ends of `pages`.
    pub fn surrounds(&self, pages: &Range<u64>) -> bool {
        self.first_in(pages)
            .is_some_and(|it| it.pages.start < pages.start && pages.end < it.pages.end)
    }

    pub fn remove(&mut self, pages: &Range<u64>) {
        let mut first = self.0.partition_point(|region| region.pages.end <= pages.start);
        if self.surrounds(pages) {
            self.0.insert(first, self.0[first].clone());
        }
        if let Some(region) =
            self.0.get_mut(first).filter(|region| region.pages.start < pages.start)
        {
            region.pages.end = pages.start;
            first += 1;
        }
        let inside = self.0[first..].partition_point(|region| region.pages.end <= pages.end);
        self.0.drain(first..first + inside);
        if let Some(region) = self.0.get_mut(first) {
            region.pages.start = region.pages.start.max(pages.end);
        }
    }

    /// In place of whatever was there.
    pub fn set(&mut self, pages: Range<u64>, kind: Kind) {
        self.remove(&pages);
        let index = self.0.partition_point(|region| region.pages.end <= pages.start);
        self.0.insert(index, Region { pages, kind });
        self.join_to_previous(index + 1);
        self.join_to_previous(index);
    }

    fn join_to_previous(&mut self, index: usize) {
        if let Some([previous, next]) = self.0.get_mut(index.saturating_sub(1)..=index)
            && (previous.pages.end, previous.kind) == (next.pages.start, next.kind)
        {
            previous.pages.end = next.pages.end;
            self.0.remove(index);
        }
    }
}
