//! What every probe does: one call of each kind to its global allocator.
//!
//! The other files here are the programs. `src/footprint.rs` gives each a manifest and builds it.

extern crate alloc;

use alloc::alloc::{Layout, alloc, alloc_zeroed, dealloc, realloc};
use core::hint::black_box;
use core::panic::PanicInfo;

pub static mut REGION: [u8; 1 << 20] = [0; 1 << 20];

// For the start-up code, `memcpy` and `memset`.
#[link(name = "c")]
unsafe extern "C" {}

/// Gives the exit status, which is 0 if every request was met.
pub fn run() -> i32 {
    // The null allocator's program has the region too, so that it drops out of the difference.
    black_box(&raw mut REGION);
    // Hidden, so that no size or alignment has its path optimised away.
    let layout = || black_box(Layout::new::<[u64; 8]>());
    // SAFETY: no size is 0, and each block is checked, then used with the layout that it has.
    unsafe {
        let (plain, zeroed) = (black_box(alloc(layout())), black_box(alloc_zeroed(layout())));
        if plain.is_null() || zeroed.is_null() {
            return 1;
        }
        dealloc(plain, layout());
        black_box(realloc(zeroed, layout(), black_box(4096))).is_null().into()
    }
}

#[panic_handler]
fn panic(_: &PanicInfo) -> ! {
    loop {}
}
