// For the examples in the docs: a page allocator over 16 MiB of host memory, and where that lies.
{
    use cleave_mm::{MemoryArea, MemoryMap, PageAllocator, Topology};

    let ram = std::alloc::Layout::from_size_align(16 << 20, 2 << 20).unwrap();
    // SAFETY: the size is not 0.
    let physical_offset = unsafe { std::alloc::alloc(ram) }.expose_provenance();
    let mut map = MemoryMap::new([MemoryArea { start: 0, bytes: 16 << 20, usable: true }]).unwrap();
    map.reserve(1 << 20..2 << 20, "initrd").unwrap();
    // SAFETY: the memory is ours for good.
    let pages = unsafe { PageAllocator::in_place(&mut map, &Topology::ONE_NODE, 1, physical_offset) };
    let pages: &'static PageAllocator = Box::leak(Box::new(pages.unwrap()));
    (pages, physical_offset)
}
