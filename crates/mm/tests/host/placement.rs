//! Frames that are zeroed, at an address or below one, and frames without a handle.

use cleave_mm::{Frame, Frames, NodeId, PageError, PhysAddr, Request, Topology, Zone};

use crate::support::machine::{Machine, all_frames, with_pages};
use crate::support::page_cache::PageCache;
use crate::support::sim::{BARRIERS, Sim, become_cpu};
use crate::support::{KIB, MIB, flat_map, layout, two_nodes};

fn address(bytes: usize) -> PhysAddr {
    PhysAddr(bytes as u64)
}

fn start_of(frames: &Frames<Sim>) -> PhysAddr {
    frames.range().start().address()
}

#[test]
fn zeroed_frames_are_zero_whatever_they_held() {
    let machine = Machine::new(32 * MIB, 1);
    for request in [Request::FRAME, Request::exact(5), Request::bytes(4 * MIB).within(Zone::Dma)] {
        let memory = |frames: &Frames<Sim>| {
            let start = start_of(frames).0 as usize;
            // SAFETY: the frames are ours.
            unsafe { &mut *machine.ram.region(start..start + frames.range().bytes()) }
        };
        let dirty = machine.pages.allocate(request).unwrap();
        let range = dirty.range();
        memory(&dirty).fill(0xff);
        drop(dirty);
        let clean = machine.pages.allocate(request.zeroed()).unwrap();
        assert_eq!(clean.range(), range);
        assert!(memory(&clean).iter().all(|&byte| byte == 0));
    }
}

#[test]
fn wrong_requests_are_named_and_change_nothing() {
    let mut map = flat_map(32 * MIB);
    map.reserve(1 << 20..2 << 20, "kernel").unwrap();
    with_pages(&map, &Topology::ONE_NODE, 1, |pages| {
        let _held = pages.allocate(Request::FRAME.at(address(3 * MIB))).unwrap();
        pages.disable(address(4 * MIB), 1);
        let (before, three) = (pages.stats(), Request::exact(3));
        for (request, error) in [
            (Request::FRAME.zeroed(), PageError::NotMapped),
            (three.at(address(3 * MIB - 8 * KIB)), PageError::Taken(address(3 * MIB))),
            (three.at(address(MIB - 4 * KIB)), PageError::Taken(address(MIB))),
            (three.at(address(4 * MIB - 4 * KIB)), PageError::Taken(address(4 * MIB))),
            (three.at(address(0)), PageError::Taken(address(0))),
            (three.at(address(32 * MIB - 4 * KIB)), PageError::NotRam(address(32 * MIB))),
            (three.at(PhysAddr(!0xfff)), PageError::NotRam(PhysAddr(!0xfff))),
            (three.at(address(5 * MIB + 8)), PageError::NotAligned),
            (three.at(address(20 * MIB)).within(Zone::Dma), PageError::OutOfMemory),
            (three.below(address(5 * MIB + 8 * KIB)).at(address(5 * MIB)), PageError::OutOfMemory),
            (three.below(address(16 * KIB - 1)), PageError::OutOfMemory),
            (three.below(address(0)), PageError::OutOfMemory),
            (Request::exact(0).at(address(5 * MIB)), PageError::ZeroSize),
            (Request::exact(usize::MAX).at(address(5 * MIB)), PageError::TooLarge),
        ] {
            assert_eq!(pages.allocate(request).unwrap_err(), error, "{request:?}");
            assert_eq!(pages.stats(), before);
        }
        pages.enable(address(4 * MIB), 1).unwrap();
    });
}

#[test]
fn an_address_is_taken_back_from_a_list_a_heap_and_a_reclaimer() {
    let machine = Machine::new(64 * MIB, 2);
    let (cache, pages) = (PageCache::of(machine.pages), machine.pages);
    let take_at = |at| assert_eq!(start_of(&pages.allocate(Request::FRAME.at(at)).unwrap()), at);

    become_cpu(1);
    let cached = start_of(&pages.allocate(Request::FRAME).unwrap());
    become_cpu(0);
    take_at(cached);
    assert!(cache.questions.lock().unwrap().is_empty());

    let block = machine.heap.allocate(layout(64 * KIB, 4096)).unwrap();
    let in_arena = address(block.addr().get() - machine.ram.start);
    assert_eq!(
        pages.allocate(Request::FRAME.at(in_arena)).unwrap_err(),
        PageError::Taken(in_arena)
    );
    // SAFETY: it is live, with that layout.
    unsafe { machine.heap.deallocate(block, layout(64 * KIB, 4096)) };
    take_at(in_arena);

    cache.fill(pages);
    take_at(address(40 * MIB));
    assert!(cache.take().is_empty());
}

#[test]
#[cfg(target_pointer_width = "64")]
fn movable_pages_make_way_for_an_address_and_for_a_limit() {
    let (map, topology) = two_nodes(32 * MIB);
    let machine = Machine::with_topology(map, &topology, 1);
    machine.heap.attach_mappings(machine.mappings);
    let mapping = machine.mappings.map_single_frames(usize::MAX).unwrap();
    crate::mappings::stamp(&machine, mapping);
    // SAFETY: the mapping is ours, and we look only at what stays.
    unsafe { machine.mappings.discard(mapping, |_, frame| frame.address() >= address(60 * MIB)) };
    let at = machine.pages.allocate(Request::exact(9).at(address(30 * MIB))).unwrap();
    assert_eq!(start_of(&at), address(30 * MIB));
    let across_nodes = machine.pages.allocate(Request::exact(2).at(address(32 * MIB - 4 * KIB)));
    assert_eq!(start_of(&across_nodes.unwrap()), address(32 * MIB - 4 * KIB));
    let nothing = cleave_mm::Compaction::for_request(Request::bytes(0).below(address(32 * MIB)));
    assert_eq!(machine.mappings.compact(nothing), 0);
    let below = machine.pages.allocate(Request::FRAME.below(address(MIB))).unwrap();
    assert!(start_of(&below) < address(MIB));
    for offset in (0..mapping.len()).step_by(4096) {
        if let Some(frame) = machine.mappings.translate(mapping.addr().get() + offset) {
            assert_eq!(machine.word(frame).get(), !offset);
            assert!(!at.range().iter().chain(below.range().iter()).any(|ours| ours == frame));
        }
    }
}

#[test]
fn a_limit_gives_every_frame_below_it_and_low_memory_last() {
    with_pages(&flat_map(64 * MIB), &Topology::ONE_NODE, 2, |pages| {
        drop(all_frames(pages));
        let request = Request::FRAME.below(address(20 * MIB + 4095));
        let frames = Vec::from_iter(std::iter::from_fn(|| pages.allocate(request).ok()));
        assert_eq!(frames.len(), 20 * MIB / 4096 - 1);
        assert!(frames.iter().all(|frames| start_of(frames) < address(20 * MIB)));
        assert!(frames[..1024].iter().all(|frames| start_of(frames) >= address(16 * MIB)));
    });
}

#[test]
fn frames_at_an_address_may_span_zones_and_nodes() {
    let (border, second) = (33 * MIB + 4 * KIB, NodeId::new(1).unwrap());
    let (map, topology) = two_nodes(border);
    with_pages(&map, &topology, 1, |pages| {
        drop(pages.allocate(Request::exact(2)));
        for start in [16 * MIB - 4 * KIB, border - 4 * KIB].map(address) {
            let request = Request::exact(2).at(start);
            assert_eq!(
                pages.allocate(request.on_node(second)).unwrap_err(),
                PageError::OutOfMemory
            );
            assert_eq!(start_of(&pages.allocate(request).unwrap()), start);
        }
    });
}

#[test]
fn a_bare_frame_comes_and_goes_without_a_lock_or_a_barrier() {
    with_pages(&flat_map(64 * MIB), &Topology::ONE_NODE, 2, |pages| {
        let round_trip = || -> Frame {
            let frame = pages.take_frame().unwrap();
            // SAFETY: we took it.
            unsafe { pages.free_frame(frame) };
            frame
        };
        let costs = || (pages.locks().map(|lock| lock.acquisitions).sum::<u64>(), BARRIERS.get());
        let (first, before) = (round_trip(), costs());
        assert_eq!([round_trip(), round_trip()], [first; 2]);
        assert_eq!(costs(), before);
    });
}
