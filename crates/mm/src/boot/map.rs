//! From firmware ranges and reservations to sorted, whole, usable frames.

use core::fmt;
use core::ops::Range;

use super::range_set::RangeSet;
use crate::frame::frames_touching;
use crate::{FRAME_BYTES, FrameRange};

/// Where the map ends on a 32-bit target.
const LIMIT_32: u64 = (1 << 32) - FRAME_BYTES as u64;

/// One entry of the firmware's map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryArea {
    /// Its first physical address.
    pub start: u64,
    /// Its length, which may be 0.
    pub bytes: u64,
    /// Whether it is RAM for the kernel to use. Any unknown type is not.
    pub usable: bool,
}

/// Usable frames that were set aside, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reservation {
    /// The name given to [`MemoryMap::reserve`].
    pub reason: &'static str,
    /// The frames that it spans.
    pub range: FrameRange,
    /// How many of those were usable and not yet reserved.
    pub usable_frames: usize,
}

/// Why a map or a reservation was refused. The map is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MapError {
    /// Memory falls into more than [`MemoryMap::MAX_RUNS`] separate runs.
    TooManyRuns,
    /// There are more than [`MemoryMap::MAX_RESERVATIONS`] separate reservations.
    TooManyReservations,
    /// No run of unreserved frames is long enough.
    NoRoom {
        /// The size that was asked for.
        bytes: usize,
    },
}

impl fmt::Display for MapError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyRuns => {
                write!(f, "usable memory is in more than {} separate runs", MemoryMap::MAX_RUNS)
            }
            Self::TooManyReservations => {
                write!(f, "more than {} separate reservations", MemoryMap::MAX_RESERVATIONS)
            }
            Self::NoRoom { bytes } => write!(f, "no run of {bytes} bytes is free"),
        }
    }
}

impl core::error::Error for MapError {}

/// The machine's usable frames, and which of them are reserved.
///
/// ```
/// use cleave_mm::{MemoryArea, MemoryMap};
///
/// let mut map = MemoryMap::new([
///     MemoryArea { start: 0x10_0800, bytes: 0xf_fc00, usable: true },
///     MemoryArea { start: 0x18_0000, bytes: 1, usable: false },
/// ])?;
/// assert_eq!(map.usable_frames(), 254);
/// map.reserve(0x10_0000..0x10_4000, "kernel")?;
/// assert_eq!(map.reserved_frames(), 3);
/// # Ok::<(), cleave_mm::MapError>(())
/// ```
///
/// # On 32-bit targets
///
/// The map ends at `0xffff_f000`, one frame short of 4 GiB, so that every address and size in it fits
/// a `usize`. Areas and reservations may lie anywhere, but their parts from there on are left out:
/// RAM there is not usable, is not counted, and is never handed out.
#[derive(Clone)]
pub struct MemoryMap {
    usable: RangeSet,
    available: RangeSet,
    reservations: [Option<Reservation>; Self::MAX_RESERVATIONS],
}

impl MemoryMap {
    /// The most runs of usable frames, after adjacent entries have been joined.
    pub const MAX_RUNS: usize = 256;
    /// The most reservations, after adjacent ones with the same reason have been joined.
    pub const MAX_RESERVATIONS: usize = 64;

    /// Reads areas in any order, overlap or alignment. A frame is usable if usable areas cover all of
    /// it and no other area touches it. Frame 0 is reserved, since its address looks like null.
    pub fn new(
        areas: impl IntoIterator<Item = MemoryArea, IntoIter: Clone>,
    ) -> Result<Self, MapError> {
        let areas = areas.into_iter();
        let bytes_of = |area: MemoryArea| clip(area.start..area.start.saturating_add(area.bytes));
        let mut map = Self {
            usable: RangeSet::EMPTY,
            available: RangeSet::EMPTY,
            reservations: [None; Self::MAX_RESERVATIONS],
        };
        // Join bytes before rounding, since one frame may span two entries.
        let usable_bytes = &mut map.available;
        for bytes in areas.clone().filter(|area| area.usable).map(bytes_of) {
            usable_bytes.insert(bytes.start as usize..bytes.end as usize)?;
        }
        for bytes in usable_bytes.ranges() {
            map.usable.insert(bytes.start.div_ceil(FRAME_BYTES)..bytes.end / FRAME_BYTES)?;
        }
        for bytes in areas.filter(|area| !area.usable).map(bytes_of) {
            map.usable.remove(frames_touching(bytes))?;
        }
        map.available.clone_from(&map.usable);
        map.reserve(0..1, "frame 0")?;
        Ok(map)
    }

    /// Keeps every frame that `addresses` touches from all allocators. What is not usable, or is
    /// reserved already, is passed over.
    pub fn reserve(&mut self, addresses: Range<u64>, reason: &'static str) -> Result<(), MapError> {
        self.reserve_frames(frames_touching(clip(addresses)), reason)
    }

    pub(super) fn reserve_frames(
        &mut self,
        frames: Range<usize>,
        reason: &'static str,
    ) -> Result<(), MapError> {
        let shared = |run| crate::frame::overlap(run, &frames).len();
        let usable_frames: usize = self.available.ranges().iter().map(shared).sum();
        if usable_frames == 0 {
            return Ok(());
        }
        let joins = |old: Reservation| {
            old.reason == reason
                && old.range.start <= frames.end
                && frames.start <= old.range.numbers().end
        };
        let slot = self.reservations.iter_mut().find(|slot| slot.is_none_or(joins));
        let slot = slot.ok_or(MapError::TooManyReservations)?;
        self.available.remove(frames.clone())?;
        let range = FrameRange::from_numbers(frames.clone());
        let entry = slot.get_or_insert(Reservation { reason, range, usable_frames: 0 });
        let old = entry.range.numbers();
        entry.range =
            FrameRange::from_numbers(old.start.min(frames.start)..old.end.max(frames.end));
        entry.usable_frames += usable_frames;
        Ok(())
    }

    /// The runs of usable frames, reserved ones included, in address order.
    pub fn usable(&self) -> impl Iterator<Item = FrameRange> + Clone {
        self.usable.ranges().iter().cloned().map(FrameRange::from_numbers)
    }

    /// The runs of usable frames that are not reserved, in address order.
    pub fn available(&self) -> impl Iterator<Item = FrameRange> + Clone {
        self.available.ranges().iter().cloned().map(FrameRange::from_numbers)
    }

    /// The reservations, oldest first. Their `usable_frames` add up to
    /// [`reserved_frames`](Self::reserved_frames).
    pub fn reservations(&self) -> impl Iterator<Item = Reservation> {
        self.reservations.iter().flatten().copied()
    }

    /// The whole frames that the firmware calls usable.
    pub fn usable_frames(&self) -> usize {
        self.usable.count()
    }

    /// How many usable frames are reserved.
    pub fn reserved_frames(&self) -> usize {
        self.usable.count() - self.available.count()
    }
}

/// The part of `bytes` that a map can hold. Both its ends fit a `usize`.
fn clip(bytes: Range<u64>) -> Range<u64> {
    if usize::BITS == 64 {
        return bytes;
    }
    bytes.start.min(LIMIT_32)..bytes.end.min(LIMIT_32)
}
