//! Stacks and device memory: ranges of 4 KiB pages that never move, and that unmap themselves.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::{self, NonNull};

use super::packing::Contents;
use super::{Caching, DirectMappings, Mmu, SLOT_BYTES};
use crate::frame::{as_slice, frames_touching};
use crate::pages::Shortfall;
use crate::{FRAME_BYTES, Frame, NodeId, PageError, PhysAddr, Platform, Request};

/// A [stack](DirectMappings::map_stack) or a [device's memory](DirectMappings::map_device), with an
/// unmapped page on each side. Dropping it unmaps it, and waits for every CPU to flush its TLB.
#[must_use = "dropping a range unmaps it"]
pub struct VirtualRange<'m, P: Platform, M: Mmu> {
    mappings: &'m DirectMappings<P, M>,
    addresses: Range<usize>,
    is_device: bool,
}

impl<P: Platform, M: Mmu> VirtualRange<'_, P, M> {
    /// Its first byte. A stack's guard page lies just below.
    pub fn start(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.addresses.start)
    }

    /// Just past its last byte, which is where a stack pointer begins.
    pub fn end(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.addresses.end)
    }

    /// Keeps it mapped for good.
    pub fn leak(self) -> NonNull<[u8]> {
        as_slice(ManuallyDrop::new(self).addresses.clone()).expect("slot 0 is never used")
    }
}

impl<P: Platform, M: Mmu> Drop for VirtualRange<'_, P, M> {
    fn drop(&mut self) {
        let Range { start, end } = self.addresses;
        let pages = start - start % FRAME_BYTES..end.next_multiple_of(FRAME_BYTES);
        self.mappings.remove_range(pages, self.is_device);
    }
}

impl<P: Platform, M: Mmu> fmt::Debug for VirtualRange<'_, P, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VirtualRange({:p}..{:p})", self.start(), self.end())
    }
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// A stack of `bytes`, rounded up to pages, with undefined contents. All of it is mapped at once, and it
    /// never faults or moves. Its frames are only from `node`, or with `None` from the nearest that has any.
    /// Short stacks share page tables, so each costs little more than its frames.
    ///
    /// ```
    /// # let mappings = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/mappings.rs"));
    /// let stack = mappings.map_stack(16 << 10, None)?;
    /// let stack_pointer = stack.end();
    /// assert!(mappings.translate(stack_pointer.addr() - 8).is_some());
    /// assert_eq!(mappings.translate(stack.start().addr() - 8), None); // the guard page
    /// # Ok::<(), cleave_mm::PageError>(())
    /// ```
    pub fn map_stack(
        &self,
        bytes: usize,
        node: Option<NodeId>,
    ) -> Result<VirtualRange<'_, P, M>, PageError> {
        if node.is_some_and(|node| self.pages.nodes_by_distance(node).is_empty()) {
            return Err(PageError::NoSuchNode);
        }
        let bytes = bytes.checked_next_multiple_of(FRAME_BYTES).ok_or(PageError::WindowFull)?;
        let request = node.map_or(Request::FRAME, |node| Request::FRAME.on_node(node));
        let shortfall = Shortfall::new(request, bytes / FRAME_BYTES);
        let start = self.map_range(bytes, Contents::Stack(node), &shortfall)?;
        Ok(VirtualRange { mappings: self, addresses: start..start + bytes, is_device: false })
    }

    /// Maps `bytes` of a device from `address` on. Neither need be aligned, and
    /// [`start`](VirtualRange::start) is where `address` itself lies.
    ///
    /// ```
    /// use cleave_mm::{Caching, PhysAddr};
    /// # let mappings = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/docs/mappings.rs"));
    ///
    /// // SAFETY: nothing else maps the local APIC.
    /// let apic = unsafe { mappings.map_device(PhysAddr(0xfee0_0000), 0x400, Caching::Uncached) }?;
    /// let end_of_interrupt = apic.start().wrapping_add(0xb0).cast::<u32>();
    /// # Ok::<(), cleave_mm::PageError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Besides running out, [`IsRam`](PageError::IsRam) for frames that the page allocator hands out, and
    /// [`Unsupported`](PageError::Unsupported) if [`Mmu::encode_device`] has no entry for them.
    ///
    /// # Safety
    ///
    /// `caching` suits everything in the pages that the range touches, and no other mapping of them that
    /// is in use has a different kind.
    pub unsafe fn map_device(
        &self,
        address: PhysAddr,
        bytes: usize,
        caching: Caching,
    ) -> Result<VirtualRange<'_, P, M>, PageError> {
        let end = address.0.checked_add(bytes as u64).ok_or(PageError::Unsupported)?;
        let frames = frames_touching(address.0..end);
        if let Some(ram) = self.pages.first_managed_in(&frames) {
            return Err(PageError::IsRam(Frame(ram.start).address()));
        }
        let mapped_bytes = frames.len().checked_mul(FRAME_BYTES).ok_or(PageError::WindowFull)?;
        let contents = Contents::Device { first: Frame(frames.start), caching };
        let shortfall = Shortfall::new(Request::FRAME, mapped_bytes / SLOT_BYTES);
        let start =
            self.map_range(mapped_bytes, contents, &shortfall)? + address.0 as usize % FRAME_BYTES;
        Ok(VirtualRange { mappings: self, addresses: start..start + bytes, is_device: true })
    }

    fn map_range(
        &self,
        bytes: usize,
        contents: Contents,
        shortfall: &Shortfall,
    ) -> Result<usize, PageError> {
        if bytes == 0 {
            return Err(PageError::ZeroSize);
        }
        if !self.has_room_for(bytes, 1) {
            return Err(PageError::WindowFull);
        }
        let attempt = |_| match self.try_map_range(bytes, contents) {
            Err(PageError::OutOfMemory) => None,
            outcome => Some(outcome),
        };
        self.pages.slow_path(shortfall, &attempt).unwrap_or(Err(PageError::OutOfMemory))
    }
}
