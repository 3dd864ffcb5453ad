//! What a kernel gets without writing a platform. Those for x86-64 need ring 0, and are tested in QEMU.

use std::cell::{Cell, RefCell};

use cleave_mm::trace::{CallSite, Level, set_call_sites, set_sink};
use cleave_mm::{Heap, MapError, PageSource, Portable, Topology};

use crate::support::machine::Ram;
use crate::support::{MIB, flat_map, layout};

thread_local! {
    static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    static SITE: Cell<Option<CallSite>> = const { Cell::new(None) };
}

#[test]
fn one_call_sets_up_frames_and_a_heap_and_wrong_ones_change_nothing() {
    static HEAP: Heap<Portable, PageSource<Portable>> = Heap::new(PageSource::new());
    let (ram, mut map) = (Box::leak(Box::new(Ram::new(32 * MIB))), flat_map(32 * MIB));
    // SAFETY: the RAM is ours for good, and only one call succeeds.
    let take_over =
        |map: &mut _, offset| unsafe { HEAP.take_over(map, &Topology::ONE_NODE, 2, offset) };
    assert_eq!(take_over(&mut map, ram.start + MIB).err(), Some(MapError::UnalignedOffset));
    assert!(matches!(take_over(&mut flat_map(8192), ram.start), Err(MapError::NoRoom { .. })));
    assert_eq!(map.reserved_frames(), 1);

    let pages = take_over(&mut map, ram.start).unwrap();
    assert!(std::ptr::eq(pages, HEAP.pages()));
    assert_eq!(take_over(&mut flat_map(MIB), ram.start).err(), Some(MapError::TakenOver));
    // Overwriting all that can be had spares the allocator itself, which lies in that RAM.
    let blocks = Vec::from_iter(std::iter::from_fn(|| HEAP.allocate(layout(4096, 8))));
    for &block in &blocks {
        // SAFETY: it is live, with that layout.
        unsafe { block.write_bytes(0xff, 4096) };
    }
    assert!(blocks.len() > 7000);
    assert_eq!((HEAP.check(), pages.check()), (Ok(()), Ok(())));
}

#[test]
fn the_default_platform_traces_to_the_sink_with_the_call_sites_that_are_known() {
    set_sink(|event| LINES.with_borrow_mut(|lines| lines.push(event.to_string())));
    set_call_sites(|| SITE.get().unwrap_or_default());
    let ram = Ram::new(MIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap = unsafe { Heap::with_region(ram.region(0..MIB)) };
    heap.set_trace(Level::Events);
    for (site, ending) in
        [(None, " arena=0"), (Some(CallSite::from_iter([0x12, 0x34])), " site=0x12,0x34")]
    {
        SITE.set(site);
        heap.allocate(layout(100, 8)).unwrap();
        let line = LINES.take().pop().unwrap();
        assert!(line.starts_with("heap alloc") && line.ends_with(ending), "{line}");
    }
}

#[test]
#[cfg(feature = "checked")]
fn a_report_without_call_sites_names_no_address_for_one() {
    let ram = Ram::new(MIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap = unsafe { Heap::with_region(ram.region(0..MIB)) };
    let block = heap.allocate(layout(100, 8)).unwrap();
    // SAFETY: checked mode panics before a wrong free does harm.
    let free = std::panic::AssertUnwindSafe(|| unsafe { heap.deallocate(block, layout(99, 8)) });
    let (panic, at) = (std::panic::catch_unwind(free).unwrap_err(), block.addr());
    let expected = format!(
        "wrong size 99 at {at:#x}: the block has 100 bytes at {at:#x}; trace::set_call_sites would show who allocated it"
    );
    assert_eq!(panic.downcast_ref(), Some(&expected));
}

#[test]
#[cfg(feature = "critical-section")]
fn threads_share_a_heap_through_critical_sections_that_nest() {
    use crate::support::Random;

    let ram = Ram::new(MIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap = &unsafe { Heap::<cleave_mm::CriticalSection>::with_region(ram.region(0..MIB)) };
    let work = |thread: u8| {
        let (mut random, mut live) = (Random(thread.into()), Vec::new());
        for step in 0..20_000 {
            let size = 1 + random.below(2000);
            let allocate = || heap.allocate(layout(size, 8)).unwrap();
            let block =
                if step % 3 == 0 { critical_section::with(|_| allocate()) } else { allocate() };
            // SAFETY: each block is live, with that size, until it is freed here.
            unsafe {
                block.write_bytes(thread, size);
                live.push((block, size));
                while live.len() > 50.min(19_999 - step) {
                    let (block, size) = live.swap_remove(random.below(live.len()));
                    assert_eq!((block.read(), block.add(size - 1).read()), (thread, thread));
                    heap.deallocate(block, layout(size, 8));
                }
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|thread| _ = scope.spawn(move || work(thread))));
    assert_eq!((heap.check(), heap.stats().live_bytes), (Ok(()), 0));
}
