//! What the boot loader and the firmware left in RAM is never handed out.

#![cfg(any(target_os = "none", rust_analyzer))]
#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(cleave_kernel::testing::run)]
#![reexport_test_harness_main = "run_tests"]

use core::ops::Range;

use cleave_kernel::boot_info;
use cleave_kernel::memory::layout::{self, physical_to_pointer};
use cleave_kernel::memory::{self, pages};
use cleave_kernel::workloads::Hoard;
use cleave_mm::{FRAME_BYTES, FrameState, PhysAddr};
use multiboot2::MemoryAreaType;

cleave_kernel::test_kernel![
    "--mem 16M --module LICENSE-MIT --module LICENSE-APACHE -- -M pc",
    "--mem 128M --module LICENSE-MIT --module LICENSE-APACHE --firmware uefi",
];

const FILES: [&[u8]; 2] = [include_bytes!("../LICENSE-MIT"), include_bytes!("../LICENSE-APACHE")];

fn bytes(range: Range<u64>) -> &'static [u8] {
    let length = (range.end - range.start) as usize;
    // SAFETY: every caller passes RAM that nothing should write.
    unsafe { core::slice::from_raw_parts(physical_to_pointer(range.start), length) }
}

fn reservation(reason: &str) -> Range<u64> {
    let range = memory::map().reservations().find(|it| it.reason == reason).unwrap().range;
    let start = range.start().address().0;
    start..start + range.bytes() as u64
}

fn boot_data() -> impl Iterator<Item = Range<u64>> {
    let info = boot_info::get();
    let kernel = layout::image().start..layout::constants().end - layout::IMAGE_OFFSET;
    let acpi = info.memory_areas().filter(|(_, kind)| *kind == MemoryAreaType::AcpiAvailable);
    [0..4096, kernel, info.range(), info.section_names().unwrap(), reservation("CPU start-up code")]
        .into_iter()
        .chain(info.modules())
        .chain(acpi.map(|(range, _)| range))
}

fn checksum() -> u64 {
    let all = boot_data().flat_map(bytes);
    all.fold(0, |sum: u64, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()))
}

#[test_case]
fn boot_data_survives_overwriting_every_free_frame() {
    let before = checksum();
    Hoard::of_everything().retain(|frame| {
        let start = frame.address().0;
        let overlaps = |data: Range<u64>| data.start < start + 4096 && start < data.end;
        assert!(!boot_data().any(overlaps) && !overlaps(layout::image()), "{frame:?}");
        // SAFETY: the hoard lends the frame.
        unsafe { physical_to_pointer::<u8>(start).write_bytes(0xee, FRAME_BYTES) };
        false
    });
    assert_eq!(checksum(), before);
    assert!(boot_info::get().modules().map(bytes).eq(FILES));
}

#[test_case]
fn nothing_lies_in_the_first_64_kib() {
    const LIMIT: u64 = 64 << 10;
    assert!(boot_data().skip(1).all(|range| range.start >= LIMIT));
    for reservation in memory::map().reservations() {
        let is_low = reservation.range.start().address().0 < LIMIT;
        assert_eq!(is_low, ["frame 0", "first 64 KiB"].contains(&reservation.reason));
    }
    // SAFETY: the kernel must survive a BIOS that does this.
    unsafe { physical_to_pointer::<u8>(0).write_bytes(0xee, LIMIT as usize) };
    cleave_kernel::cpu::fence::flush_all_tlbs();
    assert_eq!(pages().query(PhysAddr(LIMIT - 1)), FrameState::Reserved);
    assert!(boot_info::get().modules().map(bytes).eq(FILES));
    assert!(bytes(boot_info::get().section_names().unwrap()).windows(5).any(|it| it == b".text"));
}

#[test_case]
fn boot_data_is_reserved_and_cannot_be_enabled_into_use() {
    for range in boot_data() {
        let _ = pages().enable(PhysAddr(range.start), (range.end - range.start) as usize);
        for address in [range.start, range.end - 1] {
            let state = pages().query(PhysAddr(address));
            assert!(matches!(state, FrameState::Reserved | FrameState::NotRam), "{address:#x}");
        }
    }
}

#[test_case]
fn every_usable_frame_is_accounted_for() {
    let hoard = Hoard::of_everything();
    let stats = pages().stats();
    let named: usize = memory::map().reservations().map(|it| it.usable_frames).sum();
    assert_eq!((stats.free_frames, stats.reserved_frames), (0, named));
    assert_eq!(stats.in_use_frames + named, stats.usable_frames);
    // Three stacks for each other CPU, their three page tables, and the heap's own.
    let others = stats.in_use_frames - hoard.count();
    assert!((3 * 11 + 3..128).contains(&others), "{others} frames are in other use");
}
