//! Each CPU has three stacks, with an unmapped guard page under each:
//!
//! ```text
//! | guard | double fault | guard | NMI | guard | main |
//! ```
//!
//! The boot CPU's lie in the kernel's image, and the others' at [`layout::STACKS`].

use core::arch::asm;
use core::ops::Range;

use crate::memory::layout::{self, PAGE_BYTES};

const DOUBLE_FAULT_END: u64 = PAGE_BYTES + (8 << 10);
const NMI_END: u64 = DOUBLE_FAULT_END + PAGE_BYTES + (4 << 10);
const MAIN_START: u64 = NMI_END + PAGE_BYTES;
const BOOT_CPU_END: u64 = MAIN_START + (128 << 10);
const OTHER_CPU_END: u64 = MAIN_START + (32 << 10);

#[repr(C, align(4096))]
pub(crate) struct BootStacks([u8; BOOT_CPU_END as usize]);
pub(crate) static mut BOOT_STACKS: BootStacks = BootStacks([0; _]);

/// The first two are also indices into the interrupt stack table.
#[derive(Clone, Copy)]
pub enum Stack {
    DoubleFault,
    Nmi,
    Main,
}

impl Stack {
    pub const ALL: [Self; 3] = [Self::DoubleFault, Self::Nmi, Self::Main];

    pub fn range(self, cpu: usize) -> Range<u64> {
        let (base, end) = match cpu {
            0 => (&raw const BOOT_STACKS as u64, BOOT_CPU_END),
            _ => (layout::STACKS + cpu as u64 * OTHER_CPU_END, OTHER_CPU_END),
        };
        let offsets = match self {
            Self::DoubleFault => PAGE_BYTES..DOUBLE_FAULT_END,
            Self::Nmi => DOUBLE_FAULT_END + PAGE_BYTES..NMI_END,
            Self::Main => MAIN_START..end,
        };
        base + offsets.start..base + offsets.end
    }
}

/// Whether `address` lies in the guard page of one of `cpu`'s stacks.
pub(crate) fn is_guard(cpu: usize, address: u64) -> bool {
    let starts = Stack::ALL.map(|stack| stack.range(cpu).start);
    starts.iter().any(|&start| (start - PAGE_BYTES..start).contains(&address))
}

/// The return addresses of the calls in progress, innermost first. The walk follows frame pointers
/// only upward and only inside the main stack, so a broken chain ends it and does no harm.
#[inline(always)]
pub fn return_addresses() -> impl Iterator<Item = usize> {
    let mut frame: u64;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, rbp", out(reg) frame, options(nomem, nostack, preserves_flags)) };
    let mut unvisited = Stack::Main.range(super::id());
    core::iter::from_fn(move || {
        if frame < unvisited.start || frame > unvisited.end - 16 || !frame.is_multiple_of(8) {
            return None;
        }
        // SAFETY: both words lie in this CPU's stack, and are aligned.
        let [caller_frame, address] = unsafe { (frame as *const [u64; 2]).read_volatile() };
        unvisited.start = frame + 16;
        frame = caller_frame;
        Some(address)
    })
    // An exception's frame holds an error code in that place.
    .filter(|address| layout::code().contains(address))
    .map(|address| address as usize)
}
