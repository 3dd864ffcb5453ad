//! The stack that calls take. `make test-stack` runs it with and without optimisation, and prints the figures.

#![cfg(target_pointer_width = "64")]

use std::alloc::Layout;
use std::hint::black_box;

use cleave_mm::trace::{Event, Level};
use cleave_mm::{
    CpuId, DirectMappings, Frame, Frames, Heap, MemoryArea, MemoryMap, NodeId, PageAllocator,
    PageSource, PhysAddr, Platform, Reclaim, Request, Topology, Zone,
};
use spin::{Mutex, Once};

#[path = "host/support/soft_mmu.rs"]
mod soft_mmu;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const RAM_BYTES: usize = 256 * MIB;

/// In bytes: a call on a heap over regions, one for frames, one that grows, maps, reclaims or compacts, and
/// setting up.
const LIMITS: [usize; 4] = if cfg!(debug_assertions) {
    [3 * KIB, 6 * KIB, 12 * KIB, 24 * KIB]
} else {
    [3 * KIB / 2, 3 * KIB / 2, 4 * KIB, 8 * KIB]
};

struct OneCpu;

// SAFETY: there is one test, on one thread.
unsafe impl Platform for OneCpu {
    fn cpu() -> Option<CpuId> {
        Some(CpuId::new(0))
    }

    fn trace(event: &Event<'_>) {
        black_box(event);
    }
}

static PAGES: Once<PageAllocator<OneCpu>> = Once::new();
static HEAP: Heap<OneCpu, PageSource<OneCpu>> = Heap::new(PageSource::new());
static CACHE: PageCache = PageCache(Mutex::new(Vec::new()));

struct PageCache(Mutex<Vec<Frames<'static, OneCpu>>>);

impl Reclaim for PageCache {
    fn release(&self, node: Option<NodeId>) {
        if node.is_none() {
            self.0.lock().clear();
        }
    }
}

/// Paints the stack below this frame, and finds how much of that `call` overwrites.
#[inline(never)]
fn depth_of(call: &mut dyn FnMut()) -> usize {
    const PAINT: usize = 0x0c1e_a7e0_57ac_4000;
    // The loops' own calls need room, so less than this is not seen.
    const MARGIN: usize = 512;
    let marker = 0usize;
    let top = black_box(&raw const marker).expose_provenance();
    let word = |depth: usize| std::ptr::with_exposed_provenance_mut::<usize>(top - depth);
    let mut depth = MARGIN;
    while depth < 64 * KIB {
        // SAFETY: it is this thread's stack, below every live frame.
        unsafe { word(depth).write_volatile(PAINT) };
        depth += size_of::<usize>();
    }
    black_box(call)();
    depth -= size_of::<usize>();
    // SAFETY: as above.
    while depth > MARGIN && unsafe { word(depth).read_volatile() } == PAINT {
        depth -= size_of::<usize>();
    }
    depth
}

#[inline(never)]
fn init_memory(areas: &[MemoryArea], kernel: std::ops::Range<u64>, offset: usize, cpus: usize) {
    let mut map = MemoryMap::EMPTY;
    map.load(areas.iter().copied()).unwrap();
    map.reserve(kernel, "kernel").unwrap();
    // SAFETY: the test has all RAM at that offset.
    let pages =
        unsafe { PageAllocator::in_place(&mut map, &Topology::ONE_NODE, cpus, offset) }.unwrap();
    let pages = PAGES.call_once(|| pages);
    // SAFETY: as above.
    unsafe { HEAP.attach(pages, offset) };
    drop(pages.allocate(Request::bytes(64 << 10).within(Zone::Dma)).unwrap());
}

/// The guide's "Any other map".
#[inline(never)]
fn take_over(areas: &[MemoryArea], offset: usize, cpus: usize) {
    static HEAP: Heap<OneCpu, PageSource<OneCpu>> = Heap::new(PageSource::new());
    let mut map = MemoryMap::EMPTY;
    map.load(areas.iter().copied()).unwrap();
    // SAFETY: the test has all RAM at that offset.
    let pages = unsafe { HEAP.take_over(&mut map, &Topology::ONE_NODE, cpus, offset) }.unwrap();
    drop(pages.allocate(Request::bytes(64 << 10).within(Zone::Dma)).unwrap());
}

fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn untouched(size: usize) -> *mut u8 {
    // SAFETY: the size is not 0. The system gives such a block fresh pages.
    unsafe { std::alloc::alloc(Layout::from_size_align(size, 2 * MIB).unwrap()) }
}

fn heap_calls(measure: &mut dyn FnMut(&mut dyn FnMut())) {
    let (memory, mut blocks) = (untouched(8 * MIB), Vec::with_capacity(100_000));
    let heap: &Heap<OneCpu> = Box::leak(Box::new(Heap::empty()));
    for offset in [4 * MIB, 0] {
        let region = std::ptr::slice_from_raw_parts_mut(memory.wrapping_add(offset), 4 * MIB);
        // SAFETY: the region is ours for good.
        measure(&mut || unsafe { heap.add_region(region) }.unwrap());
    }
    measure(&mut || {
        while let Some(block) = heap.allocate(bytes(100)) {
            blocks.push(block);
        }
    });
    // SAFETY: each is live, with that layout.
    measure(&mut || unsafe {
        assert!(heap.reallocate(blocks[9], bytes(100), 9000).is_none());
        while let Some(block) = blocks.pop() {
            heap.deallocate(block, bytes(100));
        }
    });
    measure(&mut || {
        assert!(heap.allocate(Layout::from_size_align(7 * MIB, 4 * MIB).unwrap()).is_none())
    });
    // A block slides down, and then a request is served by what a flush frees.
    let [lower, upper] = [(); 2].map(|()| heap.allocate(bytes(3 * MIB)).unwrap());
    // SAFETY: each is live, with that layout.
    measure(&mut || unsafe {
        heap.deallocate(lower.min(upper), bytes(3 * MIB));
        let block = heap.reallocate(lower.max(upper), bytes(3 * MIB), 7 * MIB).unwrap();
        heap.deallocate(block, bytes(7 * MIB));
    });
    let largest = heap.stats().largest_free_bytes;
    measure(&mut || heap.prepare_cpu());
    measure(&mut || assert!(heap.allocate(bytes(largest)).is_some()));
    measure(&mut || heap.check().unwrap());
    // SAFETY: the region is ours for good.
    let first: Heap =
        unsafe { Heap::with_region(std::ptr::slice_from_raw_parts_mut(untouched(MIB), MIB)) };
    measure(&mut || (0..100).for_each(|_| assert!(first.allocate(bytes(100)).is_some())));
}

fn frame_calls(measure: &mut dyn FnMut(&mut dyn FnMut())) {
    let (pages, mut frames) = (PAGES.get().unwrap(), Vec::with_capacity(1000));
    for request in [Request::FRAME, Request::exact(5)] {
        measure(&mut || {
            for _ in 0..1000 {
                frames.push(pages.allocate(request).unwrap());
            }
            frames.clear();
        });
    }
}

fn long_calls(offset: usize, measure: &mut dyn FnMut(&mut dyn FnMut())) {
    let pages = PAGES.get().unwrap();
    soft_mmu::ROOT.set(Some(Frame::containing(PhysAddr(MIB as u64))));
    // SAFETY: the root is a zeroed frame that is reserved for it.
    let mappings = unsafe {
        std::ptr::with_exposed_provenance_mut::<u8>(offset + MIB).write_bytes(0, 4096);
        DirectMappings::<_, soft_mmu::SoftMmu>::new(pages, offset, soft_mmu::WINDOW)
    };
    let mappings = &*Box::leak(Box::new(mappings.unwrap()));
    HEAP.attach_mappings(mappings);
    pages.set_reclaimer(&CACHE);
    for level in [Level::Off, Level::Events] {
        HEAP.set_trace(level);
        pages.set_trace(level);
        for size in [100, 3 * MIB, 65 * MIB] {
            let all = Vec::from_iter(std::iter::from_fn(|| pages.allocate(Request::FRAME).ok()));
            *CACHE.0.lock() = all;
            // SAFETY: it is live, with these layouts. Only an arena's block is ever copied.
            measure(&mut || unsafe {
                let block = HEAP.allocate(bytes(size)).unwrap();
                // A neighbour makes it move.
                let next = HEAP.allocate(bytes(size)).unwrap();
                let block = HEAP.reallocate(block, bytes(size), size + size / 2).unwrap();
                HEAP.deallocate(block, bytes(size + size / 2));
                HEAP.deallocate(next, bytes(size));
            });
        }
        let all = Vec::from_iter(std::iter::from_fn(|| pages.allocate(Request::FRAME).ok()));
        *CACHE.0.lock() = all;
        measure(&mut || drop(mappings.map_stack(16 * KIB, None).unwrap()));
        let all = mappings.map_single_frames(usize::MAX).unwrap();
        // SAFETY: the mapping is ours and unused.
        measure(&mut || unsafe {
            mappings.discard(all, |_, frame| frame.number() % 2 == 0);
            drop(pages.allocate(Request::bytes(MIB)).unwrap());
            drop(pages.allocate(Request::exact(9).at(PhysAddr(200 << 20))));
            mappings.unmap(all);
        });
    }
}

#[test]
#[cfg_attr(
    feature = "checked",
    ignore = "checked mode writes to mapped blocks, which needs a real MMU"
)]
fn calls_stay_within_their_limits() {
    let offset = untouched(RAM_BYTES).expose_provenance();
    let areas = [MemoryArea { start: 0, bytes: RAM_BYTES as u64, usable: true }];
    let set_up =
        depth_of(&mut || init_memory(black_box(&areas), 1 << 20..2 << 20, offset, black_box(4)));
    let other_ram = untouched(RAM_BYTES).expose_provenance();
    let set_up =
        set_up.max(depth_of(&mut || take_over(black_box(&areas), other_ram, black_box(4))));
    let [mut heap, mut frames, mut long] = [0; 3];
    heap_calls(&mut |call| heap = heap.max(depth_of(call)));
    frame_calls(&mut |call| frames = frames.max(depth_of(call)));
    long_calls(offset, &mut |call| long = long.max(depth_of(call)));
    println!(
        "stack in bytes: heap {heap}, frames {frames}, long {long}, set-up {set_up}; limits {LIMITS:?}"
    );
    assert!([heap, frames, long, set_up].iter().zip(LIMITS).all(|(&used, limit)| used <= limit));
}
