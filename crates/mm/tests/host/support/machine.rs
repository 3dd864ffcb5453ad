//! Whole machines in host memory, with a software MMU.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use cleave_mm::{
    AreaFrameAllocator, DirectMappings, Entry, Frame, FrameAllocator, Heap, MemoryMap, Mmu,
    PageAllocator, PageSource, PhysAddr, Topology, ZoneStats,
};

use super::sim::{CPU, Sim, become_cpu};
use super::{GIB, flat_map};

pub type Pages = PageAllocator<'static, Sim>;
pub const WINDOW: Range<usize> = 0xffff_c000_0000_0000..0xffff_c000_0000_0000 + 1024 * GIB;

/// Untouched host memory, aligned to 1 GiB.
pub struct Ram {
    pub start: usize,
    mapping: Range<usize>,
}

impl Ram {
    pub fn new(bytes: usize) -> Self {
        let (access, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
        );
        // SAFETY: a new anonymous mapping disturbs nothing.
        let memory = unsafe { libc::mmap(ptr::null_mut(), bytes + GIB, access, flags, -1, 0) };
        assert_ne!(memory, libc::MAP_FAILED);
        let address = memory.expose_provenance();
        Self { start: address.next_multiple_of(GIB), mapping: address..address + bytes + GIB }
    }

    pub fn region(&self, offsets: Range<usize>) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(
            ptr::with_exposed_provenance_mut(self.start + offsets.start),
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

pub fn free_blocks(pages: &PageAllocator<Sim>) -> Vec<ZoneStats> {
    pages.flush();
    pages.zones().collect()
}

thread_local! {
    static ROOT: Cell<Option<Frame>> = const { Cell::new(None) };
    pub static SHOOTDOWNS: Cell<usize> = const { Cell::new(0) };
}

pub struct SoftMmu;

// SAFETY: no hardware reads these tables; tests reach mapped memory through `translate`.
unsafe impl Mmu for SoftMmu {
    fn root() -> Frame {
        ROOT.get().expect("mappings are used on the thread that made the machine")
    }

    fn encode(entry: Entry) -> u64 {
        match entry {
            Entry::Empty => 0,
            Entry::Table(frame) => frame.address().0 | 1,
            Entry::Page(frame) => frame.address().0 | 2,
            Entry::HugePage(frame) => frame.address().0 | 3,
            Entry::Moving(frame) => frame.address().0 | 4,
        }
    }

    fn decode(bits: u64, in_last_level: bool) -> Entry {
        let frame = Frame::containing(PhysAddr(bits));
        match (bits % 8, in_last_level) {
            (0, _) => Entry::Empty,
            (1, false) => Entry::Table(frame),
            (2, true) => Entry::Page(frame),
            (3, false) => Entry::HugePage(frame),
            (4, true) => Entry::Moving(frame),
            _ => panic!("entry {bits:#x} is at the wrong level"),
        }
    }

    fn flush_all_cpus() {
        SHOOTDOWNS.set(SHOOTDOWNS.get() + 1);
    }
}

/// Set up as a kernel would. The allocators live in its RAM, and their references die with it.
pub struct Machine {
    pub pages: &'static Pages,
    pub heap: &'static Heap<Sim, PageSource<Sim>>,
    pub mappings: &'static DirectMappings<Sim, SoftMmu>,
    pub ram: Ram,
}

impl Machine {
    pub fn new(bytes: usize, cpus: usize) -> Self {
        Self::with_topology(flat_map(bytes), &Topology::ONE_NODE, cpus)
    }

    pub fn with_topology(mut map: MemoryMap, topology: &Topology, cpus: usize) -> Self {
        let ram = Ram::new(
            map.usable().last().map_or(0, |run| run.start().address().0 as usize + run.bytes()),
        );
        ROOT.set(AreaFrameAllocator::new(&mut map, "page tables").allocate_frame());
        let seed =
            AreaFrameAllocator::new(&mut map, "seed page").allocate_frame().unwrap().address().0
                as usize;
        // SAFETY: all frames are at `ram.start`, and nothing else uses them or the window.
        unsafe {
            let heap = place(&ram, &mut map, |_| Heap::new(PageSource::new()));
            let mappings = place(&ram, &mut map, |_| MaybeUninit::uninit());
            let pages = place(&ram, &mut map, |map| {
                Pages::in_place(map, topology, cpus, ram.start).unwrap()
            });
            heap.attach(pages, ram.start);
            heap.seed(ram.region(seed..seed + 4096)).unwrap();
            let mappings = mappings.write(DirectMappings::new(pages, ram.start, WINDOW).unwrap());
            let caller = CPU.get();
            for cpu in 0..cpus {
                become_cpu(cpu);
                heap.prepare_cpu();
            }
            CPU.set(caller);
            Self { pages, heap, mappings, ram }
        }
    }

    /// The free blocks once nothing is cached or held, after checking every layer.
    pub fn settled(&self) -> Vec<ZoneStats> {
        self.heap.check().unwrap();
        self.heap.trim();
        self.heap.check().unwrap();
        self.mappings.check().unwrap();
        self.pages.check().unwrap();
        free_blocks(self.pages)
    }

    /// The first word of a frame.
    pub fn word(&self, frame: Frame) -> &Cell<usize> {
        // SAFETY: the frame is in our RAM, and tests ask only for frames that they own.
        unsafe { &*ptr::with_exposed_provenance(self.ram.start + frame.address().0 as usize) }
    }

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
        ram.start + frames.start().address().0 as usize,
    );
    // SAFETY: the frames are reserved for this value.
    unsafe { (*place).write(make(map)) }
}
