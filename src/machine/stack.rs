//! Each CPU has three stacks, with an unmapped guard page under each. The other CPUs' come from the
//! direct mappings. The boot CPU needs its own before those exist, so they lie in the kernel's image:
//!
//! ```text
//! | guard | double fault | guard | NMI | guard | main |
//! ```

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cleave_mm::trace::CallSite;

use super::cpu::{self, MAX_CPUS};
use super::layout::PAGE_BYTES;

const BOOT_STACKS_BYTES: u64 = Stack::Main.offset_at_boot() + Stack::Main.bytes(0);

#[repr(C, align(4096))]
pub(crate) struct BootStacks([u8; BOOT_STACKS_BYTES as usize]);
pub(crate) static mut BOOT_STACKS: BootStacks = BootStacks([0; _]);

/// Where the other CPUs' stacks start.
static STARTS: [[AtomicU64; 3]; MAX_CPUS] = [const { [const { AtomicU64::new(0) }; _] }; _];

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
        let start = match cpu {
            0 => &raw const BOOT_STACKS as u64 + self.offset_at_boot(),
            _ => STARTS[cpu][self as usize].load(Relaxed),
        };
        start..start + self.bytes(cpu)
    }

    /// For a CPU that is about to start.
    pub(crate) fn set_start(self, cpu: usize, start: u64) {
        STARTS[cpu][self as usize].store(start, Relaxed);
    }

    /// The CPU whose stack of this kind the caller is on. Unlike [`cpu::id`] it does not need `gs`, which
    /// is a program's if that was interrupted.
    pub(super) fn current_owner(self) -> usize {
        let local = 0_u8;
        let address = &raw const local as u64;
        (0..MAX_CPUS)
            .find(|&cpu| self.range(cpu).contains(&address))
            .expect("it is on such a stack")
    }

    pub(crate) const fn bytes(self, cpu: usize) -> u64 {
        match self {
            Self::DoubleFault => 8 << 10,
            Self::Nmi => 4 << 10,
            Self::Main if cpu == 0 => 128 << 10,
            Self::Main => 32 << 10,
        }
    }

    const fn offset_at_boot(self) -> u64 {
        let below = match self {
            Self::DoubleFault => return PAGE_BYTES,
            Self::Nmi => Self::DoubleFault,
            Self::Main => Self::Nmi,
        };
        below.offset_at_boot() + below.bytes(0) + PAGE_BYTES
    }
}

/// The frames in the stacks of the CPUs that run, apart from the boot CPU's.
pub(crate) fn mapped_frames() -> usize {
    let mut bytes = 0;
    for cpu in 1..cpu::count() {
        for stack in Stack::ALL {
            bytes += stack.bytes(cpu);
        }
    }
    (bytes / PAGE_BYTES) as usize
}

/// Whether `address` lies in the guard page of one of `cpu`'s stacks.
pub(crate) fn is_guard(cpu: usize, address: u64) -> bool {
    let starts = Stack::ALL.map(|stack| stack.range(cpu).start);
    starts.iter().any(|&start| (start - PAGE_BYTES..start).contains(&address))
}

/// For a page fault at `address`, by the instruction `at`.
#[inline(never)]
pub(crate) fn panic_if_guard(address: u64, at: u64) {
    if is_guard(cpu::id(), address) {
        panic!("stack overflow: guard page hit at {address:#x} by instruction {at:#x}");
    }
}

/// The calls in progress on this CPU's main stack.
#[inline(always)]
pub fn call_site() -> CallSite {
    let stack = Stack::Main.range(cpu::id());
    // SAFETY: all of it is mapped.
    unsafe { CallSite::from_frame_pointers(stack.start as usize..stack.end as usize) }
}
