//! For each claim of the shell's `check`, damage that it must report.

#![cfg(any(target_os = "none", rust_analyzer))]
#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(cleave_kernel::testing::run)]
#![reexport_test_harness_main = "run_tests"]

extern crate alloc;

use alloc::string::{String, ToString};
use core::alloc::Layout;

use cleave_kernel::memory::layout::physical_to_pointer;
use cleave_kernel::memory::{self, HEAP, mappings, pages};
use cleave_kernel::units::parse_number;
use cleave_kernel::{process, shell};
use cleave_mm::{Entry, Frame, Mmu, PhysAddr, X86Mmu};

cleave_kernel::test_kernel!["--mem 64M --cpus 2"];

/// What follows `ok`. An error becomes a panic.
fn run(command: &str) -> String {
    match shell::execute(command) {
        Ok(reply) => reply.to_string(),
        Err(cause) => panic!("error: {cause}"),
    }
}

fn value<'a>(reply: &'a str, key: &str) -> &'a str {
    reply.split(' ').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('=')).unwrap()
}

fn assert_check_reports(fault: &str) {
    let Err(cause) = shell::execute("check") else { panic!("`check` missed: {fault}") };
    assert!(cause.to_string().contains(fault), "not `{fault}`: {cause}");
}

/// The entry for the 2 MiB at `address`. The tables above it must exist.
fn slot_entry(address: usize) -> *mut u64 {
    let entry = |table: Frame, shift: usize| {
        physical_to_pointer::<u64>(table.address().0).wrapping_add((address >> shift) % 512)
    };
    let mut table = <X86Mmu>::root();
    for shift in [39, 30] {
        // SAFETY: the window maps every table.
        let bits = unsafe { entry(table, shift).read_volatile() };
        let Entry::Table(child) = <X86Mmu>::decode(bits, false) else { panic!("no table") };
        table = child;
    }
    entry(table, 21)
}

#[test_case]
fn a_lost_frame_has_no_owner() {
    let frame = pages().take_frame().unwrap();
    assert_check_reports("frames in use that have no owner: 1;");
    assert_eq!(value(&run("stats"), "unowned_frames"), "1");
    // SAFETY: it is ours, and unused.
    unsafe { pages().free_frame(frame) };
}

#[test_case]
fn a_lost_mapping_or_stack_has_no_owner() {
    let mapping = mappings().map(Layout::new::<[u8; 3 << 20]>()).unwrap();
    assert_check_reports("frames in use that have no owner: 768;");
    // SAFETY: it is ours, and unused.
    unsafe { mappings().unmap(mapping) };

    let _stack = mappings().map_stack(8192, None).unwrap();
    assert_check_reports("frames in use that have no owner: 2;");
}

#[test_case]
fn a_running_program_owns_its_pages_and_their_counts() {
    let frames = process::Frames::new().unwrap();
    let page = frames.new_page().unwrap();
    run("check");
    assert!(parse_number(value(&run("stats"), "process_frames")).unwrap() > 1);
    process::release(page);
}

#[test_case]
fn a_page_in_a_free_slot_is_found() {
    let mapping = mappings().map(Layout::new::<u8>()).unwrap();
    let free_slot = slot_entry(mapping.addr().get() + (64 << 20));
    // SAFETY: nothing uses the slot's addresses, and it is empty again before anything is mapped.
    unsafe {
        free_slot.write_volatile(<X86Mmu>::encode(Entry::HugePage(Frame::containing(PhysAddr(0)))));
        assert_check_reports("a free slot maps nothing");
        free_slot.write_volatile(0);
        mappings().unmap(mapping);
    }
}

// This damage cannot be undone, so the machine ends with `check`'s error.
cleave_kernel::should_panic! {
    "error: frames that are owned twice, or owned and free: 1" fn a_frame_freed_behind_its_owner() {
        let address = parse_number(value(&run("pages alloc 4K"), "addr")).unwrap();
        // SAFETY: the shell never touches the frame, and the machine ends before it could free it.
        unsafe { pages().free_frame(Frame::containing(PhysAddr(address))) };
        run("check");
    }

    "error: no program is running, but processes still own frames: 1" fn a_page_outlives_its_program() {
        process::Frames::new().unwrap().new_page().unwrap().leak();
        run("check");
    }

    "error: & frames are reserved, free, in use or disabled, of" fn a_reserved_frame_is_free_too() {
        let code = memory::map().reservations().find(|it| it.reason == "CPU start-up code").unwrap();
        // SAFETY: every CPU has started.
        unsafe { pages().release_reserved(code.range.start().address(), 4096) }.unwrap();
        run("check");
    }

    "error: broken invariant & a free block" fn a_free_block_of_the_heap_is_overwritten() {
        let empty = HEAP.arenas().find(|arena| arena.used_bytes == 0).unwrap();
        // SAFETY: it is only the heap's links that break, and the check follows none that is wild.
        unsafe { (empty.address as *mut u8).write_bytes(0x55, 16) };
        run("check");
    }

    "error: broken invariant" fn a_frame_is_freed_twice() {
        let frame = pages().take_frame().unwrap();
        // SAFETY: the machine ends before the frame could be handed out twice.
        unsafe {
            pages().free_frame(frame);
            pages().free_frame(frame);
        }
        run("check");
    }
}
