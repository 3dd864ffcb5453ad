//! Where every interrupt and exception goes. It is on the top floor, since it must reach all others.

use core::sync::atomic::Ordering::SeqCst;

use x86_64::registers::control::Cr2;
use x86_64::structures::idt::{ExceptionVector, PageFaultErrorCode};

use crate::machine::trap::{self, Registers, Vector};
use crate::machine::{apic, backoff, clock, cpu, pic, sleep, stack};
pub use crate::smp::timer;
use crate::{console, memory};

/// Lets the boot CPU take interrupts.
pub(crate) fn enable() {
    pic::init();
    clock::calibrate_timer();
    x86_64::instructions::interrupts::enable();
}

/// `boot/traps.s` calls this, with interrupts masked. A program's exceptions and system calls are left to
/// whoever ran it, to which this then returns.
pub(crate) extern "C" fn on_trap(registers: &Registers) {
    let is = |vector: Vector| registers.vector == vector as u64;
    if is(Vector::Timer) {
        as_handler(timer::tick);
        apic::end_of_interrupt();
    } else if is(Vector::Wake) || is(Vector::Alarm) {
        apic::end_of_interrupt();
    } else if is(Vector::Serial) {
        // The APIC cannot hold this one back. The input stays in the port, where the shell looks too.
        if !backoff::is_napping() {
            as_handler(console::on_serial_interrupt);
        }
    } else if !is(Vector::Spurious) && !is(Vector::SpuriousPic) && !registers.are_a_programs() {
        on_exception(registers);
    }
}

fn as_handler(work: impl FnOnce()) {
    sleep::wake();
    let depth = &cpu::current().interrupt_depth;
    // The allocators rely on this count, so none of `work` may move outside it.
    depth.fetch_add(1, SeqCst);
    work();
    depth.fetch_sub(1, SeqCst);
}

/// Panics with the cause, except for a fault on a page that compaction is moving.
fn on_exception(&Registers { vector, error_code, rip, .. }: &Registers) {
    if vector != ExceptionVector::Page as u64 {
        let name = trap::exception_name(vector);
        panic!("{name} (exception {vector}, error code {error_code:#x}) at instruction {rip:#x}");
    }
    let (address, fault) = (Cr2::read_raw(), PageFaultErrorCode::from_bits_retain(error_code));
    let is_mapped = fault.contains(PageFaultErrorCode::PROTECTION_VIOLATION);
    if !is_mapped && memory::wait_for_moving_page(address) {
        return;
    }
    stack::panic_if_guard(address, rip);
    let access = trap::describe_access(fault, is_mapped);
    panic!("page fault: {access} address {address:#x} at instruction {rip:#x}");
}
