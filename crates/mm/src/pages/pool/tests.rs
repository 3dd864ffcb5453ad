//! For each invariant that the page allocator's `check` claims, the damage that breaks it.

extern crate std;

use core::sync::atomic::Ordering::Relaxed;
use std::boxed::Box;
use std::string::ToString;

use super::group::{GROUP_FRAMES, Group};
use super::{Extent, Taker};
use crate::pages::PoolSet;
use crate::{
    MemoryArea, MemoryMap, Mobility, PageAllocator, PhysAddr, Portable, Request, Topology,
};

/// An allocator of 8 MiB. Frame 0 is reserved, so the first group is split, and the other three are whole.
struct Victim<'p> {
    pages: &'p PageAllocator<'p>,
    extent: &'p Extent<'p, Portable>,
    split_group: &'p Group,
}

#[track_caller]
fn assert_reported(invariant: &str, damage: impl FnOnce(Victim<'_>)) {
    let map = MemoryMap::new([MemoryArea { start: 0, bytes: 8 << 20, usable: true }]).unwrap();
    let bytes = PageAllocator::<Portable>::bookkeeping_bytes(&map, &Topology::ONE_NODE, 1);
    let mut bookkeeping = Box::new_uninit_slice(bytes);
    let pages = PageAllocator::new(&map, &Topology::ONE_NODE, 1, &mut bookkeeping);
    let (pages, extent) = (pages.shortened(), pages.shortened().zones.extents().0[0]);
    pages.check().unwrap();
    damage(Victim { pages, extent, split_group: extent.group_of(0) });
    let report = pages.check().unwrap_err().to_string();
    assert!(report.ends_with(invariant), "{report}");
}

#[test]
fn frames_that_leave_a_pool_and_reach_nobody_are_lost() {
    // A refill or a spill that drops frames leaves just this.
    assert_reported("no frame is lost", |Victim { pages, .. }| {
        let (request, sink) = (&Request::FRAME, &mut |_| {});
        let taker = &mut Taker { request, wanted: 1, cpu: 0, mixes: false, sink };
        assert!(pages.zones.take_blocks(PoolSet::only(0), taker));
    });
}

#[test]
fn a_frame_that_is_both_handed_out_and_free_is_counted_twice() {
    assert_reported("no frame is counted twice", |Victim { pages, .. }| {
        let frame = pages.take_frame().unwrap();
        pages.zones.free([frame.number()], 1);
    });
}

#[test]
fn a_reserved_or_disabled_frame_must_not_be_free() {
    assert_reported("0x0: no reserved frame is free", |victim| victim.pages.zones.free([0], 1));
    assert_reported("0x7000: no disabled frame is free", |Victim { pages, .. }| {
        pages.disable(PhysAddr(0x7000), 1);
        pages.zones.free([7], 1);
    });
}

#[test]
fn a_groups_count_shows_a_second_free() {
    assert_reported("no frame is freed twice", |Victim { split_group, .. }| {
        split_group.free_frames.fetch_add(1, Relaxed);
    });
}

#[test]
fn a_frame_must_not_be_free_in_a_whole_group() {
    assert_reported("0x200000: no frame is free in both tiers", |Victim { pages, .. }| {
        pages.zones.free([GROUP_FRAMES + 5], 1);
    });
}

#[test]
fn a_shards_lists_must_hold_its_groups() {
    assert_reported("a group is in its own list", |Victim { split_group, .. }| {
        split_group.migrate_type.store(Mobility::Movable as u8, Relaxed);
    });
    assert_reported("a group is in its own list", |it| it.split_group.shard.store(1, Relaxed));
    assert_reported("the mask of lists is right", |Victim { extent, .. }| {
        extent.pool.shards[0].stocked.store(0, Relaxed);
    });
    assert_reported("every free frame is in a list", |Victim { extent, .. }| {
        extent.pool.shards[0].free_frames.fetch_add(1, Relaxed);
    });
}

#[test]
fn no_free_block_may_be_hidden_from_a_search() {
    assert_reported("a search finds every free block", |Victim { extent, split_group, .. }| {
        let shard = extent.pool.shards[0].open();
        assert!(shard.try_take(split_group, 1..GROUP_FRAMES));
        shard.free(split_group, 2..3);
        // This makes a pair, in a group that is listed as having only single frames.
        split_group.flip(3..4, true);
    });
    assert_reported("a search finds every free group", |it| {
        it.extent.free_orders.store(0, Relaxed)
    });
}

#[test]
fn a_pools_totals_are_compared() {
    let invariant = "a pool's totals are those of its extents";
    assert_reported(invariant, |it| _ = it.extent.pool.free_groups.fetch_sub(1, Relaxed));
    assert_reported(invariant, |it| it.extent.pool.parked_frames.store(1, Relaxed));
    assert_reported(invariant, |it| it.extent.pool.pending_frames.store(1, Relaxed));
}

#[test]
fn damage_to_an_extents_buddy_is_reported_by_address() {
    assert_reported("0x600000: free blocks do not overlap", |Victim { extent, .. }| {
        extent.state.lock().buddy.free_range(3..4);
    });
}
