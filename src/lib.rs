//! The Cleave kernel: the glue between a PC and `cleave-mm`. Start reading at [`boot`].
//!
//! It is a library so that `main.rs` and each kernel in `tests/` can share it.

#![no_std]
// On the host this crate is empty, so that `cargo test --workspace` works on stable Rust.
#![cfg(target_os = "none")]
#![feature(abi_x86_interrupt)]

extern crate alloc;

pub mod acpi;
pub mod boot_info;
pub mod console;
pub mod cpu;
pub mod interrupts;
pub mod memory;
mod panic;
mod platform;
pub mod power;
pub mod shell;
mod stub;
pub mod testing;
pub mod units;
pub mod workloads;

pub use platform::{Kernel, Lock};

/// Takes the machine from the boot stub to a grown heap, with every CPU running.
///
/// # Safety
/// For `rust_main` only, with the address that the stub gave it.
pub unsafe fn boot(boot_information: u64) {
    cpu::init();
    console::init();
    cpu::clock::init();
    // SAFETY: the address is the boot loader's, and the memory map will reserve it.
    let info = unsafe { boot_info::init(boot_information) };
    console::attach_text_screen(info);
    println!("Cleave {}{}", env!("CARGO_PKG_VERSION"), if CHECKED { ", checked mode" } else { "" });
    info.print();

    // SAFETY: this is the boot CPU, and nothing has used any free RAM yet.
    if let Err(error) = unsafe { memory::init(info) } {
        println!("boot failed: {error}");
        power::stop(power::Outcome::Failure);
    }
    console::attach_pixel_screen(info);
    interrupts::enable();
    cpu::smp::start_all();
    cpu::jobs::run_on_all(|_| memory::HEAP.prepare_cpu());
    let (cpus, nodes) = (cpu::count(), memory::topology().nodes().count());
    println!("ready after {} ms: cpus={cpus} nodes={nodes}", cpu::clock::now().as_millis());
}

/// Whether the allocators look for memory bugs: `make run CHECKED=1`.
pub const CHECKED: bool = cfg!(feature = "checked");
