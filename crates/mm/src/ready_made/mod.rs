//! Platforms and page-table formats that a kernel can use as they are.

#[cfg(feature = "critical-section")]
mod critical_section;
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
mod one_cpu;
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
mod x86_mmu;

#[cfg(feature = "critical-section")]
pub use self::critical_section::CriticalSection;
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
pub use {
    one_cpu::OneCpu,
    x86_mmu::{Shootdown, X86Mmu},
};
