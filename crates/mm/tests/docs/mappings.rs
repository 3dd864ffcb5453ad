// For the examples in the docs: direct mappings on tables that no hardware reads.
{
    #[path = "../host/support/soft_mmu.rs"]
    mod soft_mmu;

    let (pages, physical_offset) = include!("pages.rs");
    let root = pages.allocate(cleave_mm::Request::FRAME.zeroed()).unwrap().leak().start();
    soft_mmu::ROOT.set(Some(root));
    // SAFETY: the root is empty, and all frames lie at that offset.
    unsafe { cleave_mm::DirectMappings::<_, soft_mmu::SoftMmu>::new(pages, physical_offset, soft_mmu::WINDOW) }.unwrap()
}
