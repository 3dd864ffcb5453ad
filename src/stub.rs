//! Assembles `boot/`, and tells it where the things are that it shares with Rust.

use core::mem::offset_of;

use x86_64::structures::tss::TaskStateSegment;

use crate::interrupts;
use crate::machine::cpu::{self, PerCpu};
use crate::machine::trap::Registers;
use crate::machine::{descriptors, layout, power, stack, user};
use crate::smp::start::{self as smp, Launch};

core::arch::global_asm!(
    include_str!("../boot/header.s"),
    include_str!("../boot/entry.s"),
    include_str!("../boot/fail.s"),
    include_str!("../boot/other_cpus.s"),
    include_str!("../boot/traps.s"),
    stacks = sym stack::BOOT_STACKS,
    stacks_bytes = const size_of::<stack::BootStacks>(),
    cpus = sym cpu::CPUS,
    window_slot = const (layout::PHYSICAL_WINDOW >> 39) % 512,
    image_offset = const layout::IMAGE_OFFSET,
    exit_port = const power::EXIT_PORT,
    exit_failure = const power::Outcome::Failure as u8,
    launch = sym smp::LAUNCH,
    launch_root_table = const offset_of!(Launch, root_table),
    launch_stack_top = const offset_of!(Launch, stack_top),
    launch_cpu = const offset_of!(Launch, cpu),
    other_cpu_main = sym smp::other_cpu_main,
    saved_rip = const offset_of!(Registers, rip),
    saved_cs = const offset_of!(Registers, cs),
    registers_bytes = const size_of::<Registers>(),
    kernel_stack_pointer = const offset_of!(PerCpu, kernel_stack_pointer),
    program_stack_pointer = const offset_of!(PerCpu, program_stack_pointer),
    trap_stack_pointer = const offset_of!(PerCpu, task_state) + offset_of!(TaskStateSegment, privilege_stack_table),
    user_code = const descriptors::USER_CODE,
    user_data = const descriptors::USER_DATA,
    system_call = const user::SYSTEM_CALL,
    on_trap = sym interrupts::on_trap,
    options(att_syntax),
);
