//! Linux's rules for the calls that change an address space. The work is `space`'s.

use core::ops::Range;

use super::call::{Answer, Errno};
use crate::console;
use crate::machine::layout::{PAGE_BYTES, PROGRAM_MAPPINGS, PROGRAMS};
use crate::process::regions::{Kind, Protection};
use crate::process::space::AddressSpace;

bitflags::bitflags! {
    /// The others, such as `MAP_NORESERVE` and `MAP_POPULATE`, change nothing here.
    #[derive(Clone, Copy)]
    struct MapFlags: u64 {
        const SHARED = 1;
        const PRIVATE = 2;
        const FIXED = 0x10;
        const ANONYMOUS = 0x20;
        const BELOW_2_GIB = 0x40;
        const HUGE_PAGES = 0x4_0000;
        const FIXED_IF_FREE = 0x10_0000;
    }

    #[derive(Clone, Copy, PartialEq)]
    struct RemapFlags: u64 {
        const MAY_MOVE = 1;
        const FIXED = 2;
    }
}

/// `bytes` in whole pages from `start` on, which must be aligned. If those reach past all addresses of
/// programs, the error is `too_far`.
fn pages_at(start: u64, bytes: u64, too_far: Errno) -> Result<Range<u64>, Errno> {
    if !start.is_multiple_of(PAGE_BYTES) {
        return Err(Errno::Invalid);
    }
    let end = start.checked_add(bytes).filter(|&end| end <= PROGRAMS.end).ok_or(too_far)?;
    Ok(start..end.next_multiple_of(PAGE_BYTES))
}

fn ensure_mapped(space: &AddressSpace, pages: &Range<u64>) -> Result<(), Errno> {
    if space.regions.covers(pages.clone(), |_| true) { Ok(()) } else { Err(Errno::NoMemory) }
}

fn is_free(space: &AddressSpace, pages: &Range<u64>) -> bool {
    pages.start >= PROGRAM_MAPPINGS.start
        && pages.end <= PROGRAM_MAPPINGS.end
        && space.regions.first_in(pages).is_none()
}

/// A refusal leaves the end where it was, and gives that.
pub fn brk(space: &mut AddressSpace, wanted: u64) -> u64 {
    let Range { start, end } = space.data_segment;
    if !(start..=PROGRAM_MAPPINGS.end).contains(&wanted) {
        return end;
    }
    let [old, new] = [end, wanted].map(|end| end.next_multiple_of(PAGE_BYTES));
    let is_done = match new.cmp(&old) {
        core::cmp::Ordering::Equal => true,
        core::cmp::Ordering::Less => space.unmap(new..old).is_ok(),
        core::cmp::Ordering::Greater => {
            is_free(space, &(old..new)) && space.map(old..new, Kind::DATA).is_ok()
        }
    };
    if is_done {
        space.data_segment.end = wanted;
    }
    space.data_segment.end
}

/// It promises addresses, not frames, so it may be for far more than there is RAM.
pub fn mmap(
    space: &mut AddressSpace,
    hint: u64,
    bytes: u64,
    protection: u64,
    flags: u64,
    offset: u64,
) -> Answer {
    let flags = MapFlags::from_bits_truncate(flags);
    if !flags.contains(MapFlags::ANONYMOUS) {
        return Err(Errno::BadFile.into());
    }
    let is_shared = flags.contains(MapFlags::SHARED);
    if bytes == 0
        || !offset.is_multiple_of(PAGE_BYTES)
        || is_shared == flags.contains(MapFlags::PRIVATE)
    {
        return Err(Errno::Invalid.into());
    }
    if flags.contains(MapFlags::HUGE_PAGES) {
        return Err(Errno::NoMemory.into());
    }
    let pages = place(space, hint, bytes, flags)?;
    space.map(
        pages.clone(),
        Kind { protection: Protection::from_bits_truncate(protection), is_shared },
    )?;
    Ok(pages.start)
}

fn place(
    space: &AddressSpace,
    hint: u64,
    bytes: u64,
    flags: MapFlags,
) -> Result<Range<u64>, Errno> {
    if flags.intersects(MapFlags::FIXED | MapFlags::FIXED_IF_FREE) {
        let pages = pages_at(hint, bytes, Errno::NoMemory)?;
        if pages.start < PROGRAMS.start {
            return Err(Errno::NotPermitted);
        }
        let is_refused =
            flags.contains(MapFlags::FIXED_IF_FREE) && space.regions.first_in(&pages).is_some();
        return if is_refused { Err(Errno::Exists) } else { Ok(pages) };
    }
    let end = if flags.contains(MapFlags::BELOW_2_GIB) { 2 << 30 } else { PROGRAM_MAPPINGS.end };
    if let Ok(pages) = pages_at(hint - hint % PAGE_BYTES, bytes, Errno::NoMemory)
        && pages.end <= end
        && is_free(space, &pages)
    {
        return Ok(pages);
    }
    let bytes = pages_at(0, bytes, Errno::NoMemory)?.end;
    let start =
        space.regions.find_gap(bytes, PROGRAM_MAPPINGS.start..end).ok_or(Errno::NoMemory)?;
    Ok(start..start + bytes)
}

pub fn munmap(space: &mut AddressSpace, start: u64, bytes: u64) -> Answer {
    let pages = pages_at(start, bytes, Errno::Invalid)?;
    if pages.is_empty() {
        return Err(Errno::Invalid.into());
    }
    if pages.end > PROGRAMS.start {
        space.unmap(pages.start.max(PROGRAMS.start)..pages.end)?;
    }
    Ok(0)
}

pub fn mprotect(space: &mut AddressSpace, start: u64, bytes: u64, protection: u64) -> Answer {
    let protection = Protection::from_bits(protection).ok_or(Errno::Invalid)?;
    let pages = pages_at(start, bytes, Errno::NoMemory)?;
    ensure_mapped(space, &pages)?;
    space.protect(pages, protection)?;
    Ok(0)
}

pub fn madvise(space: &mut AddressSpace, start: u64, bytes: u64, advice: u64) -> Answer {
    let discards = match advice as u32 {
        // `MADV_DONTNEED` and `MADV_FREE`.
        4 | 8 => true,
        // Hints about reading ahead, merging, huge pages, core dumps and paging out.
        0..=3 | 12..=17 | 20 | 21 => false,
        _ => return Err(Errno::Invalid.into()),
    };
    let pages = pages_at(start, bytes, Errno::NoMemory)?;
    if discards {
        space.discard(pages.clone());
    }
    ensure_mapped(space, &pages)?;
    Ok(0)
}

/// With this, our `calloc` leaves untouched pages untouched.
pub fn mincore(space: &mut AddressSpace, start: u64, bytes: u64, result: u64) -> Answer {
    let pages = pages_at(start, bytes, Errno::NoMemory)?;
    ensure_mapped(space, &pages)?;
    space.check_access(result, (pages.end - start) / PAGE_BYTES, Protection::WRITE)?;
    let (mut states, mut rest) = ([0; 1024], pages);
    while !rest.is_empty() && !console::has_control_c() {
        let (first, end) =
            (rest.start, rest.end.min(rest.start + states.len() as u64 * PAGE_BYTES));
        let index_of = |address: u64| ((address - first) / PAGE_BYTES) as usize;
        let mut part = first..end;
        states.fill(0);
        while let Some(address) = space.tables.next_resident(&mut part) {
            states[index_of(address)] = 1;
        }
        space.write(result + (first - start) / PAGE_BYTES, &states[..index_of(end)])?;
        rest.start = end;
    }
    Ok(0)
}

pub fn mremap(
    space: &mut AddressSpace,
    start: u64,
    old_bytes: u64,
    bytes: u64,
    flags: u64,
    target: u64,
) -> Answer {
    let flags = RemapFlags::from_bits(flags)
        .filter(|&flags| flags != RemapFlags::FIXED)
        .ok_or(Errno::Invalid)?;
    let (old, bytes) =
        (pages_at(start, old_bytes, Errno::BadAddress)?, pages_at(0, bytes, Errno::Invalid)?.end);
    if old.is_empty() || bytes == 0 {
        return Err(Errno::Invalid.into());
    }
    let kept = start..old.end.min(start + bytes);
    let region = space.regions.at(start).filter(|region| kept.end <= region.pages.end);
    let kind = region.ok_or(Errno::BadAddress)?.kind;

    let new = if flags.contains(RemapFlags::FIXED) {
        let new = pages_at(target, bytes, Errno::Invalid)?;
        if new.start < PROGRAMS.start || new.start < old.end && old.start < new.end {
            return Err(Errno::Invalid.into());
        }
        space.unmap(new.clone())?;
        new
    } else if start + bytes <= old.end || is_free(space, &(old.end..start + bytes)) {
        start..start + bytes
    } else if flags.contains(RemapFlags::MAY_MOVE) {
        place(space, 0, bytes, MapFlags::empty())?
    } else {
        return Err(Errno::NoMemory.into());
    };

    if kept.end < old.end {
        space.unmap(kept.end..old.end)?;
    }
    if new.start != start {
        space.relocate(kept, new.clone(), kind)?;
    } else if new.end > old.end {
        space.map(old.end..new.end, kind)?;
    }
    Ok(new.start)
}
