//! Each CPU's GDT and TSS. Their one job is to name the stacks for double faults and NMIs.

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, Segment};
use x86_64::instructions::tables::load_tss;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::tss::TaskStateSegment;

use super::cpu::{self, MAX_CPUS};
use super::stack::Stack;

static TSS: [Once<TaskStateSegment>; MAX_CPUS] = [const { Once::new() }; MAX_CPUS];
static GDT: [Once<GlobalDescriptorTable>; MAX_CPUS] = [const { Once::new() }; MAX_CPUS];

pub fn load() {
    let cpu = cpu::id();
    let tss = TSS[cpu].call_once(|| {
        let mut tss = TaskStateSegment::new();
        for stack in [Stack::DoubleFault, Stack::Nmi] {
            tss.interrupt_stack_table[stack as usize] = VirtAddr::new(stack.range(cpu).end);
        }
        tss
    });
    let mut gdt = GlobalDescriptorTable::new();
    let code = gdt.append(Descriptor::kernel_code_segment());
    let task = gdt.append(Descriptor::tss_segment(tss));
    GDT[cpu].call_once(|| gdt).load();
    // SAFETY: both selectors belong to the table that was just loaded.
    unsafe {
        CS::set_reg(code);
        load_tss(task);
    }
}
