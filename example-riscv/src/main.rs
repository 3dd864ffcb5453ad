//! A kernel for QEMU's RISC-V `virt` machine, with `cleave-mm` on several harts. `make example` boots it.
//!
//! A port needs three files: `platform`, `paging` and `memory`. The others start the machine, or put
//! the allocators to work.

#![no_std]
#![no_main]

extern crate alloc;

mod big_block;
mod console;
mod exchange;
mod harts;
mod memory;
mod paging;
mod platform;
mod sbi;
mod trap;

use core::arch::{asm, global_asm};

use memory::HEAP;

global_asm!(include_str!("boot.s"));

/// QEMU's exit statuses, as in the x86 example. Neither is one that it gives by itself.
const PASSED: u32 = 33;
const FAILED: u32 = 35;

#[unsafe(no_mangle)]
extern "C" fn main(boot_hart: usize, tree: *const u8) -> ! {
    let cpus = 1 + harts::stopped().count();
    println!("hart {boot_hart} boots, of {cpus} in all");
    // SAFETY: the firmware passed this tree, and paging is off.
    let (pages, mappings) = unsafe { memory::init(tree, cpus) };
    console::map_uart(mappings);

    harts::run_on_all(mappings, || trap::with_timer(work));
    exchange::finish(cpus);

    assert_eq!((HEAP.check(), pages.check(), mappings.check()), (Ok(()), Ok(()), Ok(())));
    assert_eq!(HEAP.stats().live_bytes, 0);
    println!("ok: nothing was lost");
    exit(PASSED)
}

/// The boot hart maps and unmaps its vector while the others are busy, so they take part in its flushes.
fn work() {
    if platform::cpu_number() == 0 {
        big_block::fill_and_verify(HEAP.pages());
    }
    exchange::take_part();
}

/// Ends QEMU through its test device.
fn exit(status: u32) -> ! {
    const TEST_DEVICE: usize = 0x10_0000;
    const EXIT_WITH_STATUS: u32 = 0x3333;
    // SAFETY: this code lies at its physical address, and needs no stack. Turning paging off lets a
    // panic reach the device whatever has been mapped.
    unsafe {
        asm!(
            "csrw sie, zero",
            "csrw satp, zero",
            "sw {}, ({})",
            "1: j 1b",
            in(reg) status << 16 | EXIT_WITH_STATUS,
            in(reg) TEST_DEVICE,
            options(noreturn, nostack),
        )
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    println!("{info}");
    exit(FAILED)
}
