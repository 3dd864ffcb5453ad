//! Direct mappings and heaps under another kernel's conditions.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cleave_mm::{
    Compaction, Compactor, DirectMappings, Frame, FrameState, Movable, NodeId, PhysAddr, Platform,
    Reclaim, Request, Topology,
};

use crate::support::machine::{Machine, Ram, all_frames};
use crate::support::rival::Rival;
use crate::support::sim::become_cpu;
use crate::support::soft_mmu::{AFTER_READ, BECAME_VALID, ROOT, SoftMmu, TABLE_SHOOTDOWNS, WINDOW};
use crate::support::{GIB, KIB, MIB, area, layout};

fn root_entries(machine: &Machine) -> [u64; 512] {
    // SAFETY: the root is a frame of our RAM.
    unsafe { *std::ptr::from_ref(machine.word(ROOT.get().unwrap())).cast() }
}

#[test]
fn root_entries_are_there_from_the_start_and_never_change() {
    let machine = Machine::new(32 * MIB, 1);
    let (at_start, entries) = (machine.settled(), root_entries(&machine));
    assert_eq!(entries.iter().filter(|&&entry| entry != 0).count(), WINDOW.len() / (512 * GIB));
    for align in [8, 512 * GIB] {
        let mapping = machine.mappings.map(layout(3 * MIB, align)).unwrap();
        assert_eq!(root_entries(&machine), entries);
        let shootdowns = TABLE_SHOOTDOWNS.get();
        // SAFETY: it is what the mappings returned.
        unsafe { machine.mappings.unmap(mapping) };
        assert_eq!((root_entries(&machine), TABLE_SHOOTDOWNS.get()), (entries, shootdowns + 1));
    }
    assert_eq!(machine.settled(), at_start);
    for entry in entries.into_iter().filter(|&entry| entry != 0) {
        assert_eq!(machine.pages.query(PhysAddr(entry)), FrameState::InUse);
    }
    // SAFETY: the first mappings are not used again, and have left empty tables.
    let again =
        unsafe { DirectMappings::<_, SoftMmu>::new(machine.pages, machine.ram.start, WINDOW) };
    assert!(again.unwrap().map(layout(MIB, 8)).is_some());
    assert_eq!(root_entries(&machine), entries);
}

#[test]
fn the_mmu_hears_of_every_page_that_becomes_valid() {
    let machine = Machine::new(32 * MIB, 1);
    let was_announced =
        |address| BECAME_VALID.with_borrow(|all| all.iter().any(|it| it.contains(&address)));
    let pages_of =
        |mapping: NonNull<[u8]>| (mapping.addr().get()..).step_by(4096).take(mapping.len() / 4096);
    BECAME_VALID.take();
    let first = machine.mappings.map(layout(3 * MIB, 8)).unwrap();
    machine.mappings.map(layout(MIB, 8)).unwrap();
    // SAFETY: it is what the mappings returned.
    let moved = unsafe { machine.mappings.remap(first, layout(9 * MIB, 8)) }.unwrap();
    assert!(pages_of(first).chain(pages_of(moved)).all(was_announced));
    assert!(pages_of(moved).all(|address| machine.mappings.wait_for_move(address)));

    let rest = machine.mappings.map_single_frames(usize::MAX).unwrap();
    // SAFETY: the mapping is ours and unused.
    unsafe { machine.mappings.discard(rest, |_, frame| frame.number() % 2 == 0) };
    let frames = || pages_of(rest).map(|address| machine.mappings.translate(address));
    let before = Vec::from_iter(frames());
    BECAME_VALID.take();
    assert_ne!(machine.mappings.compact(Compaction::FULL), 0);
    for (address, (now, then)) in pages_of(rest).zip(frames().zip(before)) {
        assert!(now == then || was_announced(address));
    }
}

#[test]
#[cfg_attr(
    feature = "checked",
    ignore = "checked mode writes to the block, which needs a real MMU"
)]
fn no_heap_block_up_to_the_threshold_moves_but_a_larger_one_does() {
    let machine = Machine::new(320 * MIB, 1);
    let (heap, mappings) = (machine.heap, machine.mappings);
    heap.attach_mappings(mappings);
    let mut pinned = all_frames(machine.pages);
    pinned.retain(|frames| frames.range().start().number() % 2 == 0);
    let [large, shrunk, small] =
        [65 * MIB, 65 * MIB, 16 * KIB].map(|size| heap.allocate(layout(size, 8)).unwrap());
    let frames_of = |block: NonNull<u8>, bytes| {
        Vec::from_iter(
            (0..bytes).step_by(4096).map(|at| mappings.translate(block.addr().get() + at).unwrap()),
        )
    };
    // SAFETY: it is live, with that layout.
    let shrunk = unsafe { heap.reallocate(shrunk, layout(65 * MIB, 8), 40 * MIB) }.unwrap();
    drop(pinned);
    let all =
        || [frames_of(small, 16 * KIB), frames_of(shrunk, 40 * MIB), frames_of(large, 65 * MIB)];
    let before = all();
    mappings.compact(Compaction::FULL);
    while machine.pages.allocate(Request::bytes(64 * KIB)).map(|frames| frames.leak()).is_ok() {}
    let after = all();
    assert!(after[..2] == before[..2] && after[2] != before[2]);
}

#[test]
fn a_physical_offset_may_be_aligned_to_2_mib_only_and_may_wrap() {
    // The second has its RAM above where it is mapped.
    for (base, skew) in [(0, 2 * MIB), (0, 22 * MIB), (1 << 50, 6 * MIB)] {
        let ram = Ram::new(200 * MIB);
        let map = cleave_mm::MemoryMap::new([area(base..base + 160 * MIB, true)]).unwrap();
        let offset = (ram.start + skew).wrapping_sub(base);
        let machine = Machine::at_offset(ram, offset, map, &Topology::ONE_NODE, 1);
        let (heap, at_start) = (machine.heap, machine.settled());
        heap.grow(16 * MIB).unwrap();
        assert!(heap.arenas().all(|arena| arena.address % arena.bytes == 0));
        for wanted in
            [layout(100, 8), layout(20 * MIB, 8), layout(8, 64 * MIB), layout(70 * MIB, 8 * MIB)]
        {
            let block = heap.allocate(wanted).unwrap();
            assert_eq!(block.addr().get() % wanted.align(), 0);
            assert_eq!(
                heap.stats().mappings,
                usize::from(wanted.size() > 64 * MIB || heap.node_of(block.as_ptr()).is_none())
            );
            // SAFETY: it is live, and has that size.
            unsafe {
                block.add(wanted.size() - 1).write(1);
                heap.deallocate(block, wanted);
            }
        }
        // SAFETY: it is what the mappings returned.
        unsafe { machine.mappings.unmap(machine.mappings.map(layout(3 * MIB, 8)).unwrap()) };
        assert_eq!(machine.settled(), at_start);
    }
}

#[test]
fn a_page_table_is_not_freed_while_a_fault_handler_is_in_it() {
    static IS_INSIDE: AtomicBool = AtomicBool::new(false);
    static IS_FREED: AtomicBool = AtomicBool::new(false);
    let machine = Machine::new(8 * MIB, 2);
    let (mappings, root) = (machine.mappings, ROOT.get());
    let mapping = mappings.map(layout(4 * KIB, 8)).unwrap();
    let guard_page = mapping.addr().get() + 4 * KIB;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            become_cpu(1);
            ROOT.set(root);
            AFTER_READ.set(Some(|| {
                IS_INSIDE.store(true, SeqCst);
                std::thread::sleep(std::time::Duration::from_millis(30));
                assert!(!IS_FREED.load(SeqCst));
            }));
            assert!(!mappings.wait_for_move(guard_page));
        });
        while !IS_INSIDE.load(SeqCst) {
            std::thread::yield_now();
        }
        // SAFETY: it is what the mappings returned.
        unsafe { mappings.unmap(mapping) };
        IS_FREED.store(true, SeqCst);
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode panics on a foreign pointer")]
fn a_foreign_pointer_is_refused_while_the_heaps_tables_come_and_go() {
    let machine = Machine::new(4 * MIB, 4);
    let (heap, pages) = (machine.heap, machine.pages);
    let ours = pages.allocate(Request::FRAME).unwrap();
    let foreign = std::ptr::from_ref(machine.word(ours.range().start())).addr() + 16;
    // SAFETY: no block starts there.
    let free = || assert!(unsafe { heap.free(NonNull::new(foreign as *mut u8).unwrap()) }.is_err());
    let ram = machine.ram.start;
    // On one core, each nap ends by stopping the other thread wherever it is.
    // SAFETY: the set is valid, and only this thread and those that it starts are bound.
    unsafe {
        let mut cores = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cores);
        libc::sched_setaffinity(0, size_of_val(&cores), &cores);
    }
    let nap = || std::thread::sleep(std::time::Duration::from_micros(20));
    Rival::Thread.during(&free, || {
        for _ in 0..200 {
            heap.grow(4 * KIB).unwrap();
            nap();
            heap.trim();
            // A reader that came late would take this for a link to another table.
            for frames in
                [(); 6].map(|()| pages.allocate(Request::FRAME.on_node(NodeId::FIRST)).unwrap())
            {
                let start = ram + frames.range().start().address().0 as usize;
                // SAFETY: the frame is ours.
                unsafe { (start as *mut u8).write_bytes(0x41, 4096) };
            }
            nap();
            pages.flush();
        }
    });
}

/// Has no frames, and runs a closure when it is asked for them.
struct Owner<F>(F);

impl<F: FnMut()> Movable for Owner<F> {
    fn for_each_frame(&mut self, _: impl FnMut(Frame)) {
        self.0();
    }

    fn relocate<P: Platform>(&mut self, _: &mut Compactor<'_, '_, P>) {}
}

struct Compacts(&'static DirectMappings<crate::support::sim::Sim, SoftMmu>);

impl Reclaim for Compacts {
    fn release(&self, _: Option<NodeId>) {}

    fn compact(&self, goal: Compaction) {
        self.0.compact(goal);
    }
}

#[test]
fn callbacks_may_use_the_allocators_while_another_cpu_compacts() {
    let machine = Machine::new(16 * MIB, 4);
    let (pages, heap, mappings) = (machine.pages, machine.heap, machine.mappings);
    pages.set_reclaimer(Box::leak(Box::new(Compacts(mappings))));
    let _pin = pages.allocate(Request::bytes(8 * MIB)).unwrap();
    let is_refused = || assert!(pages.allocate(Request::bytes(8 * MIB)).is_err());
    let use_everything = || {
        is_refused();
        // SAFETY: each is live.
        unsafe {
            mappings.unmap(mappings.map(layout(MIB, 8)).unwrap());
            heap.free(heap.allocate(layout(MIB, 8)).unwrap()).unwrap();
        }
    };
    Rival::Thread.during(&is_refused, || {
        for _ in 0..20 {
            pages.compact(&mut Owner(use_everything), Compaction::FULL);
        }
    });
    let mapping = mappings.map(layout(8 * KIB, 8)).unwrap();
    // SAFETY: the mapping is ours and unused.
    unsafe {
        mappings.discard(mapping, |_, _| {
            use_everything();
            true
        });
    }
    assert_eq!(mappings.translate(mapping.addr().get()), None);
}

#[test]
fn a_movable_gets_low_memory_while_another_cpu_is_short() {
    let machine = Machine::new(20 * MIB, 4);
    let pages = machine.pages;
    let mut all = all_frames(pages);
    all.retain(|frames| frames.range().start().address() >= PhysAddr(16 << 20));
    let allocate = || drop(pages.allocate(Request::FRAME).unwrap());
    let mut owner = Owner(|| (0..20_000).for_each(|_| allocate()));
    Rival::Thread.during(&allocate, || pages.compact(&mut owner, Compaction::FULL));
}
