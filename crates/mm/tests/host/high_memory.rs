//! Physical addresses that do not fit 32 bits. None may ever stand for a low one.

use cleave_mm::{
    Frame, FrameRange, FrameState, MemoryArea, MemoryMap, NodeId, PageError, PhysAddr, Request,
    Topology, Zone,
};

use crate::support::machine::with_pages;
use crate::support::{MIB, area, flat_map};

const AT_4_GIB: u64 = 1 << 32;
/// Cut to 32 bits, each is 0: the first as an address, the others as a frame number too.
const HIGH: [u64; 3] = [AT_4_GIB, 1 << 44, 1 << 63];
const IS_64_BIT: bool = cfg!(target_pointer_width = "64");

fn runs(map: &MemoryMap) -> Vec<(u64, u64)> {
    let bounds = |run: FrameRange| {
        let start = run.start().address().0;
        (start, start + run.bytes() as u64)
    };
    map.usable().map(bounds).collect()
}

#[test]
fn high_ram_is_managed_where_it_is_or_left_out() {
    for high in HIGH {
        let (start, bytes) = (high + (8 << 20), 1 << 20);
        let map = MemoryMap::new([area(0..MIB, true), MemoryArea { start, bytes, usable: true }]);
        let both = [(0, 1 << 20), (start, start + bytes)];
        assert_eq!(runs(&map.unwrap()), both[..if IS_64_BIT { 2 } else { 1 }]);
    }
}

#[test]
fn high_holes_and_reservations_take_no_low_frames() {
    for high in HIGH {
        let hole = MemoryArea { start: high + 0x2000, bytes: 0x1000, usable: false };
        let mut map = MemoryMap::new([area(0..MIB, true), hole]).unwrap();
        map.reserve(high + 0x4000..high + 0x5000, "high").unwrap();
        assert_eq!((runs(&map), map.reserved_frames()), (vec![(0, 1 << 20)], 1));
    }
}

#[test]
fn holes_and_reservations_that_end_high_keep_their_low_part() {
    for high in HIGH {
        let hole = MemoryArea { start: 0x8000, bytes: high, usable: false };
        let mut map = MemoryMap::new([area(0..MIB, true), hole]).unwrap();
        map.reserve(0x4000..high + 0x1000, "long").unwrap();
        assert_eq!((runs(&map), map.reserved_frames()), (vec![(0, 0x8000)], 5));
        let end = if IS_64_BIT { high + 0x1000 } else { AT_4_GIB - 4096 };
        assert_eq!(map.reservations().last().unwrap().range.bytes() as u64, end - 0x4000);
    }
}

#[test]
fn ram_across_4_gib_is_handed_out_up_to_the_limit() {
    let map = MemoryMap::new([MemoryArea { start: 0, bytes: 5 << 30, usable: true }]).unwrap();
    let end = if IS_64_BIT { 5 << 30 } else { AT_4_GIB - 4096 };
    assert_eq!(runs(&map), [(0, end)]);
    with_pages(&map, &Topology::ONE_NODE, 1, |pages| {
        let request = Request::bytes(usize::MAX).partial();
        let mut all: Vec<_> = std::iter::from_fn(|| pages.allocate(request).ok()).collect();
        all.sort_by_key(|frames| frames.range().start());
        let mut next = 4096;
        for frames in &all {
            assert_eq!(frames.range().start().address(), PhysAddr(next));
            next += frames.range().bytes() as u64;
        }
        assert_eq!(next, end);
        assert_eq!(pages.query(PhysAddr(end - 1)), FrameState::InUse);
        assert_eq!(pages.query(PhysAddr(end)), FrameState::NotRam);
    });
}

#[test]
fn a_high_address_never_reaches_a_low_frame() {
    with_pages(&flat_map(MIB), &Topology::ONE_NODE, 1, |pages| {
        let frames = pages.allocate(Request::FRAME).unwrap();
        let low = frames.range().start().address();
        for high in HIGH {
            let at = PhysAddr(high + low.0);
            assert_eq!(pages.query(at), FrameState::NotRam);
            assert_eq!(pages.node_of(Frame::containing(at)), None);
            assert_eq!(Zone::of(Frame::containing(at)), Zone::Normal);
            // SAFETY: it is not allocated.
            assert_eq!(unsafe { pages.free(at, 4096) }, Err(PageError::NotRam(at)));
            assert_eq!(pages.enable(at, usize::MAX), Err(PageError::NotRam(at)));
            pages.disable(at, usize::MAX);
            assert_eq!(pages.query(low), FrameState::InUse);
        }
    });
}

#[test]
fn a_range_to_disable_may_end_above_4_gib() {
    with_pages(&flat_map(MIB), &Topology::ONE_NODE, 1, |pages| {
        pages.disable(PhysAddr(0x8000), usize::MAX);
        assert_eq!(pages.stats().free_frames, 7);
        pages.enable(PhysAddr(0), MIB).unwrap();
    });
}

#[test]
fn a_frame_above_4_gib_keeps_its_address() {
    let frame = Frame::containing(PhysAddr(0x123_4567_8abc));
    assert_eq!((frame.number(), frame.address()), (0x1234_5678, PhysAddr(0x123_4567_8000)));
    assert_eq!(format!("{:?}", FrameRange::new(frame, 1 << 20)), "0x12345678000..0x12445678000");
}

#[test]
fn high_nodes_claim_no_low_memory() {
    let [first, second] = [0, 1].map(|index| NodeId::new(index).unwrap());
    for high in HIGH {
        let memory = [(0..high, first), (high..high + (1 << 20), second)];
        let distance = |from, to| if from == to { 10 } else { 20 };
        let topology = Topology::new(&flat_map(64 * MIB), 2, memory, distance).unwrap();
        assert_eq!(topology.node_of(Frame::containing(PhysAddr(0x1000))), first);
    }
}
