//! The Cleave kernel: the glue between a PC and `cleave-mm`. Start reading at [`boot`].
//!
//! Each floor uses only those below it, which `tests/machines/floors.rs` checks:
//!
//! | floor | holds |
//! | --- | --- |
//! | `interrupts`, `panic`, `stub` | what must reach every floor |
//! | `shell`, `workloads`, `testing` | what a user asks for |
//! | `process` | address spaces, system calls and the scheduler |
//! | `smp` | starting the CPUs, jobs and timers |
//! | `memory` | `cleave-mm` put to work |
//! | `firmware` | boot information and ACPI |
//! | `console` | the serial port and the screen |
//! | `machine`, `units` | descriptors, APIC, clock, barriers and the address layout |
//!
//! It is a library so that `main.rs` and each kernel in `tests/` can share it.

#![no_std]
// On the host this crate is empty, so that `cargo test --workspace` works on stable Rust.
#![cfg(target_os = "none")]
#![feature(abi_x86_interrupt, allocator_api, str_split_whitespace_remainder)]

extern crate alloc;

pub mod console;
mod firmware;
pub mod interrupts;
mod machine;
pub mod memory;
mod panic;
mod process;
pub mod shell;
mod smp;
mod stub;
pub mod testing;
pub mod units;
pub mod workloads;

use console::Display;
use firmware::boot_info::BootInfo;
pub use firmware::{acpi, boot_info};
pub use machine::platform::{Kernel, Lock};
use memory::{BootError, early};

/// What kernels that are built on this one may know of the CPUs, from whichever floor.
pub mod cpu {
    pub use crate::machine::cpu::{MAX_CPUS, count, id, in_interrupt, node, node_of};
    pub use crate::machine::{backoff, clock, fence, stack};
    pub use crate::smp::{jobs, start as smp};
}

/// Stopping the machine.
pub mod power {
    pub use crate::firmware::power_off as off;
    pub use crate::machine::power::{Outcome, stop};
}

/// Takes the machine from the boot stub to a grown heap, with every CPU running.
///
/// # Safety
/// For `rust_main` only, with the address that the stub gave it.
pub unsafe fn boot(boot_information: u64) {
    machine::init_cpu();
    console::init();
    cpu::clock::init();
    // SAFETY: the address is the boot loader's, and the memory map will reserve it.
    let info = unsafe { boot_info::init(boot_information) };
    // The stub's page tables are enough for a text screen, so that one can show an early failure.
    if let Some(display @ Display::VgaText) = info.display() {
        let memory = machine::layout::physical_to_pointer(display.memory().start);
        // SAFETY: the window has the first MiB, before and after the stub's tables go.
        unsafe { console::attach_screen(display, memory) };
    }
    println!("Cleave {}{}", env!("CARGO_PKG_VERSION"), if CHECKED { ", checked mode" } else { "" });
    info.print();

    // SAFETY: this is the boot CPU, and nothing has used any free RAM yet.
    if let Err(error) = unsafe { set_up_memory(info) } {
        println!("boot failed: {error}");
        power::stop(power::Outcome::Failure);
    }
    if let Some(display @ Display::Pixels { .. }) = info.display()
        && let Err(error) = memory::devices::map_frame_buffer(display)
    {
        println!("screen: going on without one: {error}");
    }
    smp::start::enable_boot_cpu();
    interrupts::enable();
    smp::start::start_all();
    cpu::jobs::run_on_all(|_| memory::HEAP.prepare_cpu());
    let (cpus, nodes) = (cpu::count(), memory::topology().nodes().count());
    println!("ready after {} ms: cpus={cpus} nodes={nodes}", cpu::clock::now().as_millis());
}

/// # Safety
/// Only for the boot CPU, once, while no free RAM is in use.
unsafe fn set_up_memory(info: &BootInfo) -> Result<(), BootError> {
    let mut map = early::read_map(info)?;
    let trampoline = early::take_lowest_frame(&mut map, "CPU start-up code")?;
    // SAFETY: the caller's promise, and that frame is reserved.
    unsafe {
        smp::start::install_trampoline(trampoline);
        early::set_up_paging(info, &mut map)?;
    }
    memory::find_nodes(&map);
    smp::start::describe_boot_cpu();
    // SAFETY: the same.
    unsafe { memory::init(map, smp::start::planned(), info.has_option("trace")) }?;
    memory::devices::map_apic().map_err(|_| BootError::NoRoomFor("the APIC's page tables"))
}

/// Whether the allocators look for memory bugs: `make run CHECKED=1`.
pub const CHECKED: bool = cfg!(feature = "checked");
