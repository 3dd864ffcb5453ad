//! From a boot loader's list of areas to a map whose reservations can be released one by one.
//!
//! A list may be unsorted, overlap itself, and be far longer than the map's tables, and there is no
//! room to sort it. So we sweep upwards through memory, and read the whole list at each boundary.

use core::ops::Range;

use super::map::clip;
use crate::frame::{frames_touching, overlap};
use crate::{FRAME_BYTES, MapError, MemoryMap};

/// The reservations that a list may take. The other 16 are the user's.
const MAX_PIECES: usize = MemoryMap::MAX_RESERVATIONS - 16;

/// With this many runs of usable frames, every reservation still has room to split one.
const ROOMY_RUNS: usize = MemoryMap::MAX_RUNS - MemoryMap::MAX_RESERVATIONS;

/// What a list says of some memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Free,
    /// In use until the kernel releases it, under this reason.
    Reclaimable(&'static str),
    /// In use for good, under this reason.
    Kept(&'static str),
    Unusable,
}

impl Role {
    /// Memory with two reclaimable reasons. Releasing it for either would take it from the other.
    const SHARED: Self = Self::Kept("shared");

    /// The role of memory that two entries describe: the more careful one.
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Unusable, _) | (_, Self::Unusable) => Self::Unusable,
            (Self::Free, role) | (role, Self::Free) => role,
            (Self::Kept(_), _) if self != Self::SHARED => self,
            (_, Self::Kept(_)) => other,
            _ if self == other => self,
            _ => Self::SHARED,
        }
    }
}

/// One line of a list.
pub(crate) struct Entry {
    pub(crate) bytes: Range<u64>,
    pub(crate) role: Role,
    /// Whether it vouches that there is RAM here. If not, it only claims what other entries list.
    pub(crate) is_ram: bool,
}

impl Entry {
    /// An area of a firmware's map. One that runs off the end of the address space has a damaged
    /// length: it adds no RAM, and unless it is free, nothing above its start can be trusted.
    pub(crate) fn area(start: u64, bytes: u64, role: Role) -> Self {
        let end = start.saturating_add(bytes);
        let is_ram = end != u64::MAX && role != Role::Unusable;
        let role = if is_ram || role == Role::Free { role } else { Role::Unusable };
        Self { bytes: start..end, role, is_ram }
    }
}

/// A list that can be read any number of times.
pub(crate) trait Listing {
    fn read(&self, visit: &mut dyn FnMut(Entry)) -> Result<(), MapError>;
}

impl<I: Iterator<Item = Entry> + Clone> Listing for I {
    fn read(&self, visit: &mut dyn FnMut(Entry)) -> Result<(), MapError> {
        for entry in self.clone() {
            visit(entry);
        }
        Ok(())
    }
}

impl MemoryMap {
    /// Fills an empty map. Its reservations are in address order, do not overlap, and hold only
    /// usable frames.
    pub(crate) fn load_listing(&mut self, listing: &dyn Listing) -> Result<(), MapError> {
        let free_frames = self.add_runs(listing)?;
        let mut pieces = Pieces::new(free_frames / 2);
        let mut next_frame = 0;
        while let Some(run) = self.usable.first_in(&(next_frame..usize::MAX)) {
            let piece = first_piece(listing, run)?;
            next_frame = piece.frames.end;
            pieces.add(piece, self)?;
        }
        pieces.reserve_in(self)
    }

    /// Adds each run of usable frames, whole and in order, so that only their final count can be too
    /// large. Returns about how many of the frames are free.
    fn add_runs(&mut self, listing: &dyn Listing) -> Result<usize, MapError> {
        const FRAME: u64 = FRAME_BYTES as u64;
        let (mut run_start, mut address, mut free_bytes) = (0u64, 0, 0);
        while address < u64::MAX {
            let (role, end) = role_at(listing, address)?;
            if role == Role::Free {
                free_bytes += end - address;
            } else if role == Role::Unusable {
                let frames = run_start.div_ceil(FRAME) as usize..(address / FRAME) as usize;
                self.usable.insert(frames)?;
                run_start = end;
            }
            address = end;
        }
        Ok((free_bytes / FRAME) as usize)
    }

    /// Makes `frames` unusable. If that splits a run and runs are scarce, a small one goes too.
    fn leave_out(&mut self, frames: Range<usize>, pieces: &[Piece]) -> Result<(), MapError> {
        let splits = |run: &Range<usize>| run.start < frames.start && frames.end < run.end;
        let runs = self.usable.ranges();
        if runs.len() >= ROOMY_RUNS && runs.iter().any(splits) {
            let mut smallest = 0..0;
            for run in runs {
                let is_smaller = smallest.is_empty() || run.len() < smallest.len();
                if is_smaller && !splits(run) && !pieces.iter().any(|piece| piece.touches(run)) {
                    smallest = run.clone();
                }
            }
            self.usable.remove(smallest)?;
        }
        self.usable.remove(frames)
    }
}

/// The role of the byte at `address`, and the next address at which that may change.
fn role_at(listing: &dyn Listing, address: u64) -> Result<(Role, u64), MapError> {
    let (mut role, mut is_ram, mut end) = (Role::Free, false, u64::MAX);
    listing.read(&mut |entry| {
        let bytes = clip(entry.bytes);
        if bytes.contains(&address) {
            role = role.and(entry.role);
            is_ram |= entry.is_ram;
            end = end.min(bytes.end);
        } else if bytes.start > address {
            end = end.min(bytes.start);
        }
    })?;
    Ok((if is_ram { role } else { Role::Unusable }, end))
}

/// The first frames of `run`, up to where their role may change. A claim on any byte of a frame is
/// a claim on all of it.
fn first_piece(listing: &dyn Listing, run: Range<usize>) -> Result<Piece, MapError> {
    if run.start == 0 {
        return Ok(Piece { role: Role::Kept("frame 0"), frames: 0..1 });
    }
    let (mut role, mut end) = (Role::Free, run.end);
    listing.read(&mut |entry| {
        let frames = frames_touching(clip(entry.bytes));
        if frames.contains(&run.start) {
            role = role.and(entry.role);
            end = end.min(frames.end);
        } else if frames.start > run.start {
            end = end.min(frames.start);
        }
    })?;
    Ok(Piece { role, frames: run.start..end })
}

/// Usable frames with one role.
struct Piece {
    role: Role,
    frames: Range<usize>,
}

impl Piece {
    fn touches(&self, frames: &Range<usize>) -> bool {
        !overlap(&self.frames, frames).is_empty()
    }
}

/// The reservations to be, in address order.
struct Pieces {
    /// The last may still grow, so it does not count yet. One more slot holds a piece too many.
    slots: [Piece; MAX_PIECES + 2],
    len: usize,
    /// How many more free frames joins may take in. The kernel needs some before it can release any.
    spare_frames: usize,
}

impl Pieces {
    fn new(spare_frames: usize) -> Self {
        Self {
            slots: [const { Piece { role: Role::Free, frames: 0..0 } }; _],
            len: 0,
            spare_frames,
        }
    }

    fn add(&mut self, piece: Piece, map: &mut MemoryMap) -> Result<(), MapError> {
        if piece.role == Role::Free {
            return Ok(());
        }
        if let Some(last) = self.slots[..self.len].last_mut()
            && last.role == piece.role
            && last.frames.end == piece.frames.start
        {
            last.frames.end = piece.frames.end;
            return Ok(());
        }
        self.slots[self.len] = piece;
        self.len += 1;
        self.shrink(self.len - 1, map)
    }

    /// Gets rid of one of the first `complete` pieces, if they are too many.
    fn shrink(&mut self, complete: usize, map: &mut MemoryMap) -> Result<(), MapError> {
        if complete <= MAX_PIECES {
            return Ok(());
        }
        if let Some((index, gap_frames)) = self.smallest_gap(map) {
            self.spare_frames -= gap_frames;
            self.slots[index].frames.end = self.remove(index + 1).end;
            return Ok(());
        }
        let mut smallest = 0;
        for index in 1..complete {
            if self.slots[index].frames.len() < self.slots[smallest].frames.len() {
                smallest = index;
            }
        }
        let frames = self.remove(smallest);
        map.leave_out(frames, &self.slots[..self.len])
    }

    /// The piece that is cheapest to join to the next, and the free frames between the two. They come
    /// back when the piece is released, so only reclaimable pieces are joined.
    fn smallest_gap(&self, map: &MemoryMap) -> Option<(usize, usize)> {
        let (mut best, mut limit) = (None, self.spare_frames + 1);
        for index in 0..self.len - 1 {
            let (piece, next) = (&self.slots[index], &self.slots[index + 1]);
            let gap = piece.frames.end..next.frames.start;
            if matches!(piece.role, Role::Reclaimable(_))
                && piece.role == next.role
                && gap.len() < limit
                && map.usable.first_in(&gap).as_ref() == Some(&gap)
            {
                (best, limit) = (Some((index, gap.len())), gap.len());
            }
        }
        best
    }

    fn remove(&mut self, index: usize) -> Range<usize> {
        let frames = self.slots[index].frames.clone();
        self.len -= 1;
        for place in index..self.len {
            self.slots.swap(place, place + 1);
        }
        frames
    }

    fn reserve_in(&mut self, map: &mut MemoryMap) -> Result<(), MapError> {
        self.shrink(self.len, map)?;
        for piece in &self.slots[..self.len] {
            if let Role::Reclaimable(reason) | Role::Kept(reason) = piece.role {
                map.reserve_frames(piece.frames.clone(), reason)?;
            }
            if let Role::Reclaimable(_) = piece.role {
                map.call_latest_reclaimable();
            }
        }
        Ok(())
    }
}
