//! Other crates' traits.

use allocator_api2::vec::Vec;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, Mapper, OffsetPageTable, Page, PageTable, PageTableFlags,
    PhysFrame, Size2MiB, Size4KiB, Translate,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::support::machine::{Machine, Ram};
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
