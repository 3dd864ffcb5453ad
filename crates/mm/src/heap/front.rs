//! The heap's public calls. Each is a few lines of fast path, and a detour for everything else.

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ptr::{self, NonNull};

use super::classes::Class;
use super::{BuddyAllocatorManager, Source, pointer, slice};
use crate::Platform;

/// No live block of this heap starts at the address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotAllocated(pub(super) usize);

impl fmt::Display for NotAllocated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x} is not a live block of this heap", self.0)
    }
}

impl core::error::Error for NotAllocated {}

impl NotAllocated {
    #[cold]
    pub(super) fn panic(self) -> ! {
        panic!("invalid or double free: {self}")
    }
}

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// Allocates a block, or gives `None` if memory is exhausted. The heap goes on working after that.
    #[inline(always)]
    pub fn allocate(&self, layout: Layout) -> Option<NonNull<u8>> {
        match Class::of(layout).and_then(|class| self.caches.fast_allocate.pop(class)) {
            Some(address) => Some(pointer(address)),
            None => self.allocate_by_detour(layout),
        }
    }

    /// Like [`allocate`](Self::allocate), with every byte 0.
    #[inline]
    pub fn allocate_zeroed(&self, layout: Layout) -> Option<NonNull<u8>> {
        let block = self.allocate(layout)?;
        // SAFETY: the block is new and has this size.
        unsafe {
            self.source().zero(slice(block.addr().get()..block.addr().get() + layout.size()))
        };
        Some(block)
    }

    /// Frees a block, on any CPU.
    ///
    /// # Safety
    ///
    /// `block` is a live block of this heap and is not used again. `layout` has the size and alignment
    /// that it was last given, or its [usable size](Self::usable_size) and at most that alignment.
    #[inline(always)]
    pub unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        let address = block.addr().get();
        if Class::of(layout).and_then(|class| self.caches.fast_free.push(class, address)).is_none()
        {
            self.deallocate_by_detour(address, layout);
        }
    }

    /// Frees a block whose size the caller does not know, as C's `free` does. It refuses a pointer
    /// that is foreign or interior; only checked mode is sure to notice a double free.
    ///
    /// # Safety
    ///
    /// If a block of this heap starts at `block`, it is live and is not used again.
    #[inline]
    pub unsafe fn free(&self, block: NonNull<u8>) -> Result<(), NotAllocated> {
        let address = block.addr().get();
        let class = self.place_of(address).and_then(|place| place.class());
        match class.and_then(|class| self.caches.fast_free.push(class, address)) {
            Some(()) => Ok(()),
            None => self.free_by_detour(address, None),
        }
    }

    /// How many bytes of a live block its owner may use: at least what was asked for.
    ///
    /// # Safety
    ///
    /// If a block of this heap starts at `block`, it is live and the caller's.
    #[inline]
    pub unsafe fn usable_size(&self, block: NonNull<u8>) -> Result<usize, NotAllocated> {
        self.usable_bytes(block.addr().get())
    }

    /// Resizes a block and keeps its contents. With `None`, the old block is intact.
    ///
    /// A block stays where it is within its size class. An arena block also shrinks in place, unless
    /// a slab suits it much better, and grows in place if what follows it is free. A direct mapping
    /// is remapped, not copied.
    ///
    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate), if the call succeeds.
    #[inline]
    pub unsafe fn reallocate(
        &self,
        block: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Option<NonNull<u8>> {
        let new = Layout::from_size_align(new_size, layout.align()).ok()?;
        // SAFETY: passed on from the caller.
        unsafe { self.reallocate_by_detour(block.addr().get(), layout, new) }.map(pointer)
    }
}

// SAFETY: blocks are disjoint, as large and as aligned as asked for, and stay so until they are freed.
unsafe impl<P: Platform, S: Source> GlobalAlloc for BuddyAllocatorManager<P, S> {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.allocate(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.allocate_zeroed(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `GlobalAlloc` asks the same of our caller, and a live block is not null.
        unsafe { self.deallocate(NonNull::new_unchecked(block), layout) };
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as in `dealloc`.
        unsafe { self.reallocate(NonNull::new_unchecked(block), layout, new_size) }
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}
