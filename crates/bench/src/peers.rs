//! `GlobalAlloc` behind a spin lock, for the peers that do not bring their own.
//!
//! Each constructor's `region` must outlive the heap, and nothing else may use it meanwhile.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{self, NonNull};

use cleave_replay::Region;
use dlmalloc::Dlmalloc;
use spin::mutex::SpinMutex;

pub struct Locked<T>(SpinMutex<T>);

// SAFETY: the lock guards the heap, whose pointers lead only into its own region.
unsafe impl<T> Sync for Locked<T> {}

type Tlsf = rlsf::Tlsf<'static, u32, u32, 28, 32>;

pub unsafe fn rlsf(region: &Region) -> Locked<Tlsf> {
    let mut heap = Tlsf::new();
    // SAFETY: the region is the heap's alone, and a mapping is never at address 0.
    unsafe { heap.insert_free_block_ptr(NonNull::new_unchecked(region.memory())) };
    Locked(SpinMutex::new(heap))
}

// SAFETY: each call goes to its counterpart in rlsf, which has the same contract.
unsafe impl GlobalAlloc for Locked<Tlsf> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().allocate(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: passed on from the caller.
        unsafe { self.0.lock().deallocate(NonNull::new_unchecked(block), layout.align()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: passed on from the caller.
        let moved = unsafe {
            let layout = Layout::from_size_align_unchecked(bytes, layout.align());
            self.0.lock().reallocate(NonNull::new_unchecked(block), layout)
        };
        moved.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

/// Gives dlmalloc the whole region when it first asks, and never takes any back.
pub struct WholeRegion(Cell<Option<(usize, usize)>>);

// SAFETY: the region is handed out once.
unsafe impl dlmalloc::Allocator for WholeRegion {
    fn alloc(&self, _: usize) -> (*mut u8, usize, u32) {
        let (start, bytes) = self.0.take().unwrap_or_default();
        (ptr::with_exposed_provenance_mut(start), bytes, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        4096
    }
}

pub unsafe fn dlmalloc(region: &Region) -> Locked<Dlmalloc<WholeRegion>> {
    let source = WholeRegion(Cell::new(Some((region.start().expose_provenance(), region.bytes()))));
    Locked(SpinMutex::new(Dlmalloc::new_with_allocator(source)))
}

// SAFETY: each call goes to its counterpart in dlmalloc, which has the same contract.
unsafe impl GlobalAlloc for Locked<Dlmalloc<WholeRegion>> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: passed on from the caller.
        unsafe { self.0.lock().malloc(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: passed on from the caller.
        unsafe { self.0.lock().free(block, layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: passed on from the caller.
        unsafe { self.0.lock().realloc(block, layout.size(), layout.align(), bytes) }
    }
}
