//! Cleave's page allocator on a made-up machine.

use std::mem::MaybeUninit;

use cleave_mm::{
    FRAME_BYTES, Frame, FrameRange, MemoryArea, MemoryMap, Mobility, PageAllocator, PhysAddr,
    Platform, Request, Topology,
};

use super::Allocator;
use crate::heap::arenas::NODES;
use crate::threads::MAX_THREADS;

/// The main thread has a CPU number too.
const CPUS: usize = MAX_THREADS + 1;

/// RAM from address 0, shared equally among the nodes.
pub struct Machine {
    map: MemoryMap,
    topology: Topology,
    bookkeeping: Vec<MaybeUninit<u8>>,
}

impl Machine {
    pub fn new(bytes: usize, nodes: usize) -> Self {
        let area = MemoryArea { start: 0, bytes: bytes as u64, usable: true };
        let map = MemoryMap::new([area]).expect("one area makes a map");
        let share = (bytes / nodes) as u64;
        let memory = (0..).map(|index| index * share..(index + 1) * share).zip(NODES).take(nodes);
        let topology =
            Topology::new(&map, nodes, memory, |from, to| if from == to { 10 } else { 20 })
                .expect("the nodes cover the map");
        Self { map, topology, bookkeeping: Vec::new() }
    }

    pub fn pages<P: Platform>(&mut self) -> PageAllocator<'_, P> {
        let bytes = PageAllocator::<P>::bookkeeping_bytes(&self.map, &self.topology, CPUS);
        // Not zeros, which the system would supply later, a page fault at a time.
        self.bookkeeping = vec![MaybeUninit::new(0xff); bytes];
        PageAllocator::new(&self.map, &self.topology, CPUS, &mut self.bookkeeping)
    }
}

/// As from the peers, a power of two must be aligned, and no other length.
const fn request_for(count: usize) -> Request {
    if count.is_power_of_two() {
        Request::bytes(count * FRAME_BYTES)
    } else {
        Request::exact(count)
    }
}

/// The peers choose an alignment without a branch. This does the same for a request.
const SHORT_REQUESTS: [Request; 17] = {
    let (mut requests, mut count) = ([Request::FRAME; _], 0);
    while count < requests.len() {
        requests[count] = request_for(count);
        count += 1;
    }
    requests
};

/// Handles are leaked and adopted again, so that workloads keep one word a block for every contender.
impl<P: Platform> Allocator for PageAllocator<'_, P> {
    #[inline(always)]
    fn allocate(&self, count: usize) -> Option<usize> {
        let request = SHORT_REQUESTS.get(count).copied().unwrap_or_else(|| request_for(count));
        let frames = PageAllocator::allocate(self, request).ok()?;
        Some(frames.leak().start().number())
    }

    #[inline(always)]
    unsafe fn free(&self, frame: usize, count: usize) {
        let start = Frame::containing(PhysAddr((frame * FRAME_BYTES) as u64));
        // SAFETY: the caller owns this block, which was leaked above.
        drop(unsafe { self.adopt(FrameRange::new(start, count), Mobility::Pinned) });
    }
}
