//! The table that the CPUs find their handlers in. Two have stacks of their own, and are handled on this
//! floor. All others lead through `boot/traps.s` to the top floor's `interrupts`.

use spin::Once;
use x86_64::registers::control::Cr2;
use x86_64::registers::model_specific::GsBase;
use x86_64::structures::idt::{
    Entry, ExceptionVector, HandlerFunc, InterruptDescriptorTable, InterruptStackFrame,
};
use x86_64::{PrivilegeLevel, VirtAddr};

use super::stack::{self, Stack};
use super::{cpu, fence};

static TABLE: Once<InterruptDescriptorTable> = Once::new();

unsafe extern "C" {
    static trap_stubs: [[u8; 16]; 256];
}

pub fn load() {
    TABLE.call_once(build).load();
}

fn build() -> InterruptDescriptorTable {
    let mut table = InterruptDescriptorTable::new();
    // SAFETY: the table is 256 entries, whose types differ only in what their handlers are called with. Each
    // stub knows that of its vector. Every CPU's TSS has the two stacks, and nothing else uses them.
    unsafe {
        let entries = &mut *(&raw mut table).cast::<[Entry<HandlerFunc>; 256]>();
        for (vector, (entry, stub)) in entries.iter_mut().zip(&trap_stubs).enumerate() {
            let is_for_programs = vector == ExceptionVector::Breakpoint as usize;
            let ring = if is_for_programs { PrivilegeLevel::Ring3 } else { PrivilegeLevel::Ring0 };
            entry.set_handler_addr(VirtAddr::from_ptr(stub)).set_privilege_level(ring);
        }
        let nmi = table.non_maskable_interrupt.set_handler_fn(fence::on_nmi);
        nmi.set_stack_index(Stack::Nmi as u16);
        let double_fault = table.double_fault.set_handler_fn(on_double_fault);
        double_fault.set_stack_index(Stack::DoubleFault as u16);
    }
    table
}

/// A stack overflow ends here, because the CPU finds no room for the page fault's frame.
extern "x86-interrupt" fn on_double_fault(frame: InterruptStackFrame, _: u64) -> ! {
    GsBase::write(VirtAddr::from_ptr(&cpu::CPUS[Stack::DoubleFault.current_owner()]));
    let (at, stack) = (frame.instruction_pointer, frame.stack_pointer);
    stack::panic_if_guard(Cr2::read_raw(), at.as_u64());
    panic!("double fault at instruction {at:#x}, with stack pointer {stack:#x}");
}
