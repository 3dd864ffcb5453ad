//! The interrupt table, which all CPUs share, and the handlers of everything but exceptions.

mod exceptions;
mod pic;
pub mod timer;

use core::sync::atomic::Ordering::SeqCst;

use spin::Once;
use x86_64::structures::idt::{InterruptDescriptorTable, InterruptStackFrame};

use crate::console;
use crate::cpu::stack::Stack;
use crate::cpu::{self, apic, backoff, fence};

#[derive(Clone, Copy)]
pub(crate) enum Vector {
    Serial = pic::FIRST_VECTOR as isize + pic::COM1_LINE as isize,
    SpuriousPic = pic::FIRST_VECTOR as isize + 7,
    Timer = 0x40,
    /// Only ends a halt.
    Wake = 0x41,
    /// Only ends a nap.
    Alarm = 0xf0,
    Spurious = 0xff,
}

static TABLE: Once<InterruptDescriptorTable> = Once::new();

pub(crate) fn load_table() {
    TABLE.call_once(build_table).load();
}

/// Lets the boot CPU take interrupts.
pub(crate) fn enable() {
    pic::init();
    timer::calibrate();
    x86_64::instructions::interrupts::enable();
}

fn build_table() -> InterruptDescriptorTable {
    let mut table = InterruptDescriptorTable::new();
    exceptions::install(&mut table);
    let nmi = table.non_maskable_interrupt.set_handler_fn(fence::on_nmi);
    // SAFETY: every CPU's TSS has this stack, and nothing else uses it.
    unsafe { nmi.set_stack_index(Stack::Nmi as u16) };
    table[Vector::Serial as u8].set_handler_fn(on_serial);
    table[Vector::Timer as u8].set_handler_fn(on_timer);
    table[Vector::Wake as u8].set_handler_fn(on_wake);
    table[Vector::Alarm as u8].set_handler_fn(on_wake);
    table[Vector::SpuriousPic as u8].set_handler_fn(on_spurious);
    table[Vector::Spurious as u8].set_handler_fn(on_spurious);
    table
}

fn as_handler(work: impl FnOnce()) {
    fence::wake();
    let depth = &cpu::current().interrupt_depth;
    // The allocators rely on this count, so none of `work` may move outside it.
    depth.fetch_add(1, SeqCst);
    work();
    depth.fetch_sub(1, SeqCst);
}

extern "x86-interrupt" fn on_serial(_: InterruptStackFrame) {
    // The APIC cannot hold this one back. The input stays in the port, where the shell looks too.
    if !backoff::is_napping() {
        as_handler(console::on_serial_interrupt);
    }
}

extern "x86-interrupt" fn on_timer(_: InterruptStackFrame) {
    as_handler(timer::tick);
    apic::end_of_interrupt();
}

extern "x86-interrupt" fn on_wake(_: InterruptStackFrame) {
    apic::end_of_interrupt();
}

extern "x86-interrupt" fn on_spurious(_: InterruptStackFrame) {}
