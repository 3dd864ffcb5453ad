//! The calls that allocate and free: a few lines of fast path each, and the way to the slow one.

use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::address::{PAGE_BYTES, pointer, slice};
use super::attempts::{Placed, Request};
use super::backend::Backend;
use super::classes::{Class, MAX_EXACT_BYTES};
use super::errors::NotAllocated;
use super::manager::BuddyAllocatorManager;
use super::policy::Policy;
use super::source::Source;
use super::tracer::Call;
use crate::Platform;

/// Copying this much costs less than resizing a block in its arena.
const CHEAP_COPY_BYTES: usize = 4 << 10;

impl<P: Platform, S: Source, A: Policy> BuddyAllocatorManager<P, S, A> {
    /// Allocates a block, or gives `None` if memory is exhausted. The heap goes on working after that.
    #[inline(always)]
    pub fn allocate(&self, layout: Layout) -> Option<NonNull<u8>> {
        match self.allocate_from_cache(layout) {
            Some(block) => Some(block),
            None => {
                core::hint::cold_path();
                // SAFETY: there is no old block.
                unsafe { self.serve(layout, None) }
            }
        }
    }

    /// Like [`allocate`](Self::allocate), with every byte 0.
    #[inline]
    pub fn allocate_zeroed(&self, layout: Layout) -> Option<NonNull<u8>> {
        let block = self.allocate(layout)?;
        // SAFETY: the block is new and has this size. Only checked mode has written to it.
        unsafe {
            if cfg!(feature = "checked") {
                block.write_bytes(0, layout.size());
            } else {
                self.source().zero(slice(block.addr().get()..block.addr().get() + layout.size()));
            }
        }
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
        if !self.push_by_layout(block.addr().get(), layout) {
            core::hint::cold_path();
            self.deallocate_slowly(block.addr().get(), layout.size());
        }
    }

    /// Caches a small block without looking it up. A larger one may be shorter than its class, one that is
    /// aligned beyond a page may be a mapping, and with several nodes any may be another node's.
    #[inline(always)]
    fn push_by_layout(&self, address: usize, layout: Layout) -> bool {
        let Some(class) = Class::holding(layout.size()) else { return false };
        if layout.size() > MAX_EXACT_BYTES || !Backend::<P, S, A>::may_cache(class.bytes(), address)
        {
            return false;
        }
        if S::GROWS && (layout.align() > PAGE_BYTES || !self.backend.slots.has_one_node()) {
            core::hint::cold_path();
            return false;
        }
        self.backend.slots.push(class, address)
    }

    /// Frees a block whose size the caller does not know, as C's `free` does. It refuses a pointer
    /// that is foreign or interior; only checked mode is sure to notice a double free.
    ///
    /// # Safety
    ///
    /// If a block of this heap starts at `block`, it is live and is not used again. With a source that
    /// takes back only whole arenas, `block` does not point into one that has no live block.
    #[inline(always)]
    pub unsafe fn free(&self, block: NonNull<u8>) -> Result<(), NotAllocated> {
        if self.backend.try_to_cache(block.addr().get()) {
            return Ok(());
        }
        core::hint::cold_path();
        self.free_under_lock(block.addr().get(), None)
    }

    /// The fast path of [`allocate`](Self::allocate) alone. With this and the next, C's functions need
    /// no stack frame.
    #[doc(hidden)]
    #[inline(always)]
    pub fn allocate_from_cache(&self, layout: Layout) -> Option<NonNull<u8>> {
        Some(pointer(self.backend.slots.pop(Class::holding(layout.size())?, layout.align())?))
    }

    /// The fast path of [`free`](Self::free) alone. It returns whether that took the block.
    ///
    /// # Safety
    ///
    /// As for `free`, but `block` may be null.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn free_to_cache(&self, block: *mut u8) -> bool {
        self.backend.try_to_cache(block.addr())
    }

    /// How many bytes of a live block its owner may use: at least what was asked for.
    ///
    /// # Safety
    ///
    /// If a block of this heap starts at `block`, it is live and the caller's.
    #[inline]
    pub unsafe fn usable_size(&self, block: NonNull<u8>) -> Result<usize, NotAllocated> {
        self.checker.usable_bytes(&self.backend, block.addr().get())
    }

    /// Resizes a block and keeps its contents. With `None`, the old block is intact.
    ///
    /// Shrinking never fails, and frees the tail unless no page can be had for the arena's table. A block
    /// shrinks in place, and grows in place if what follows it is free, unless at most 4 KiB is kept and the cache has a block of the new size. A
    /// direct mapping above 64 KiB is remapped, not copied.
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
        let (address, new) =
            (block.addr().get(), Layout::from_size_align(new_size, layout.align()).ok()?);
        // SAFETY: passed on from the caller.
        unsafe {
            match self.resize_without_lock(block, layout, new) {
                None => self.serve(new, Some(&(address, layout))),
                resized => resized,
            }
        }
    }

    /// # Safety
    ///
    /// As for [`reallocate`](Self::reallocate).
    #[inline]
    unsafe fn resize_without_lock(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Option<NonNull<u8>> {
        let (class, kept_bytes) = (Class::holding(new.size())?, old.size().min(new.size()));
        if cfg!(feature = "checked") || self.tracer.is_on() {
            return None;
        }
        if Class::holding(old.size()) == Some(class)
            && (new.size() <= MAX_EXACT_BYTES || self.fills(block.addr().get(), class))
        {
            return Some(block);
        }
        if kept_bytes > CHEAP_COPY_BYTES {
            return None;
        }
        let moved = pointer(self.backend.slots.pop(class, new.align())?);
        // SAFETY: both blocks are live and have this size, and the caller gives up the old.
        unsafe {
            block.copy_to_nonoverlapping(moved, kept_bytes);
            self.deallocate(block, old);
        }
        Some(moved)
    }

    fn fills(&self, address: usize, class: Class) -> bool {
        self.backend.granted_bytes(address) == Some(class.bytes())
    }

    /// Allocates a block, or resizes an `old` one.
    ///
    /// # Safety
    ///
    /// The caller owns the old block.
    #[cold]
    #[inline(never)]
    unsafe fn serve(&self, new: Layout, old: Option<&(usize, Layout)>) -> Option<NonNull<u8>> {
        let mut traced_site = MaybeUninit::uninit();
        let (backend, call) = (&self.backend, self.tracer.begin(new, old, &mut traced_site));
        let site = self.checker.begin(backend, old);
        let kept_bytes = old.map_or(0, |(_, layout)| layout.size().min(new.size()));
        let placed = match self.checker.padded(new) {
            Some(layout) => {
                self.place(&Request { layout, old: old.map(|old| old.0), kept_bytes }, &call)
            }
            None => None,
        };
        let Some(placed) = placed else {
            self.tracer.report_failure(backend, &call);
            return None;
        };
        self.checker.stamp(backend, placed, kept_bytes, new.size(), &site);
        if let Some(&(address, layout)) = old
            && placed.is_new
        {
            // SAFETY: both blocks are live, so they are disjoint, and each has at least this size.
            unsafe { pointer(address).copy_to_nonoverlapping(pointer(placed.address), kept_bytes) };
            if !self.push_by_layout(address, layout) {
                self.checker
                    .free(backend, address, Some(layout.size()))
                    .unwrap_or_else(|error| error.panic());
            }
        }
        Some(pointer(placed.address))
    }

    #[inline]
    fn place(&self, request: &Request, call: &Call) -> Option<Placed> {
        match self.tracer.attempt(&self.backend, call, &|| self.backend.try_nearby(request, false))
        {
            None => self.slow_path(request, call),
            placed => placed,
        }
    }

    #[inline(never)]
    fn deallocate_slowly(&self, address: usize, size: usize) {
        if !(self.backend.slots.has_open_cache() && self.look_up_and_cache(address)) {
            self.free_under_lock(address, Some(size)).unwrap_or_else(|error| error.panic());
        }
    }

    /// Keeps the look-up's locals off the stack of what follows.
    #[inline]
    fn look_up_and_cache(&self, address: usize) -> bool {
        self.backend.try_to_cache(address)
    }

    #[inline(never)]
    fn free_under_lock(&self, address: usize, size: Option<usize>) -> Result<(), NotAllocated> {
        let (backend, checker) = (&self.backend, &self.checker);
        if !self.tracer.is_on() {
            return checker.free(backend, address, size);
        }
        let traced_size = size.map_or_else(|| checker.usable_bytes(backend, address), Ok)?;
        self.tracer.free(backend, address, traced_size, &|| checker.free(backend, address, size))
    }
}

// SAFETY: blocks are disjoint, as large and as aligned as asked for, and stay so until they are freed.
unsafe impl<P: Platform, S: Source, A: Policy> GlobalAlloc for BuddyAllocatorManager<P, S, A> {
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
