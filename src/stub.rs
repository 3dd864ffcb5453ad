//! Assembles `boot/`, and tells it where the things are that it shares with Rust.

use core::mem::offset_of;

use crate::cpu::smp::{self, Launch};
use crate::cpu::{self, stack};
use crate::memory::layout;
use crate::power;

core::arch::global_asm!(
    include_str!("../boot/header.s"),
    include_str!("../boot/entry.s"),
    include_str!("../boot/fail.s"),
    include_str!("../boot/other_cpus.s"),
    stacks = sym stack::BOOT_STACKS,
    stacks_bytes = const size_of::<stack::BootStacks>(),
    cpus = sym cpu::CPUS,
    window_slot = const (layout::PHYSICAL_WINDOW >> 39) % 512,
    exit_port = const power::EXIT_PORT,
    exit_failure = const power::Outcome::Failure as u8,
    launch = sym smp::LAUNCH,
    launch_root_table = const offset_of!(Launch, root_table),
    launch_stack_top = const offset_of!(Launch, stack_top),
    launch_cpu = const offset_of!(Launch, cpu),
    other_cpu_main = sym smp::other_cpu_main,
    options(att_syntax),
);
