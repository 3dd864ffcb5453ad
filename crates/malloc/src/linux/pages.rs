//! Anonymous pages from the kernel. Nothing here changes `errno`.

use core::ops::Range;
use core::ptr::{self, NonNull};

pub(super) use cleave_mm::FRAME_BYTES as PAGE_BYTES;

use super::process::keeping_errno;

/// Fresh pages at a multiple of `align`, a power of two.
pub(super) fn map(bytes: usize, align: usize) -> Option<NonNull<[u8]>> {
    let aligned_near = |hint| {
        let start = map_near(hint, bytes)?;
        if !start.is_multiple_of(align) {
            // SAFETY: it was mapped just now.
            unsafe { unmap(start..start + bytes) };
        }
        Some(start)
    };
    let mut start = aligned_near(0)?;
    // Linux maps downwards, so the aligned address below is often free. Mapping more than is
    // needed comes last, since a limit on address space may not allow it.
    if !start.is_multiple_of(align) {
        start = aligned_near(start / align * align)?;
    }
    if !start.is_multiple_of(align) {
        let padded_bytes = bytes.checked_add(align)?;
        let padded = map_near(0, padded_bytes)?;
        start = padded.next_multiple_of(align);
        // SAFETY: both ends were mapped just now.
        unsafe {
            unmap(padded..start);
            unmap(start + bytes..padded + padded_bytes);
        }
    }
    memory(start, bytes)
}

fn map_near(hint: usize, bytes: usize) -> Option<usize> {
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: without `MAP_FIXED` it replaces nothing.
    let start = keeping_errno(|| unsafe { libc::mmap(pointer(hint), bytes, access, kind, -1, 0) });
    (start != libc::MAP_FAILED).then(|| start.expose_provenance())
}

/// # Safety
///
/// The pages came from here, and nobody uses them meanwhile.
pub(super) unsafe fn remap(
    pages: Range<usize>,
    bytes: usize,
    may_move: bool,
) -> Option<NonNull<[u8]>> {
    let flags = if may_move { libc::MREMAP_MAYMOVE } else { 0 };
    // SAFETY: passed on from the caller.
    let start =
        keeping_errno(|| unsafe { libc::mremap(pointer(pages.start), pages.len(), bytes, flags) });
    (start != libc::MAP_FAILED).then(|| memory(start.expose_provenance(), bytes))?
}

/// # Safety
///
/// The pages came from here, and are not used again.
pub(super) unsafe fn unmap(pages: Range<usize>) {
    // SAFETY: passed on from the caller.
    keeping_errno(|| unsafe {
        // Splitting a mapping fails once the process has too many. The memory can still go.
        if !pages.is_empty() && libc::munmap(pointer(pages.start), pages.len()) != 0 {
            discard(pages);
        }
    });
}

/// Frees the memory behind `pages`, which then read as zeros. It fails on locked pages.
///
/// # Safety
///
/// The pages came from here, and hold nothing of value.
pub(super) unsafe fn discard(pages: Range<usize>) -> bool {
    // SAFETY: passed on from the caller.
    keeping_errno(|| unsafe {
        libc::madvise(pointer(pages.start), pages.len(), libc::MADV_DONTNEED) == 0
    })
}

/// Zeroes a block by writing to those of its pages that are in memory, and discarding the others,
/// which may be in swap.
///
/// # Safety
///
/// The block lies in pages that came from here, and is the caller's.
#[inline(never)]
pub(super) unsafe fn zero_sparsely(block: Range<usize>) {
    const CHUNK_PAGES: usize = 1024;
    // SAFETY: it is given only parts of the block.
    let write = |part: Range<usize>| unsafe { pointer(part.start).write_bytes(0, part.len()) };
    let mut next = block.start.next_multiple_of(PAGE_BYTES).min(block.end);
    write(block.start..next);
    while block.end - next >= PAGE_BYTES {
        let mut states = [1u8; CHUNK_PAGES];
        let states = &mut states[..CHUNK_PAGES.min((block.end - next) / PAGE_BYTES)];
        // SAFETY: there is a byte for each page. If the call fails, they all count as in memory.
        keeping_errno(|| unsafe {
            libc::mincore(pointer(next), states.len() * PAGE_BYTES, states.as_mut_ptr())
        });
        for alike in states.chunk_by(|a, b| a & 1 == b & 1) {
            let run = next..next + alike.len() * PAGE_BYTES;
            next = run.end;
            // SAFETY: the run is part of the block.
            if alike[0] & 1 != 0 || !unsafe { discard(run.clone()) } {
                write(run);
            }
        }
    }
    write(next..block.end);
}

pub(super) fn addresses(memory: NonNull<[u8]>) -> Range<usize> {
    let start = memory.cast::<u8>().expose_provenance().get();
    start..start + memory.len()
}

pub(super) fn memory(start: usize, bytes: usize) -> Option<NonNull<[u8]>> {
    Some(NonNull::slice_from_raw_parts(NonNull::new(pointer(start).cast())?, bytes))
}

fn pointer(address: usize) -> *mut libc::c_void {
    ptr::with_exposed_provenance_mut(address)
}
