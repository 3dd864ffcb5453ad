//! Every fault ends in a message that names it, on any CPU and whichever lock is held.

#![cfg(any(target_os = "none", rust_analyzer))]
#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(cleave_kernel::testing::run)]
#![reexport_test_harness_main = "run_tests"]

extern crate alloc;

use alloc::boxed::Box;
use core::alloc::Layout;
use core::arch::asm;
use core::hint::black_box;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cleave_kernel::console::CONSOLE;
use cleave_kernel::cpu::jobs;
use cleave_kernel::memory::layout::{self, physical_to_pointer};
use cleave_kernel::{Lock, memory, should_panic};
use cleave_mm::Request;
use x86_64::instructions::interrupts::without_interrupts;

cleave_kernel::test_kernel!["--mem 32M --cpus 2"];

fn write(address: u64) {
    // SAFETY: every caller passes an address that faults, or is its own.
    unsafe { asm!("mov byte ptr [{}], 0", in(reg) address) };
}

fn execute(address: u64) {
    // SAFETY: as in `write`.
    unsafe { asm!("call {}", in(reg) address, clobber_abi("C")) };
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(recurse(depth + 1)) }
}

should_panic! {
    "tests/faults.rs: & the answer is 42" fn a_panic_names_its_message_and_place() {
        panic!("the answer is {}", black_box(42));
    }

    "write to unmapped address 0x0 " fn address_0_is_unmapped() {
        write(0);
    }

    "write to read-only address 0xffffffff80100000 " fn code_is_read_only() {
        write(layout::code().start);
    }

    "write to read-only address 0xffff8000" fn constants_are_read_only_in_the_window_too() {
        write(physical_to_pointer::<u8>(layout::constants().start - layout::IMAGE_OFFSET) as u64);
    }

    "execution of non-executable" fn data_is_not_executable() {
        execute(&raw const CONSOLE as u64);
    }

    "execution of non-executable" fn the_heap_is_not_executable() {
        execute(Box::into_raw(Box::new(0xc3_u8)) as u64);
    }

    "write to unmapped address 0xffffc0" fn a_direct_mapping_ends_in_a_guard_page() {
        let mapping = memory::mappings().map(Layout::new::<[u8; 8192]>()).unwrap();
        write(mapping.addr().get() as u64 + 8192);
    }

    "CPU 1 & write to unmapped address 0xffffc0" fn a_freed_mapping_leaves_a_busy_cpus_tlb() {
        let mapping = memory::mappings().map(Layout::new::<[u8; 8192]>()).unwrap();
        let address = mapping.addr().get() as u64;
        let (is_in_tlb, is_freed) = (AtomicBool::new(false), AtomicBool::new(false));
        let wait_for = |flag: &AtomicBool| while !flag.load(SeqCst) { core::hint::spin_loop() };
        jobs::run_on_all(|cpu| {
            if cpu == 0 {
                wait_for(&is_in_tlb);
                let start = NonNull::new(address as *mut u8).unwrap();
                // SAFETY: the only later use is the one that must fault.
                unsafe { memory::mappings().unmap(NonNull::slice_from_raw_parts(start, 8192)) };
                return is_freed.store(true, SeqCst);
            }
            without_interrupts(|| {
                write(address);
                is_in_tlb.store(true, SeqCst);
                wait_for(&is_freed);
                write(address);
            });
        });
    }

    "write to unmapped address 0xffffc0" fn a_stack_has_a_guard_page_between_it_and_its_neighbour() {
        let stacks = [(); 2].map(|()| memory::mappings().map_stack(8192, None).unwrap());
        write(stacks[1].start() as u64);
        write(stacks[1].start() as u64 - 1);
    }

    "CPU 0 & stack overflow" fn the_boot_stack_overflows() {
        recurse(0);
    }

    "CPU 1 & stack overflow" fn another_cpus_stack_overflows() {
        jobs::run_on(1, || recurse(0));
    }

    "invalid opcode" fn an_invalid_opcode() {
        // SAFETY: it only faults.
        unsafe { asm!("ud2") };
    }

    "general protection fault" fn an_address_that_is_not_canonical() {
        write(1 << 63);
    }

    "lock \"twice\" is already held by CPU 0" fn locking_twice() {
        let lock = Lock::new("twice", ());
        let _held = (lock.lock(), lock.lock());
    }

    "before and after input" fn input_does_not_cut_a_panic_short() {
        panic!("before {} input", core::fmt::from_fn(|f| {
            // SAFETY: it calls the NMI's handler, as a byte on the serial port does.
            unsafe { asm!("int 2") };
            f.write_str("and after")
        }));
    }

    "while printing" fn a_panic_while_this_cpu_holds_the_console() {
        let _held = CONSOLE.lock();
        panic!("while printing");
    }

    "CPU 1 & the other is stuck" fn a_panic_while_another_cpu_holds_the_console_for_ever() {
        let is_held = AtomicBool::new(false);
        jobs::run_on_all(|cpu| {
            let _held = (cpu == 0).then(|| (CONSOLE.lock(), is_held.store(true, SeqCst)));
            loop {
                assert!(cpu == 0 || !is_held.load(SeqCst), "the other is stuck");
            }
        });
    }

    "leaked 4096 heap bytes" fn a_test_that_leaks_a_block_fails() {
        // With checked mode's red zone and trailer, it is the same size.
        const BYTES: usize = if cfg!(feature = "checked") { 4096 - 144 } else { 4096 };
        black_box(Box::leak(Box::new([0_u8; BYTES])));
    }

    "leaked 0 heap bytes and 1 frames" fn a_test_that_leaks_a_frame_fails() {
        memory::pages().allocate(Request::FRAME).unwrap().leak();
    }
}
