//! The least kernel that gives all of its RAM to `cleave-mm`. `make example` boots it.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::fmt::{self, Write};

use cleave_mm::{Heap, MemoryMap, OneCpu, PageSource, Request, Topology, Zone};
use multiboot2::{BootInformation, BootInformationHeader};
use x86_64::instructions::port::Port;

core::arch::global_asm!(include_str!("boot.s"));

#[global_allocator]
static HEAP: Heap<OneCpu, PageSource<OneCpu>> = Heap::new(PageSource::new());

#[unsafe(no_mangle)]
extern "C" fn main(boot: *const BootInformationHeader) -> ! {
    // SAFETY: GRUB passed this pointer.
    let boot = unsafe { BootInformation::load(boot) }.unwrap();
    let mut map = MemoryMap::from_multiboot2(&boot, 0).unwrap();
    map.reserve(4 << 30..u64::MAX, "not mapped").unwrap();
    // SAFETY: all that is left of the map is unused, and mapped at its physical address.
    let pages = unsafe { HEAP.take_over(&mut map, &Topology::ONE_NODE, 1, 0) }.unwrap();

    for reserved in map.reservations() {
        _ = writeln!(Serial, "reserved {:?} for {}", reserved.range, reserved.reason);
    }
    let squares: BTreeMap<_, _> = (0..10_000u64).map(|n| (n, format!("{}", n * n))).collect();
    let buffer = pages.allocate(Request::bytes(64 << 10).within(Zone::Dma)).unwrap();
    _ = writeln!(Serial, "a DMA buffer at {:?}; {:?}", buffer.range(), HEAP.stats());

    // Running out is an error like any other, and overwriting all that was free harms nothing.
    let mut blocks = Vec::with_capacity(4096);
    while let mut block = Vec::new()
        && block.try_reserve_exact(1 << 20).is_ok()
    {
        block.resize(1 << 20, 0xffu8);
        blocks.push(block);
    }
    _ = writeln!(Serial, "the heap held {} MiB more", blocks.len());
    assert_eq!(squares[&9_999], "99980001");
    assert!(boot.memory_map_tag().is_some());

    drop((squares, buffer, blocks));
    assert_eq!((HEAP.check(), pages.check(), HEAP.stats().live_bytes), (Ok(()), Ok(()), 0));
    _ = writeln!(Serial, "ok: nothing was lost");
    exit(0x10)
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: this is COM1, which in QEMU needs no set-up.
        text.bytes().for_each(|byte| unsafe { Port::new(0x3f8).write(byte) });
        Ok(())
    }
}

/// QEMU's `isa-debug-exit` device ends it with the status `2 * code + 1`.
fn exit(code: u8) -> ! {
    // SAFETY: nothing else is at this port.
    unsafe { Port::new(0xf4).write(code) };
    loop {
        x86_64::instructions::hlt();
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    _ = writeln!(Serial, "{info}");
    exit(0x11)
}
