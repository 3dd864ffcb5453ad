//! Whole machines in host memory.

#[cfg(target_pointer_width = "64")]
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use cleave_mm::policy::{Buddy, Policy};
use cleave_mm::{
    AreaFrameAllocator, FrameAllocator, Frames, Heap, MemoryMap, PageAllocator, PageSource,
    Platform, Request, Topology, ZoneStats,
};
#[cfg(target_pointer_width = "64")]
use cleave_mm::{DirectMappings, Frame};

use super::sim::{CPU, Sim, become_cpu};
#[cfg(target_pointer_width = "64")]
use super::soft_mmu::{ROOT, SoftMmu, WINDOW};
use super::{GIB, MIB, flat_map};

pub type Pages = PageAllocator<'static, Sim>;

/// Untouched host memory.
pub struct Ram {
    pub start: usize,
    mapping: Range<usize>,
}

impl Ram {
    /// Aligned to 1 GiB, or where addresses are scarce, to between 2 and 64 MiB.
    pub fn new(bytes: usize) -> Self {
        let align = if usize::BITS == 64 {
            GIB
        } else {
            bytes.next_power_of_two().clamp(2 * MIB, 64 * MIB)
        };
        let mapping = map_anonymous(bytes + align).expect("the address space has room");
        Self { start: mapping.start.next_multiple_of(align), mapping }
    }

    pub fn region(&self, offsets: Range<usize>) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(
            ptr::with_exposed_provenance_mut(self.start.wrapping_add(offsets.start)),
            offsets.len(),
        )
    }
}

impl Drop for Ram {
    fn drop(&mut self) {
        // SAFETY: whatever was built in it goes with it.
        unsafe {
            libc::munmap(ptr::with_exposed_provenance_mut(self.mapping.start), self.mapping.len())
        };
    }
}

fn map_anonymous(bytes: usize) -> Option<Range<usize>> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: without `MAP_FIXED`, a new anonymous mapping disturbs nothing.
    let memory = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) };
    if memory == libc::MAP_FAILED {
        return None;
    }
    let address = memory.expose_provenance();
    Some(address..address + bytes)
}

/// Runs `test` on a heap over a region that is not aligned.
pub fn with_region(bytes: usize, test: impl FnOnce(&Heap<Sim>)) {
    let ram = Ram::new(bytes + 3);
    // SAFETY: the region is ours and outlives the heap.
    let heap = unsafe { Heap::with_region(ram.region(3..3 + bytes)) };
    test(&heap);
    heap.check().unwrap();
}

/// Runs `test` on a page allocator whose frames do not exist.
pub fn with_pages(
    map: &MemoryMap,
    topology: &Topology,
    cpus: usize,
    test: impl FnOnce(&PageAllocator<Sim>),
) {
    let mut bookkeeping: Box<[MaybeUninit<u8>]> =
        Box::new_uninit_slice(Pages::bookkeeping_bytes(map, topology, cpus));
    let pages = PageAllocator::new(map, topology, cpus, &mut bookkeeping);
    let at_start = free_blocks(&pages);
    test(&pages);
    pages.check().unwrap();
    assert_eq!(free_blocks(&pages), at_start, "the test lost frames");
}

/// A page allocator for one CPU that lives for ever, and whose frames do not exist.
pub fn leaked_pages<P: Platform>(map: &MemoryMap) -> &'static PageAllocator<'static, P> {
    let bytes = PageAllocator::<P>::bookkeeping_bytes(map, &Topology::ONE_NODE, 1);
    let bookkeeping = Box::leak(Box::new_uninit_slice(bytes));
    Box::leak(Box::new(PageAllocator::new(map, &Topology::ONE_NODE, 1, bookkeeping)))
}

/// Takes single frames until one is refused.
pub fn all_frames<'a, P: Platform>(pages: &'a PageAllocator<P>) -> Vec<Frames<'a, P>> {
    std::iter::from_fn(|| pages.allocate(Request::FRAME).ok()).collect()
}

pub fn free_blocks(pages: &PageAllocator<Sim>) -> Vec<ZoneStats> {
    pages.flush();
    pages.zones().collect()
}

/// Set up as a kernel would. The allocators live in its RAM, and their references die with it.
pub struct Machine<A: Policy = Buddy> {
    pub pages: &'static Pages,
    pub heap: &'static Heap<Sim, PageSource<Sim>, A>,
    #[cfg(target_pointer_width = "64")]
    pub mappings: &'static DirectMappings<Sim, SoftMmu>,
    pub ram: Ram,
}

impl Machine {
    pub fn new(bytes: usize, cpus: usize) -> Self {
        Self::with_topology(flat_map(bytes), &Topology::ONE_NODE, cpus)
    }

    pub fn with_topology(map: MemoryMap, topology: &Topology, cpus: usize) -> Self {
        let end =
            map.usable().last().map_or(0, |run| run.start().address().0 as usize + run.bytes());
        let ram = Ram::new(end);
        let offset = ram.start;
        Self::at_offset(ram, offset, map, topology, cpus)
    }

    /// The frames of `map` lie in `ram`, at `offset`, which becomes its `start`.
    pub fn at_offset(
        ram: Ram,
        offset: usize,
        map: MemoryMap,
        topology: &Topology,
        cpus: usize,
    ) -> Self {
        Self::build(Buddy, ram, offset, map, topology, cpus)
    }
}

impl<A: Policy> Machine<A> {
    pub fn with_policy(policy: A, bytes: usize, cpus: usize) -> Self {
        let ram = Ram::new(bytes);
        let offset = ram.start;
        Self::build(policy, ram, offset, flat_map(bytes), &Topology::ONE_NODE, cpus)
    }

    fn build(
        policy: A,
        mut ram: Ram,
        offset: usize,
        mut map: MemoryMap,
        topology: &Topology,
        cpus: usize,
    ) -> Self {
        ram.start = offset;
        #[cfg(target_pointer_width = "64")]
        ROOT.set(AreaFrameAllocator::new(&mut map, "page tables").allocate_frame());
        let seed =
            AreaFrameAllocator::new(&mut map, "seed page").allocate_frame().unwrap().address().0
                as usize;
        // SAFETY: all frames are at `ram.start`, and nothing else uses them or the window.
        unsafe {
            let heap = place(&ram, &mut map, |_| Heap::with_policy(PageSource::new(), policy));
            #[cfg(target_pointer_width = "64")]
            let mappings = place(&ram, &mut map, |_| MaybeUninit::uninit());
            let pages = place(&ram, &mut map, |map| {
                Pages::in_place(map, topology, cpus, ram.start).unwrap()
            });
            heap.attach(pages, ram.start);
            heap.seed(ram.region(seed..seed + 4096)).unwrap();
            #[cfg(target_pointer_width = "64")]
            let mappings = mappings.write(DirectMappings::new(pages, ram.start, WINDOW).unwrap());
            let caller = CPU.get();
            for cpu in 0..cpus {
                become_cpu(cpu);
                heap.prepare_cpu();
            }
            CPU.set(caller);
            Self {
                pages,
                heap,
                #[cfg(target_pointer_width = "64")]
                mappings,
                ram,
            }
        }
    }

    pub fn another_heap(&self) -> &'static Heap<Sim, PageSource<Sim>> {
        let heap = Box::leak(Box::new(Heap::new(PageSource::new())));
        // SAFETY: all frames are at `ram.start`.
        unsafe { heap.attach(self.pages, self.ram.start) };
        heap
    }

    /// The free blocks once nothing is cached or held, after checking every layer.
    pub fn settled(&self) -> Vec<ZoneStats> {
        self.heap.check().unwrap();
        self.heap.trim();
        self.heap.check().unwrap();
        #[cfg(target_pointer_width = "64")]
        self.mappings.check().unwrap();
        self.pages.check().unwrap();
        free_blocks(self.pages)
    }

    /// The first word of a frame.
    #[cfg(target_pointer_width = "64")]
    pub fn word(&self, frame: Frame) -> &Cell<usize> {
        // SAFETY: the frame is in our RAM, and tests ask only for frames that they own.
        unsafe {
            &*ptr::with_exposed_provenance(self.ram.start.wrapping_add(frame.address().0 as usize))
        }
    }

    #[cfg(target_pointer_width = "64")]
    pub fn mapped_word(&self, address: usize) -> &Cell<usize> {
        self.word(self.mappings.translate(address).expect("the address is mapped"))
    }
}

/// Stands in for a `static`.
///
/// # Safety
///
/// The result must not outlive `ram`.
unsafe fn place<T>(
    ram: &Ram,
    map: &mut MemoryMap,
    make: impl FnOnce(&mut MemoryMap) -> T,
) -> &'static mut T {
    let frames = AreaFrameAllocator::new(map, "statics")
        .allocate_contiguous(size_of::<T>().div_ceil(4096))
        .unwrap();
    let place = ptr::with_exposed_provenance_mut::<MaybeUninit<T>>(
        ram.start.wrapping_add(frames.start().address().0 as usize),
    );
    // SAFETY: the frames are reserved for this value.
    unsafe { (*place).write(make(map)) }
}
