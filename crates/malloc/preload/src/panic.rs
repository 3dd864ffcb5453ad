//! The heap panics when it finds that the program has damaged it, perhaps with a lock held. From
//! there to the abort, nothing may call `malloc`.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cleave_malloc::Host;
use cleave_malloc::linux::Process;

const SCRATCH_BYTES: usize = 16 << 10;

static mut SCRATCH: [u8; SCRATCH_BYTES] = [0; _];

/// Serves the only allocation that Rust code makes here: the text of a panic.
struct Scratch {
    used_bytes: AtomicUsize,
}

#[global_allocator]
static ALLOCATOR: Scratch = Scratch { used_bytes: AtomicUsize::new(0) };

// SAFETY: each block lies in a stretch of `SCRATCH` that is handed out once.
unsafe impl GlobalAlloc for Scratch {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let bytes = layout.size() + layout.align();
        let claim = |used: usize| used.checked_add(bytes).filter(|&end| end <= SCRATCH_BYTES);
        self.used_bytes.fetch_update(Relaxed, Relaxed, claim).map_or(ptr::null_mut(), |offset| {
            let start = (&raw mut SCRATCH).cast::<u8>().wrapping_add(offset);
            start.map_addr(|address| address.next_multiple_of(layout.align()))
        })
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

pub(crate) fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        Process::abort(format_args!("{}", panic.payload_as_str().unwrap_or("the heap is damaged")))
    }));
}
