//! glibc's other names for the family. A program that defines `malloc` itself calls these to reach the
//! real one, so they must not go through the usual names.

use std::ffi::c_void;

use cleave_malloc::Family;
use cleave_malloc::linux::{Mmap, Process, Threads};

use crate::HEAP;

#[inline(always)]
fn family() -> Family<'static, Threads, Mmap, Process> {
    Family::new(&HEAP)
}

macro_rules! aliases {
    ($($alias:ident = $method:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $alias($($argument: $type),*) $(-> $result)? {
            #[allow(unused_unsafe, reason = "only some of them take a block")]
            // SAFETY: glibc asks the same of our caller.
            unsafe { family().$method($($argument),*) }
        }
    )*};
}

aliases! {
    __libc_malloc = malloc(size: usize) -> *mut c_void;
    __libc_calloc = calloc(count: usize, size: usize) -> *mut c_void;
    __libc_realloc = realloc(block: *mut c_void, size: usize) -> *mut c_void;
    __libc_reallocarray = reallocarray(block: *mut c_void, count: usize, size: usize) -> *mut c_void;
    __libc_memalign = memalign(align: usize, size: usize) -> *mut c_void;
    __libc_valloc = valloc(size: usize) -> *mut c_void;
    __libc_pvalloc = pvalloc(size: usize) -> *mut c_void;
    __libc_free = free(block: *mut c_void);
    cfree = free(block: *mut c_void);
}
