//! From the device tree to a heap over all of RAM.

use cleave_mm::{DirectMappings, Heap, MemoryMap, PageAllocator, PageSource, PhysAddr, Topology};
use spin::Once;

use crate::paging::{self, RiscvMmu, WINDOW};
use crate::platform::Harts;
use crate::println;

pub type Pages = PageAllocator<'static, Harts>;
pub type Mappings = DirectMappings<Harts, RiscvMmu>;

/// RAM is mapped at its physical address.
const PHYSICAL_OFFSET: usize = 0;

#[global_allocator]
pub static HEAP: Heap<Harts, PageSource<Harts>> = Heap::new(PageSource::new());

pub static MAPPINGS: Once<Mappings> = Once::new();

unsafe extern "C" {
    static kernel_start: u8;
    static kernel_end: u8;
}

/// # Safety
///
/// Call it once, with paging off, and with the firmware's device tree, which is gone afterwards.
pub unsafe fn init(tree: *const u8, cpus: usize) -> (&'static Pages, &'static Mappings) {
    let kernel = &raw const kernel_start as u64..&raw const kernel_end as u64;
    // SAFETY: there is a tree, and its pointer is its physical address.
    let mut map = unsafe { MemoryMap::from_fdt(tree, PhysAddr(tree as u64), kernel) }.unwrap();
    paging::enable(&map);

    // SAFETY: all that is in use is reserved, and all RAM is mapped.
    let pages =
        unsafe { HEAP.take_over(&mut map, &Topology::ONE_NODE, cpus, PHYSICAL_OFFSET) }.unwrap();
    // SAFETY: the root table is in that RAM too, and nothing else uses the upper half.
    let mappings = unsafe { Mappings::new(pages, PHYSICAL_OFFSET, WINDOW) }.unwrap();
    let mappings = MAPPINGS.call_once(|| mappings);
    HEAP.attach_mappings(mappings);

    for reserved in map.reservations() {
        let range = reserved.range;
        if matches!(reserved.reason, "device tree" | "initrd") {
            // SAFETY: this kernel has no more use for either.
            unsafe { pages.release_reserved(range.start().address(), range.bytes()) }.unwrap();
            println!("released {range:?} from {}", reserved.reason);
        } else {
            println!("reserved {range:?} for {}", reserved.reason);
        }
    }
    (pages, mappings)
}
