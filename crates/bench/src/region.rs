//! Memory for the contenders to manage.

use std::{io, ptr};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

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
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and allocators over it are dropped first.
        unsafe { libc::munmap(self.mapping, self.bytes + GIB) };
    }
}
