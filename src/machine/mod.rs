//! The ground floor: one x86_64 CPU, and how it reaches the others. It knows nothing of the floors above.

pub(crate) mod apic;
pub mod backoff;
pub mod clock;
pub mod cpu;
pub(crate) mod descriptors;
pub mod fence;
pub mod layout;
pub(crate) mod pic;
pub mod platform;
pub mod power;
pub(crate) mod sleep;
pub mod stack;
pub(crate) mod trap;
pub(crate) mod user;
pub(crate) mod vector_table;

use x86_64::registers::model_specific::Msr;

/// Makes the calling CPU able to report exceptions, run programs, and combine writes to a frame buffer.
pub(crate) fn init_cpu() {
    const PAGE_ATTRIBUTE_MSR: u32 = 0x277;
    /// As after a reset, but for entry 5.
    const WITH_WRITE_COMBINING: u64 = 0x0007_0106_0007_0406;
    // SAFETY: every CPU gets the same table, before it uses a page of that entry.
    unsafe { Msr::new(PAGE_ATTRIBUTE_MSR).write(WITH_WRITE_COMBINING) };
    descriptors::load();
    vector_table::load();
    user::enable();
}
