//! Frames with several owners.

use std::collections::HashMap;

use cleave_mm::{Frame, MemoryMap, PageError, Request, SharedFrame, SharedFrames, Topology};

use crate::support::machine::{Machine, all_frames, with_pages};
use crate::support::sim::{Sim, become_cpu};
use crate::support::{MIB, Random, area, flat_map};

fn bytes(machine: &Machine, frame: Frame) -> *mut [u8] {
    let start = frame.address().0 as usize;
    machine.ram.region(start..start + 4096)
}

#[test]
fn random_forks_writes_and_exits_keep_each_owners_bytes() {
    let map = MemoryMap::new([area(0..3 * MIB, true), area(15 * MIB..17 * MIB, true)]).unwrap();
    let machine = Machine::with_topology(map, &Topology::ONE_NODE, 1);
    let (at_start, mut random) = (machine.settled(), Random(1));
    let shared = SharedFrames::new(machine.pages).unwrap();
    let in_use_at_start = machine.pages.stats().in_use_frames;
    // Each is a page-table entry, and the byte that its owner last wrote.
    let (mut entries, mut failures) = (Vec::<(Frame, u8)>::new(), 0);
    for step in 0..30_000 {
        let (index, kind) = (
            random.below(entries.len().max(1)),
            random.below(if entries.is_empty() { 1 } else { 7 }),
        );
        // SAFETY: each entry is one leaked owner, and only a unique one is written to.
        unsafe {
            match kind {
                0 => entries
                    .extend(shared.allocate(Request::FRAME.zeroed()).map(|new| (new.leak(), 0))),
                1 | 2 => entries.push((shared.share(entries[index].0).leak(), entries[index].1)),
                3 | 4 => drop(shared.adopt(entries.swap_remove(index).0)),
                _ => {
                    let (old, byte) = entries[index];
                    let mut owner = shared.adopt(old);
                    let was_unique = entries.iter().filter(|entry| entry.0 == old).count() == 1;
                    assert_eq!(owner.is_unique(), was_unique);
                    let is_writable = owner.make_unique().is_ok();
                    assert_eq!(owner.frame() == old, was_unique || !is_writable);
                    assert_eq!(*bytes(&machine, owner.frame()), [byte; 4096]);
                    if is_writable {
                        (*bytes(&machine, owner.frame())).fill(step as u8);
                        entries[index] = (owner.frame(), step as u8);
                    }
                    failures += usize::from(!is_writable);
                    owner.leak();
                }
            }
        }
    }
    assert!(failures > 10, "only {failures} copies ran out of memory");
    let frames = HashMap::<_, _>::from_iter(entries.iter().copied()).len();
    assert_eq!(machine.pages.stats().in_use_frames, in_use_at_start + frames);
    for (frame, _) in entries {
        // SAFETY: as above.
        drop(unsafe { shared.adopt(frame) });
    }
    drop(shared);
    assert_eq!(machine.settled(), at_start);
}

#[test]
fn of_the_owners_on_several_cpus_just_one_frees_each_frame() {
    let machine = Machine::new(32 * MIB, 4);
    let shared = SharedFrames::new(machine.pages).unwrap();
    let at_start = machine.settled();
    let frames = Vec::from_iter(std::iter::from_fn(|| shared.allocate(Request::FRAME).ok()));
    let owners: [Vec<SharedFrame<Sim>>; 4] =
        [frames.clone(), frames.clone(), frames.clone(), frames];
    std::thread::scope(|scope| {
        for (cpu, frames) in owners.into_iter().enumerate() {
            scope.spawn(move || {
                become_cpu(cpu);
                frames.into_iter().for_each(|frame| drop(frame.clone()));
            });
        }
    });
    assert_eq!(machine.settled(), at_start);
}

#[test]
#[cfg(target_pointer_width = "64")]
fn the_table_has_a_count_for_each_frame_of_a_large_machine() {
    let map =
        MemoryMap::new([area(0..2047 * MIB, true), area(4096 * MIB..7000 * MIB, true)]).unwrap();
    let machine = Machine::with_topology(map, &Topology::ONE_NODE, 1);
    let before = machine.pages.stats();
    let shared = SharedFrames::new(machine.pages).unwrap();
    let (taken, counts) = (
        before.free_frames - machine.pages.stats().free_frames,
        before.usable_frames.div_ceil(1024),
    );
    // Above the counts are four levels. The lowest of those has a table for each 2 GiB that holds RAM.
    assert_eq!([taken, shared.table_frames()], [counts + 3 + 3; 2]);
    let at = |mib: u64| {
        shared.allocate(Request::FRAME.at(cleave_mm::PhysAddr((mib << 20) - 4096))).unwrap()
    };
    // After the last frame come some that are 4 MiB or a multiple of 2 GiB apart. They would share a count if a level were missed.
    let frames = [7000, 100, 104, 4196, 6244].map(at);
    for (index, frame) in frames.iter().enumerate() {
        let _second_owner = frame.clone();
        assert_eq!(
            frames.each_ref().map(SharedFrame::is_unique),
            [0, 1, 2, 3, 4].map(|other| other != index)
        );
    }
}

#[test]
fn an_owner_whose_partner_is_reclaimed_needs_no_copy() {
    struct Partner(std::sync::Mutex<Option<SharedFrame<'static, Sim>>>);
    impl cleave_mm::Reclaim for Partner {
        fn release(&self, _: Option<cleave_mm::NodeId>) {
            self.0.lock().unwrap().take();
        }
    }
    let machine = Machine::new(8 * MIB, 1);
    let shared = Box::leak(Box::new(SharedFrames::new(machine.pages).unwrap()));
    let mut owner = shared.allocate(Request::FRAME).unwrap();
    let _all_others = all_frames(machine.pages);
    machine.pages.set_reclaimer(Box::leak(Box::new(Partner(Some(owner.clone()).into()))));
    assert!(owner.make_unique().unwrap().is_none());
    assert_eq!([owner.clone().release(), owner.release()], [false, true]);
}

#[test]
fn wrong_use_is_named_and_changes_nothing() {
    with_pages(&flat_map(8 * MIB), &Topology::ONE_NODE, 1, |pages| {
        assert_eq!(SharedFrames::new(pages).err(), Some(PageError::NotMapped));
    });
    let machine = Machine::new(8 * MIB, 1);
    let shared = SharedFrames::new(machine.pages).unwrap();
    assert_eq!(shared.allocate(Request::exact(2)).unwrap_err(), PageError::NotOneFrame);
    let mut frames = all_frames(machine.pages);
    frames.pop();
    assert_eq!(SharedFrames::new(machine.pages).err(), Some(PageError::OutOfMemory));
    assert_eq!(machine.pages.stats().free_frames, 1);
}
