//! Making a page allocator, in memory that is lent to it or in the RAM that it manages.

use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use spin::Once;

use super::set_up::Tables;
use super::spans::{Coverage, Spans};
use super::{PageAllocator, Placement};
use crate::bookkeeping::Carver;
use crate::cache::{Pauses, PerCpu};
use crate::counter::Counter;
use crate::{AreaFrameAllocator, FRAME_BYTES, MapError, MemoryMap, Platform, Topology};

/// Memory for the bookkeeping, out of the map itself.
struct Claim<'a> {
    memory: &'a mut [MaybeUninit<u8>],
    placement: Option<Placement>,
    coverage: Coverage,
}

impl<'a, P: Platform> PageAllocator<'a, P> {
    /// The memory that [`new`](Self::new) needs. Reserving it afterwards with an
    /// [`AreaFrameAllocator`] does not raise the figure.
    pub fn bookkeeping_bytes(map: &MemoryMap, topology: &Topology, cpus: usize) -> usize {
        Self::measure(&Spans::of(map, topology, Coverage::for_map(map)), cpus)
    }

    #[inline(never)] // Its stack is gone before the real thing is built.
    fn measure(spans: &Spans<'_>, cpus: usize) -> usize {
        Carver::measure(|carver| Tables::<P>::build(spans, cpus, carver))
    }

    /// An allocator in which every available frame of `map` is free. CPUs numbered below `cpus` get
    /// a free list each. On [`Portable`](crate::Portable), threads are spread over up to 8 of these.
    ///
    /// # Panics
    ///
    /// If `bookkeeping` is shorter than [`bookkeeping_bytes`](Self::bookkeeping_bytes).
    pub fn new(
        map: &MemoryMap,
        topology: &Topology,
        cpus: usize,
        bookkeeping: &'a mut [MaybeUninit<u8>],
    ) -> Self {
        let (needed, given) = (Self::bookkeeping_bytes(map, topology, cpus), bookkeeping.len());
        assert!(given >= needed, "page bookkeeping needs {needed} bytes, but got {given}");
        Self::build(
            &Spans::of(map, topology, Coverage::for_map(map)),
            cpus,
            &mut bookkeeping[..needed],
            None,
        )
    }

    /// `bookkeeping` has just the measured size.
    #[inline(never)]
    fn build(
        spans: &Spans<'_>,
        cpus: usize,
        bookkeeping: &'a mut [MaybeUninit<u8>],
        placement: Option<Placement>,
    ) -> Self {
        let bookkeeping_bytes = bookkeeping.len();
        let tables = Tables::build(spans, cpus, &mut Carver::new(bookkeeping));
        let pauses = Pauses::new();
        tables.free_available(spans.map, &pauses);
        Self {
            caches: PerCpu::new((), tables.caches),
            tracing: AtomicBool::new(false),
            pauses,
            pools: tables.pools,
            populated_pools: AtomicU32::new(tables.populated_pools.0),
            cacheable_pools: tables.cacheable_pools,
            opened_pools: AtomicU32::new(0),
            spans: tables.spans,
            usable: tables.usable,
            managed: &tables.managed[0],
            by_distance: tables.by_distance,
            first_heap: Once::new(),
            reclaimers: tables.reclaimers,
            turns: &tables.turns[0],
            guests: AtomicUsize::new(0),
            guests_served: Counter::new(),
            has_mapped_movable_pages: AtomicBool::new(false),
            rover: AtomicUsize::new(0),
            steals: Counter::new(),
            bookkeeping_bytes,
            placement,
        }
    }

    /// Like [`new`](Self::new), with the bookkeeping placed in usable RAM and reserved in `map`. From
    /// then on `map` is only a record: it refuses to reserve or hand out any frame. Only such an allocator
    /// can reach its frames, as [`zeroed`](crate::Request::zeroed) and [`SharedFrames`](crate::SharedFrames) need.
    ///
    /// # Safety
    ///
    /// Nothing uses the available frames of `map`, and for `'a` each is mapped, writable, at its
    /// physical address plus `physical_offset`.
    #[inline]
    pub unsafe fn in_place(
        map: &mut MemoryMap,
        topology: &Topology,
        cpus: usize,
        physical_offset: usize,
    ) -> Result<Self, MapError> {
        // SAFETY: passed on from the caller.
        let Claim { memory, placement, coverage } =
            unsafe { Self::claim(map, topology, cpus, physical_offset, 0) }?;
        Ok(Self::build(&Spans::of(map, topology, coverage), cpus, memory, placement))
    }

    /// Like [`in_place`](Self::in_place), with the allocator itself in front of its bookkeeping.
    ///
    /// # Safety
    ///
    /// As for that.
    pub(crate) unsafe fn for_good(
        map: &mut MemoryMap,
        topology: &Topology,
        cpus: usize,
        physical_offset: usize,
    ) -> Result<&'a Self, MapError> {
        // SAFETY: passed on from the caller.
        let Claim { memory, placement, coverage } =
            unsafe { Self::claim(map, topology, cpus, physical_offset, size_of::<Self>()) }?;
        let (front, bookkeeping) = memory.split_at_mut(size_of::<Self>());
        // SAFETY: it is ours for `'a`, has that size, and starts a frame.
        let front = unsafe { &mut *front.as_mut_ptr().cast::<MaybeUninit<Self>>() };
        let pages = front.write(Self::build(
            &Spans::of(map, topology, coverage),
            cpus,
            bookkeeping,
            placement,
        ));
        pages.bookkeeping_bytes += size_of::<Self>();
        Ok(pages)
    }

    /// Takes the map over, and from it the memory for the bookkeeping and `extra_bytes`.
    ///
    /// # Safety
    ///
    /// As for [`in_place`](Self::in_place).
    #[inline(never)]
    unsafe fn claim(
        map: &mut MemoryMap,
        topology: &Topology,
        cpus: usize,
        physical_offset: usize,
        extra_bytes: usize,
    ) -> Result<Claim<'a>, MapError> {
        let mut coverage = Coverage::for_map(map);
        let (range, bytes) = loop {
            let bytes = Self::measure(&Spans::of(map, topology, coverage), cpus) + extra_bytes;
            let mut area = AreaFrameAllocator::new(map, "page bookkeeping");
            match area.allocate_contiguous(bytes.div_ceil(FRAME_BYTES)) {
                Err(MapError::NoRoom { .. }) if coverage == Coverage::AllRam => {
                    coverage = Coverage::OnlyAvailable
                }
                outcome => break (outcome?, bytes),
            }
        };
        map.is_taken_over = true;
        let placement = NonZeroUsize::new(range.start)
            .map(|first_bookkeeping_frame| Placement { physical_offset, first_bookkeeping_frame });
        let start = range.start().memory(physical_offset).cast();
        // SAFETY: the caller vouches for the mapping, and the reservation keeps these frames ours.
        let memory = unsafe { core::slice::from_raw_parts_mut(start, bytes) };
        Ok(Claim { memory, placement, coverage })
    }
}
