//! The address space.
//!
//! ```text
//! 0                      unmapped
//! 0x1_0000               a program, in its own page tables: its segments, then `brk` upward,
//!                        `mmap` downward, and at the top of the lower half, its stack
//! 0xffff_8000_0000_0000  all RAM and the first 4 GiB, at their physical address plus this (rw-)
//! 0xffff_c000_0000_0000  direct mappings: large blocks, the other CPUs' stacks, devices (rw-)
//! 0xffff_e000_0000_0000  the frame buffer, during boot (rw-)
//! 0xffff_ffff_8010_0000  the kernel's image: code (r-x), constants (r--), data (rw-)
//! ```

use core::ops::Range;

use cleave_mm::FrameRange;

pub const PAGE_BYTES: u64 = 4096;
/// Without the last page, after whose last instruction a program would go on at an invalid address.
pub const PROGRAMS: Range<u64> = 64 << 10..(1 << 47) - PAGE_BYTES;
/// Ends well below the stack, so that this has room to grow.
pub const PROGRAM_MAPPINGS: Range<u64> = PROGRAMS.start..PROGRAMS.end - (136 << 20);
pub const PHYSICAL_WINDOW: u64 = 0xffff_8000_0000_0000;
pub const DIRECT_MAPPINGS: Range<u64> = 0xffff_c000_0000_0000..0xffff_e000_0000_0000;
pub(crate) const EARLY_SCREEN: u64 = DIRECT_MAPPINGS.end;
/// From where the image lies to where it runs. In the top 2 GiB, an address fits an instruction's 32 bits.
pub const IMAGE_OFFSET: u64 = 0xffff_ffff_8000_0000;
/// The window ends here, at 64 TiB.
pub const MAX_PHYSICAL: u64 = DIRECT_MAPPINGS.start - PHYSICAL_WINDOW;

// From linker.ld.
unsafe extern "C" {
    static __code_start: u8;
    static __rodata_start: u8;
    static __data_start: u8;
    static __image_end: u8;
}

/// The physical addresses of the whole kernel. Those of its parts, below, are virtual.
pub fn image() -> Range<u64> {
    code().start - IMAGE_OFFSET..&raw const __image_end as u64 - IMAGE_OFFSET
}

pub fn code() -> Range<u64> {
    &raw const __code_start as u64..constants().start
}

pub fn constants() -> Range<u64> {
    &raw const __rodata_start as u64..&raw const __data_start as u64
}

/// Where the physical `address` can be read and written.
#[inline]
pub fn physical_to_pointer<T>(address: u64) -> *mut T {
    PHYSICAL_WINDOW.wrapping_add(address) as *mut T
}

/// The physical addresses of `frames`.
pub(crate) fn addresses_of(frames: FrameRange) -> Range<u64> {
    let start = frames.start().address().0;
    start..start + frames.bytes() as u64
}
