//! Each CPU's GDT and TSS: the segments of both rings, and the stacks for double faults and NMIs.

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, Segment};
use x86_64::instructions::tables::load_tss;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};

use super::cpu::{self, MAX_CPUS};
use super::stack::Stack;

/// `syscall` takes the selector after this one for the stack.
pub const KERNEL_CODE: u16 = 0x08;
pub const USER_DATA: u16 = 0x18 | 3;
pub const USER_CODE: u16 = 0x20 | 3;

static GDT: [Once<GlobalDescriptorTable>; MAX_CPUS] = [const { Once::new() }; MAX_CPUS];

pub fn load() {
    let (cpu, task_state) = (cpu::id(), cpu::current().task_state.get());
    let mut gdt = GlobalDescriptorTable::new();
    let code = gdt.append(Descriptor::kernel_code_segment());
    gdt.append(Descriptor::kernel_data_segment());
    let user = [Descriptor::user_data_segment(), Descriptor::user_code_segment()]
        .map(|it| gdt.append(it).0);
    assert_eq!((code.0, user), (KERNEL_CODE, [USER_DATA, USER_CODE]));
    // SAFETY: the task state is this CPU's for good, and not yet in use. Both selectors belong to the table
    // that is loaded.
    unsafe {
        for stack in [Stack::DoubleFault, Stack::Nmi] {
            (*task_state).interrupt_stack_table[stack as usize] =
                VirtAddr::new(stack.range(cpu).end);
        }
        let task = gdt.append(Descriptor::tss_segment_unchecked(task_state));
        GDT[cpu].call_once(|| gdt).load();
        CS::set_reg(code);
        load_tss(task);
    }
}
