//! CPU exceptions. Each ends in a panic that names its cause, except a fault on a page that
//! compaction is moving.

use x86_64::registers::control::Cr2;
use x86_64::set_general_handler;
use x86_64::structures::idt::{
    ExceptionVector, InterruptDescriptorTable, InterruptStackFrame, PageFaultErrorCode as Fault,
};

use crate::cpu::stack::{self, Stack};
use crate::{cpu, memory};

pub fn install(table: &mut InterruptDescriptorTable) {
    set_general_handler!(table, on_exception, 0..32);
    table.page_fault.set_handler_fn(on_page_fault);
    let double_fault = table.double_fault.set_handler_fn(on_double_fault);
    // SAFETY: every CPU's TSS has this stack, and nothing else uses it.
    unsafe { double_fault.set_stack_index(Stack::DoubleFault as u16) };
}

fn on_exception(frame: InterruptStackFrame, vector: u8, error_code: Option<u64>) {
    let name = match ExceptionVector::try_from(vector) {
        Ok(ExceptionVector::Division) => "division error",
        Ok(ExceptionVector::Debug) => "debug trap",
        Ok(ExceptionVector::Breakpoint) => "breakpoint",
        Ok(ExceptionVector::InvalidOpcode) => "invalid opcode",
        Ok(ExceptionVector::DeviceNotAvailable) => "floating point is not available",
        Ok(ExceptionVector::InvalidTss) => "invalid TSS",
        Ok(ExceptionVector::SegmentNotPresent) => "segment or handler not present",
        Ok(ExceptionVector::Stack) => "stack segment fault",
        Ok(ExceptionVector::GeneralProtection) => "general protection fault",
        Ok(ExceptionVector::AlignmentCheck) => "alignment check",
        Ok(ExceptionVector::MachineCheck) => "machine check",
        _ => "unexpected exception",
    };
    let (at, code) = (frame.instruction_pointer, error_code.unwrap_or(0));
    panic!("{name} (exception {vector}, error code {code:#x}) at instruction {at:#x}");
}

extern "x86-interrupt" fn on_page_fault(frame: InterruptStackFrame, fault: Fault) {
    let address = Cr2::read_raw();
    let mapped = fault.contains(Fault::PROTECTION_VIOLATION);
    if !mapped && memory::wait_for_moving_page(address) {
        return;
    }
    check_for_stack_overflow(address, &frame);
    let (access, state) = if fault.contains(Fault::INSTRUCTION_FETCH) {
        ("execution of", "non-executable")
    } else if fault.contains(Fault::CAUSED_BY_WRITE) {
        ("write to", "read-only")
    } else {
        ("read of", "protected")
    };
    let (state, at) = (if mapped { state } else { "unmapped" }, frame.instruction_pointer);
    panic!("page fault: {access} {state} address {address:#x} at instruction {at:#x}");
}

/// A stack overflow ends here, because the CPU finds no room for the page fault's frame.
extern "x86-interrupt" fn on_double_fault(frame: InterruptStackFrame, _: u64) -> ! {
    check_for_stack_overflow(Cr2::read_raw(), &frame);
    let (at, stack) = (frame.instruction_pointer, frame.stack_pointer);
    panic!("double fault at instruction {at:#x}, with stack pointer {stack:#x}");
}

fn check_for_stack_overflow(address: u64, frame: &InterruptStackFrame) {
    if stack::is_guard(cpu::id(), address) {
        let at = frame.instruction_pointer;
        panic!("stack overflow: guard page hit at {address:#x} by instruction {at:#x}");
    }
}
