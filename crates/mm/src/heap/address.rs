//! The heap works on addresses. All its memory had its provenance exposed on the way in.

use core::ops::Range;
use core::ptr::NonNull;

pub(super) const PAGE_BYTES: usize = crate::FRAME_BYTES;
/// Every block's address and size are multiples of this.
pub(super) const UNIT_BYTES: usize = 16;

#[inline]
pub(super) fn pointer(address: usize) -> NonNull<u8> {
    // SAFETY: callers pass addresses within the heap's memory, which does not include address 0.
    unsafe { NonNull::new_unchecked(core::ptr::with_exposed_provenance_mut(address)) }
}

#[inline]
pub(super) fn slice(addresses: Range<usize>) -> NonNull<[u8]> {
    NonNull::slice_from_raw_parts(pointer(addresses.start), addresses.len())
}

pub(super) fn addresses(memory: NonNull<[u8]>) -> Range<usize> {
    region_addresses(memory.as_ptr())
}

/// A region that ends with the address space loses its last byte.
pub(super) fn region_addresses(region: *mut [u8]) -> Range<usize> {
    let start = region.cast::<u8>().expose_provenance();
    start..start.saturating_add(region.len())
}

/// The pages that lie wholly in `memory`. The result may be empty.
pub(super) fn whole_pages(memory: &Range<usize>) -> Range<usize> {
    memory.start.next_multiple_of(PAGE_BYTES)..memory.end & !(PAGE_BYTES - 1)
}

/// The largest power of two at the start of `memory` that is aligned to its size. `memory` is not empty.
pub(super) fn first_aligned_block(memory: &Range<usize>) -> Range<usize> {
    memory.start..memory.start + (1 << memory.len().ilog2().min(memory.start.trailing_zeros()))
}

/// A power of two as it is written: 2 and "K" for 2,048.
pub(super) fn with_prefix(bytes: usize) -> (usize, &'static str) {
    (1 << (bytes.ilog2() % 10), ["", "K", "M", "G", "T", "P", "E"][bytes.ilog2() as usize / 10])
}
