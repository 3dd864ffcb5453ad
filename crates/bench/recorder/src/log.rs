//! A global allocator that notes each call.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::Mutex;

/// The old address, the new address, the new size and the alignment.
pub type Call = [usize; 4];

static LOG: Mutex<Option<Vec<Call>>> = Mutex::new(None);

#[global_allocator]
static RECORDER: Recorder = Recorder;

struct Recorder;

/// The calls that `work` makes, which must all be on this thread.
pub fn record(work: impl FnOnce()) -> Vec<Call> {
    *LOG.lock().unwrap() = Some(Vec::new());
    work();
    LOG.lock().unwrap().take().expect("the log was started above")
}

fn note(old: *mut u8, new: *mut u8, bytes: usize, align: usize) {
    // The lock is taken only if this call is the log's own growth, which is to be left out.
    let Ok(mut log) = LOG.try_lock() else { return };
    if let Some(calls) = &mut *log {
        calls.push([old.addr(), new.addr(), bytes, align]);
    }
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Recorder {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: passed on from the caller.
        let block = unsafe { System.alloc(layout) };
        note(ptr::null_mut(), block, layout.size(), layout.align());
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        note(block, ptr::null_mut(), 0, layout.align());
        // SAFETY: passed on from the caller.
        unsafe { System.dealloc(block, layout) };
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: passed on from the caller.
        let moved = unsafe { System.realloc(block, layout, bytes) };
        note(block, moved, bytes, layout.align());
        moved
    }
}
