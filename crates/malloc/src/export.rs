//! The C symbols.

/// Defines every function of `cleave_malloc.h` on a static [`Heap`](cleave_mm::Heap), with a type
/// that implements [`Host`](crate::Host). Use it once in a program.
///
/// ```no_run
/// use cleave_mm::Heap;
///
/// static mut MEMORY: [u8; 1 << 20] = [0; _];
/// // SAFETY: nothing else uses `MEMORY`.
/// static HEAP: Heap = unsafe { Heap::with_region(&raw mut MEMORY) };
///
/// struct Kernel;
///
/// impl cleave_malloc::Host for Kernel {
///     fn set_errno(_: core::ffi::c_int) {}
///     fn abort(message: core::fmt::Arguments<'_>) -> ! {
///         panic!("{message}")
///     }
/// }
///
/// cleave_malloc::export_malloc!(HEAP, Kernel);
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! export_malloc {
    ($heap:expr, $host:ty) => {
        $crate::export_malloc!(@on $crate::Family::<_, _, $host, _>::new(&$heap));
    };
    (@on $family:expr) => {
        const _: () = {
            use ::core::ffi::{c_int, c_void};

            #[unsafe(no_mangle)]
            extern "C" fn malloc(size: usize) -> *mut c_void {
                $family.malloc(size)
            }

            #[unsafe(no_mangle)]
            extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
                $family.calloc(count, size)
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
                // SAFETY: C asks the same of our caller.
                unsafe { $family.realloc(block, size) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn reallocarray(
                block: *mut c_void,
                count: usize,
                size: usize,
            ) -> *mut c_void {
                // SAFETY: C asks the same of our caller.
                unsafe { $family.reallocarray(block, count, size) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn free(block: *mut c_void) {
                // SAFETY: C asks the same of our caller.
                unsafe { $family.free(block) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn free_sized(block: *mut c_void, size: usize) {
                // SAFETY: C asks the same of our caller.
                unsafe { $family.free_sized(block, size) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn free_aligned_sized(block: *mut c_void, align: usize, size: usize) {
                // SAFETY: C asks the same of our caller.
                unsafe { $family.free_aligned_sized(block, align, size) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn posix_memalign(
                result: *mut *mut c_void,
                align: usize,
                size: usize,
            ) -> c_int {
                // SAFETY: POSIX asks the same of our caller.
                unsafe { $family.posix_memalign(result, align, size) }
            }

            #[unsafe(no_mangle)]
            extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
                $family.aligned_alloc(align, size)
            }

            #[unsafe(no_mangle)]
            extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
                $family.memalign(align, size)
            }

            #[unsafe(no_mangle)]
            extern "C" fn valloc(size: usize) -> *mut c_void {
                $family.valloc(size)
            }

            #[unsafe(no_mangle)]
            extern "C" fn pvalloc(size: usize) -> *mut c_void {
                $family.pvalloc(size)
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
                // SAFETY: glibc asks the same of our caller.
                unsafe { $family.usable_size(block) }
            }

            #[unsafe(no_mangle)]
            extern "C" fn cleave_malloc_stats() -> $crate::Stats {
                $family.stats()
            }
        };
    };
}
