//! The events, exactly as the trace format gives them.

use cleave_mm::trace::Level;
use cleave_mm::{Heap, Request};

use crate::support::blocks::Blocks;
use crate::support::machine::{Machine, Ram};
use crate::support::sim::{EVENTS, Sim, become_cpu};
use crate::support::{KIB, MIB, layout};

/// With addresses counted from the start of `ram`.
fn events(ram: &Ram) -> Vec<String> {
    let relative = |word: &str| {
        let (key, hex) = word.split_once("=0x").filter(|(key, _)| *key != "site")?;
        Some(format!("{key}=+{}", usize::from_str_radix(hex, 16).ok()?.checked_sub(ram.start)?))
    };
    let rewrite = |event: String| {
        event
            .split(' ')
            .map(|word| relative(word).unwrap_or(word.into()))
            .collect::<Vec<_>>()
            .join(" ")
    };
    EVENTS.take().into_iter().map(rewrite).collect()
}

#[test]
#[cfg_attr(feature = "checked", ignore = "the trailer changes the sizes")]
fn the_detailed_trace_shows_splits_and_merges() {
    let ram = Ram::new(MIB);
    // SAFETY: the region is ours and outlives the heap.
    let heap: Heap<Sim> = unsafe { Heap::with_region(ram.region(2 * KIB..8 * KIB)) };
    heap.set_trace(Level::Detail);
    let start = heap.arenas().next().unwrap().address - ram.start;
    assert!(events(&ram)[0].starts_with(&format!("arena have addr=+{start} ")));
    // SAFETY: the block is live, with these sizes.
    unsafe {
        let block = heap.allocate(layout(2048, 4096)).unwrap();
        heap.set_trace(Level::Off);
        while heap.allocate(layout(16, 8)).is_some() {}
        heap.deallocate(block, layout(2048, 8));
        heap.set_trace(Level::Detail);
        events(&ram);
        let block = heap.allocate(layout(500, 8)).unwrap();
        heap.reallocate(block, layout(500, 8), 1024).unwrap();
        assert_eq!(heap.allocate(layout(2000, 8)), None);
        heap.deallocate(block, layout(1024, 8));
    }
    let expected = [
        "buddy split addr=+4096 size=2048 arena=0 free=1x1K",
        "buddy split addr=+4096 size=1024 arena=0 free=1x512,1x1K",
        "heap alloc addr=+4096 size=500 granted=512 arena=0 site=0x1234,0x5678",
        "heap resize addr=+4096 size=1024 granted=1024 arena=0 old=+4096 old_size=500 site=0x1234,0x5678",
        "heap fail size=2000 align=8 site=0x1234,0x5678",
        "heap free addr=+4096 size=1024 granted=1024 arena=0 site=0x1234,0x5678",
        "buddy merge addr=+4096 size=2048 arena=0 free=none",
    ];
    assert_eq!(events(&ram), expected);
}

#[test]
fn every_layer_reports_and_then_falls_silent() {
    let machine = Machine::new(8 * MIB, 2);
    machine.settled();
    let work = || {
        become_cpu(1);
        drop(machine.pages.allocate(Request::FRAME));
        become_cpu(0);
        let block = machine.heap.allocate(layout(5_000, 8)).unwrap();
        // SAFETY: it is live.
        unsafe { machine.heap.free(block) }.unwrap();

        drop(machine.pages.allocate(Request::exact(machine.pages.stats().free_frames)));
        // One of these lies in the trimmed arena that holds the block.
        let mut blocks = Blocks::new(machine.heap);
        machine.heap.grow(2 * MIB).unwrap();
        blocks.allocate(layout(5_000, 8)).unwrap();
        machine.heap.trim();
        while machine.heap.grow(MIB / 2).is_ok() {}
        drop(blocks);
        machine.heap.trim();
    };
    machine.heap.set_trace(Level::Events);
    machine.pages.set_trace(Level::Events);
    work();
    let seen = events(&machine.ram);
    let kinds = [
        "heap alloc",
        "heap free",
        "arena have",
        "arena add",
        "arena regain",
        "arena return",
        "arena remove",
        "pages alloc",
        "pages free",
        "pages steal",
    ];
    for kind in kinds {
        assert!(seen.iter().any(|event| event.starts_with(kind)), "no {kind} in {seen:#?}");
    }
    assert!(!seen.iter().any(|event| event.starts_with("buddy")));
    machine.heap.set_trace(Level::Off);
    machine.pages.set_trace(Level::Off);
    work();
    assert_eq!(events(&machine.ram), [""; 0]);
}

#[test]
fn a_join_names_the_new_span_and_the_arena_that_it_ends() {
    let (ram, heap) = (Ram::new(MIB), Heap::<Sim>::empty());
    heap.set_trace(Level::Events);
    let spans = [0, 8 * KIB, 4 * KIB].map(|start| {
        // SAFETY: the regions are ours and outlive the heap.
        unsafe { heap.add_region(ram.region(start..start + 4 * KIB)) }.unwrap();
        let arena = heap.arenas().last().unwrap();
        format!("addr=+{} size={}", arena.address - ram.start, arena.bytes)
    });
    let seen = events(&ram);
    assert_eq!(
        seen[..2],
        [0, 1].map(|id| format!("arena add {} arena={id} unit=16 node=0", spans[id]))
    );
    assert!(seen[2].starts_with("arena join ") && seen[2].ends_with(" arena=0"), "{seen:?}");
    assert_eq!(seen[3..], [format!("arena join {} arena=0 from=1", spans[2])]);
}
