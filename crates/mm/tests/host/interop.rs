//! Other crates' traits.

use allocator_api2::vec::Vec;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, Mapper, OffsetPageTable, Page, PageTable, PageTableFlags,
    PhysFrame, Size2MiB, Size4KiB, Translate,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::support::machine::{Machine, Pages, Ram};
use crate::support::{MIB, flat_map};

fn maps_a_page(ram: &Ram, frames: &mut impl FrameAllocator<Size4KiB>) {
    let (mut root, address) = (Box::new(PageTable::new()), VirtAddr::new(0x4444_4444_0000));
    let frame = frames.allocate_frame().unwrap();
    // SAFETY: all frames lie at `ram.start`, and no hardware uses this table.
    let mut mapper = unsafe { OffsetPageTable::new(&mut root, VirtAddr::new(ram.start as u64)) };
    // SAFETY: as above.
    unsafe {
        mapper.map_to(Page::containing_address(address), frame, PageTableFlags::PRESENT, frames)
    }
    .unwrap()
    .ignore();
    assert_eq!(mapper.translate_addr(address), Some(frame.start_address()));
}

#[test]
fn both_frame_allocators_serve_the_x86_64_mapper() {
    let mut map = flat_map(MIB);
    maps_a_page(&Ram::new(MIB), &mut cleave_mm::AreaFrameAllocator::new(&mut map, "tables"));
    assert_eq!(map.reserved_frames(), 5);

    let machine = Machine::new(32 * MIB, 1);
    let mut pages = machine.pages;
    maps_a_page(&machine.ram, &mut pages);
    let before = machine.settled();
    let huge: PhysFrame<Size2MiB> = pages.allocate_frame().unwrap();
    assert!(huge.start_address() >= PhysAddr::new(16 << 20));
    // SAFETY: nothing uses it.
    unsafe { pages.deallocate_frame(huge) };
    assert_eq!(machine.settled(), before);
}

#[test]
fn any_unused_frame_may_be_deallocated() {
    let mut map = flat_map(8 * MIB);
    map.reserve(6 << 20..7 << 20, "the loader's tables").unwrap();
    let (ram, topology) = (Ram::new(8 * MIB), &cleave_mm::Topology::ONE_NODE);
    // SAFETY: all frames lie at `ram.start`.
    let mut pages = &unsafe { Pages::in_place(&mut map, topology, 1, ram.start) }.unwrap();
    let before = pages.stats();
    // SAFETY: nothing uses any of them.
    unsafe {
        // It is reserved, reserved for good, and not RAM.
        for address in [6 << 20, 0, 100 << 20] {
            pages.deallocate_frame(PhysFrame::<Size4KiB>::containing_address(PhysAddr::new(
                address,
            )));
        }
        assert_eq!(pages.stats().free_frames, before.free_frames + 1);
        // This has frames that are allocated, and frames that are reserved.
        for (address, count) in [(6 << 20, 1), (7 << 20, 256)] {
            let request = cleave_mm::Request::exact(count).at(cleave_mm::PhysAddr(address));
            pages.allocate(request).unwrap().leak();
        }
        pages.deallocate_frame(PhysFrame::<Size2MiB>::containing_address(PhysAddr::new(6 << 20)));
    }
    let after = pages.stats();
    assert_eq!(after.in_use_frames, before.in_use_frames);
    assert_eq!(after.free_frames, before.free_frames + 256);
    pages.check().unwrap();
}

#[test]
fn a_vec_can_live_in_a_heap_of_its_own() {
    let machine = Machine::new(32 * MIB, 1);
    let mut numbers = Vec::new_in(machine.heap);
    (0..100_000u64).for_each(|number| numbers.push(number));
    assert!(numbers.try_reserve(1 << 30).is_err());
    assert_eq!(numbers.iter().sum::<u64>(), 4_999_950_000);
    numbers.clear();
    numbers.shrink_to_fit();
    assert_eq!(machine.heap.stats().live_bytes, 0);
}
