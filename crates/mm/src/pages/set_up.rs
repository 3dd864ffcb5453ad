//! Making a page allocator, in memory that is lent to it or in the RAM that it manages.
//!
//! This runs on a boot stack, so the calls that build the tables are inlined into few frames.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::AtomicBool;

use super::{Caches, FrameCache, PageAllocator, PageError, Ram, ReclaimLock, Reclaimers, Zones};
use crate::bookkeeping::Carver;
use crate::{
    AreaFrameAllocator, FRAME_BYTES, Lock, MapError, MemoryMap, NodeId, Platform, Topology,
};

/// Beyond this, the tables of all RAM would take over 3% of what is available.
const MOST_USABLE_TO_AVAILABLE: usize = 256;

/// The machine that an allocator is for.
struct Machine<'m> {
    map: &'m MemoryMap,
    topology: &'m Topology,
    cpus: usize,
    /// Whether reserved RAM gets tables too. Only then can it ever be released.
    covers_reserved: bool,
}

impl<'m> Machine<'m> {
    fn new(map: &'m MemoryMap, topology: &'m Topology, cpus: usize) -> Self {
        let available_frames = map.usable_frames() - map.reserved_frames();
        let covers_reserved =
            map.usable_frames().div_ceil(MOST_USABLE_TO_AVAILABLE) <= available_frames;
        Self { map, topology, cpus, covers_reserved }
    }

    /// As [`NewRam`](super::layout::NewRam).
    fn next_run(&self, frame: usize) -> Option<(Range<usize>, NodeId, bool)> {
        let run = match self.covers_reserved {
            true => self.map.first_usable_in(frame..usize::MAX)?,
            false => self.map.first_available_in(frame..usize::MAX)?,
        };
        let (stretch, node) = self.topology.stretch_at(run.start);
        let run = run.start..run.end.min(stretch.end);
        Some((run.clone(), node, self.map.first_available_in(run).is_some()))
    }
}

impl<'a, P: Platform> PageAllocator<'a, P> {
    /// The memory that [`new`](Self::new) needs. Reserving it afterwards with an
    /// [`AreaFrameAllocator`] does not raise the figure.
    pub fn bookkeeping_bytes(map: &MemoryMap, topology: &Topology, cpus: usize) -> usize {
        Self::measure(&Machine::new(map, topology, cpus))
    }

    #[inline(never)] // Its stack is gone before the real thing is built.
    fn measure(machine: &Machine<'_>) -> usize {
        Carver::measure(|carver| Self::carve(machine, carver))
    }

    /// An allocator in which every available frame of `map` is free. CPUs numbered below `cpus` get
    /// a cache each. On [`Portable`](crate::Portable), threads are spread over up to 8 of these.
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
        Self::build(&Machine::new(map, topology, cpus), &mut bookkeeping[..needed])
    }

    /// `bookkeeping` has just the measured size.
    #[inline(never)]
    fn build(machine: &Machine<'_>, bookkeeping: &'a mut [MaybeUninit<u8>]) -> Self {
        let (map, bytes) = (machine.map, bookkeeping.len());
        let mut pages = Self::carve(machine, &mut Carver::new(bookkeeping)).expect("it has room");
        let mut ram = pages.ram.lock();
        (ram.reserved_frames, ram.bookkeeping_bytes) = (map.reserved_frames(), bytes);
        for run in map.usable() {
            ram.usable.insert(run.numbers()).expect("a map has no more runs");
        }
        for run in map.available() {
            ram.managed.insert(run.numbers()).expect("a map has no more runs");
            pages.zones.add(run.numbers());
            if run.count > pages.longest_run.len() {
                pages.longest_run = run.numbers();
            }
        }
        pages
    }

    #[inline(always)]
    fn carve(machine: &Machine<'_>, carver: &mut Carver<'a>) -> Option<Self> {
        let Machine { map, topology, cpus, covers_reserved } = *machine;
        let frames = map.usable_frames() - if covers_reserved { 0 } else { map.reserved_frames() };
        let zones = Zones::carve(&|frame| machine.next_run(frame), topology, cpus, carver);
        let caches = FrameCache::carve(cpus, frames, carver);
        let ram = Ram::carve(carver);
        let ram = carver.put(|| Lock::for_our_own_use("managed frames", ram));
        let (reclaimers, reclaim_lock) =
            (carver.put(Reclaimers::default), carver.put(ReclaimLock::new));
        Some(Self {
            caches: Caches::new(caches, zones?),
            tracing: AtomicBool::new(false),
            zones: zones?,
            ram: ram?,
            longest_run: 0..0,
            reclaimers: reclaimers?,
            reclaim_lock: reclaim_lock?,
            physical_offset: Err(PageError::NotMapped),
        })
    }

    /// Like [`new`](Self::new), with the bookkeeping placed in usable RAM and reserved in `map`. From
    /// then on `map` is only a record: it refuses to reserve or hand out any frame. Only such an allocator
    /// can reach its frames, as [`zeroed`](crate::Request::zeroed) and [`SharedFrames`](crate::SharedFrames) need.
    ///
    /// # Safety
    ///
    /// Nothing uses the available frames of `map`, and for `'a` each is mapped, writable, at its
    /// physical address plus `physical_offset`.
    pub unsafe fn in_place(
        map: &mut MemoryMap,
        topology: &Topology,
        cpus: usize,
        physical_offset: usize,
    ) -> Result<Self, MapError> {
        let mut covers_reserved = Machine::new(map, topology, cpus).covers_reserved;
        let (range, bytes) = loop {
            let bytes = Self::measure(&Machine { map, topology, cpus, covers_reserved });
            let mut area = AreaFrameAllocator::new(map, "page bookkeeping");
            match area.allocate_contiguous(bytes.div_ceil(FRAME_BYTES)) {
                Err(MapError::NoRoom { .. }) if covers_reserved => covers_reserved = false,
                outcome => break (outcome?, bytes),
            }
        };
        map.is_taken_over = true;
        let start = range.start().memory(physical_offset).cast();
        // SAFETY: the caller vouches for the mapping, and the reservation keeps these frames ours.
        let memory = unsafe { core::slice::from_raw_parts_mut(start, bytes) };
        let mut pages = Self::build(&Machine { map, topology, cpus, covers_reserved }, memory);
        pages.physical_offset = Ok(physical_offset);
        pages.ram.lock().tables = range.numbers();
        Ok(pages)
    }
}
