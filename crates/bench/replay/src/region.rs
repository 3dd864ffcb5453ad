//! Memory for a heap to manage.

use std::{io, ptr};

use cleave_malloc::linux::Threads;
use cleave_mm::policy::Policy;
use cleave_mm::{Heap, MemoryArea, MemoryMap, PageSource, Topology};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

/// A kernel's kind of heap, which grows from a page allocator.
pub type HeapOnFrames<A> = Heap<Threads, PageSource<Threads>, A>;

/// A private mapping that starts on a 1 GiB boundary, so that no buddy allocator loses its edges.
pub struct Region {
    mapping: *mut libc::c_void,
    bytes: usize,
}

impl Region {
    /// Memory as a kernel's heap has it: in huge pages, and with no fault left to take.
    pub fn touched(bytes: usize) -> Self {
        let region = Self::sparse(bytes);
        // SAFETY: the range is within our own mapping. Without huge pages the advice is ignored.
        unsafe {
            libc::madvise(region.start().cast(), bytes, libc::MADV_HUGEPAGE);
            region.start().write_bytes(0, bytes);
        }
        region
    }

    /// Address space that costs only what is touched.
    pub fn sparse(bytes: usize) -> Self {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping disturbs nothing.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), bytes + GIB, access, flags, -1, 0) };
        let error = io::Error::last_os_error();
        assert!(mapping != libc::MAP_FAILED, "cannot map {} MiB: {error}", bytes / MIB);
        Self { mapping, bytes }
    }

    pub fn start(&self) -> *mut u8 {
        self.mapping.cast::<u8>().map_addr(|address| address.next_multiple_of(GIB))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn memory(&self) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(self.start(), self.bytes)
    }

    /// Makes this the RAM of a machine with a CPU for the main thread and two more. The heap's struct is leaked.
    ///
    /// # Safety
    ///
    /// Nothing else uses the region, and it stays for as long as the heap is used.
    pub unsafe fn heap_on_frames<A: Policy>(&self, policy: A) -> &'static HeapOnFrames<A> {
        let heap = Box::leak(Box::new(Heap::with_policy(PageSource::new(), policy)));
        let ram = MemoryArea { start: 0, bytes: self.bytes as u64, usable: true };
        let (mut map, offset) = (MemoryMap::new([ram]).unwrap(), self.start().expose_provenance());
        // SAFETY: passed on from the caller.
        unsafe { heap.take_over(&mut map, &Topology::ONE_NODE, 3, offset) }.expect("there is room");
        heap
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and allocators over it are dropped first.
        unsafe { libc::munmap(self.mapping, self.bytes + GIB) };
    }
}
