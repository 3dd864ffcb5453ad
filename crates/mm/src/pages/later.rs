//! RAM that becomes free after set-up: what was reserved, and what the first map never named.
//!
//! The pools' tables cover reserved frames, and count them as in use. So releasing one is a free. New RAM
//! brings tables of its own.

#![allow(unsafe_code)]

use core::ops::Range;

use super::ram::{ensure_in_reach, refuse, touched};
use super::{PageAllocator, PageError};
use crate::bookkeeping::Carver;
use crate::boot::clip;
use crate::frame::overlap;
use crate::{FRAME_BYTES, Frame, NodeId, PhysAddr, Platform};

impl<'a, P: Platform> PageAllocator<'a, P> {
    /// Makes RAM free that was [reserved](crate::MemoryMap::reserve) in the memory map, such as an initrd
    /// that has been unpacked. Returns how many frames that is. A frame that lies only partly in the
    /// range stays reserved, since the rest of it may hold something else.
    ///
    /// ```
    /// # use cleave_mm::{PageError, PhysAddr};
    /// # let (pages, _) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/pages.rs"));
    /// # let (initrd, initrd_bytes) = (PhysAddr(1 << 20), 40_000);
    /// // SAFETY: nothing reads the initrd any more.
    /// assert_eq!(unsafe { pages.release_reserved(initrd, initrd_bytes) }, Ok(9));
    /// assert_eq!(unsafe { pages.release_reserved(initrd, 4096) }, Err(PageError::NotReserved(initrd)));
    /// ```
    ///
    /// # Errors
    ///
    /// | error | if |
    /// | --- | --- |
    /// | `NotRam`, `NotReserved` | any of the range is not reserved RAM |
    /// | `ZeroSize`, `NotAligned` | it holds no whole frame |
    /// | `ReservedForGood` | it has frame 0, or this allocator's bookkeeping. Also for any range, if there was no room for reserved RAM's bookkeeping at the start, or under 1/256 of all RAM was available |
    /// | `TooManyRuns` | unreserved RAM would be in over 256 separate runs |
    ///
    /// # Safety
    ///
    /// If the frames are reserved, nothing uses them any more, and they are mapped as this allocator, and
    /// every heap and mapping on it, was promised of its other frames.
    pub unsafe fn release_reserved(
        &self,
        address: PhysAddr,
        bytes: usize,
    ) -> Result<usize, PageError> {
        let (frames, touched) = (whole_frames(address, bytes)?, touched(address, bytes));
        let mut ram = self.ram.lock();
        ram.ensure_usable(&touched)?;
        refuse(ram.managed.first_in(&touched).map(|run| run.start), PageError::NotReserved)?;
        if frames.is_empty() {
            return Err(PageError::NotAligned);
        }
        let mut covered = frames.start..frames.start;
        for (_, share) in self.zones.extents().touching(frames.clone()) {
            covered.end = if share.start == covered.end { share.end } else { covered.end };
        }
        for for_good in [0..1, ram.tables.clone(), covered.end..frames.end] {
            refuse(overlap(&for_good, &frames).next(), PageError::ReservedForGood)?;
        }
        ram.managed.insert(frames.clone()).map_err(|_| PageError::TooManyRuns)?;
        ram.reserved_frames -= frames.len();
        Ok(self.zones.add(frames))
    }

    /// Adds RAM of `node` that the memory map never named, such as what has been hot-plugged, at any time and on any
    /// CPU. Returns how many frames have become free.
    ///
    /// Its tables take its last frames: one, and one more for each 30 MiB or so. Those are reserved for good, so no request spans two ranges
    /// that were added. A frame
    /// that lies only partly in the range is left out.
    ///
    /// ```
    /// use cleave_mm::{MemoryArea, MemoryMap, NodeId, PageAllocator, PhysAddr, Portable, Request, Topology};
    /// # let ram = std::alloc::Layout::from_size_align(8 << 20, 2 << 20)?;
    /// # let physical_offset = unsafe { std::alloc::alloc(ram) }.expose_provenance();
    ///
    /// let mut map = MemoryMap::new([MemoryArea { start: 0, bytes: 1 << 20, usable: true }])?;
    /// // SAFETY: nothing uses the first 8 MiB, and they are mapped at this offset.
    /// unsafe {
    ///     let pages = PageAllocator::<Portable>::in_place(&mut map, &Topology::ONE_NODE, 1, physical_offset)?;
    ///     assert_eq!(pages.add_memory(PhysAddr(2 << 20), 6 << 20, NodeId::FIRST), Ok(1535));
    ///     assert!(pages.allocate(Request::bytes(2 << 20)).is_ok());
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// | error | if |
    /// | --- | --- |
    /// | `NotMapped` | the allocator was not made [in place](Self::in_place) |
    /// | `NoSuchNode` | its topology has no such node |
    /// | `AlreadyRam` | any of the frames is known, even as reserved |
    /// | `ZeroSize`, `TooSmall` | no frame would be left beside the tables |
    /// | `NotRam` | it starts above 4 GiB on a 32-bit target |
    /// | `TooManyRuns` | RAM, or what is not reserved of it, would be in over 256 separate runs |
    ///
    /// # Safety
    ///
    /// The range is RAM that nothing else uses from now on. It is mapped as this allocator, and every heap and
    /// mapping on it, was promised of its other frames.
    pub unsafe fn add_memory(
        &self,
        address: PhysAddr,
        bytes: usize,
        node: NodeId,
    ) -> Result<usize, PageError> {
        let (frames, physical_offset) = (whole_frames(address, bytes)?, self.physical_offset?);
        self.zones.fallbacks(node).ok_or(PageError::NoSuchNode)?;
        let mut ram = self.ram.lock();
        refuse(ram.usable.first_in(&frames).map(|run| run.start), PageError::AlreadyRam)?;
        let extend = |run: &Range<usize>, carver: &mut Carver<'a>| {
            let from = |frame: usize| Some((overlap(run, &(frame..run.end)), node, true));
            self.zones.extend(&|frame| from(frame).filter(|next| !next.0.is_empty()), carver);
        };
        let table_bytes = Carver::measure(|carver| extend(&frames, carver));
        let rest =
            frames.start.max(1)..frames.end.saturating_sub(table_bytes.div_ceil(FRAME_BYTES));
        if rest.is_empty() {
            return Err(PageError::TooSmall);
        }
        ram.managed.insert(rest.clone()).map_err(|_| PageError::TooManyRuns)?;
        if ram.usable.insert(frames.clone()).is_err() {
            ram.managed.remove(rest).expect("that only undoes the insertion");
            return Err(PageError::TooManyRuns);
        }
        ram.reserved_frames += frames.len() - rest.len();
        ram.bookkeeping_bytes += table_bytes;
        let start = Frame(rest.end).memory(physical_offset).cast();
        // SAFETY: the caller has given us these frames for good, and vouches for the mapping.
        let tables = unsafe { core::slice::from_raw_parts_mut(start, table_bytes) };
        extend(&rest, &mut Carver::new(tables));
        // No cache may go on taking these addresses for its own node's.
        self.flush();
        Ok(self.zones.add(rest))
    }
}

/// The frames that lie wholly in the range. There may be none.
fn whole_frames(address: PhysAddr, bytes: usize) -> Result<Range<usize>, PageError> {
    if bytes == 0 {
        return Err(PageError::ZeroSize);
    }
    ensure_in_reach(address)?;
    let addresses = clip(address.0..address.0.saturating_add(bytes as u64));
    let first = addresses.start.div_ceil(FRAME_BYTES as u64) as usize;
    Ok(first..Frame::containing(PhysAddr(addresses.end)).0)
}
