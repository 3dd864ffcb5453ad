//! Stacks and devices in the window of direct mappings, under three, four and five levels of tables.

use cleave_mm::{
    Caching, Compaction, DirectMappings, Entry, Frame, FrameState, Levels, Mmu, NodeId, PageError,
    PhysAddr, Request, VirtualRange,
};

use crate::support::machine::{Machine, all_frames, free_blocks};
use crate::support::sim::Sim;
use crate::support::soft_mmu::{LEVELS, ROOT, SHOOTDOWNS, SoftMmu, WINDOW};
use crate::support::{GIB, KIB, MIB, Random, layout, two_nodes};

type Range<'m> = VirtualRange<'m, Sim, SoftMmu>;
type Mappings = DirectMappings<Sim, SoftMmu>;

const DEVICES: usize = 64 * GIB;

fn map_device(mappings: &Mappings, address: usize, bytes: usize) -> Result<Range<'_>, PageError> {
    // SAFETY: no hardware reads these tables.
    unsafe { mappings.map_device(PhysAddr(address as u64), bytes, Caching::Uncached) }
}

/// Under a new root table.
fn other_mappings(machine: &Machine, levels: Levels, window: std::ops::Range<usize>) -> Mappings {
    LEVELS.set(levels);
    ROOT.set(Some(machine.pages.allocate(Request::FRAME.zeroed()).unwrap().leak().start()));
    // SAFETY: all frames are at `ram.start`, and the root is empty.
    unsafe { Mappings::new(machine.pages, machine.ram.start, window) }.unwrap()
}

/// The frames behind a range, after checking its guards.
fn frames_of(mappings: &Mappings, range: &Range) -> Vec<Frame> {
    let pages = range.start().addr() / 4096 * 4096..range.end().addr().next_multiple_of(4096);
    assert_eq!([pages.start - 1, pages.end].map(|guard| mappings.translate(guard)), [None; 2]);
    pages.step_by(4096).map(|address| mappings.translate(address).unwrap()).collect()
}

fn root_entries(machine: &Machine) -> Vec<u8> {
    let root = ROOT.get().unwrap().address().0 as usize;
    // SAFETY: it is a frame of our RAM.
    unsafe { &*machine.ram.region(root..root + 4096) }.to_vec()
}

#[test]
fn random_ranges_and_blocks_stay_put_and_lose_nothing_at_any_depth() {
    // Each window lies across the end of a root entry.
    for (levels, border, lasting_tables) in
        [(Levels::Three, !0 << 37, 2), (Levels::Four, !0 << 46, 2), (Levels::Five, !0 << 55, 4)]
    {
        let machine = Machine::new(24 * MIB, 1);
        let free_at_start = machine.pages.stats().free_frames;
        let mappings = other_mappings(&machine, levels, border - 8 * MIB..border + GIB);
        // The root, and one frame of bookkeeping.
        assert_eq!(free_at_start - machine.pages.stats().free_frames, lasting_tables + 2);
        machine.heap.trim();
        let (at_start, root, mut random) =
            (free_blocks(machine.pages), root_entries(&machine), Random(1));
        let (mut live, mut blocks, mut failures) =
            (Vec::<(Range, Vec<Frame>)>::new(), Vec::new(), 0);
        for _ in 0..1500 {
            let bytes = 1 + [
                random.below(64 * KIB),
                random.below(5 * MIB),
                2 * MIB - 4097 + random.below(2) * 4096,
            ][random.below(8).saturating_sub(5)];
            let physical = DEVICES + random.below(GIB);
            let made = match random.below(9) {
                0..=2 => mappings.map_stack(bytes, None),
                3 => map_device(&mappings, physical, bytes).inspect(|device| {
                    let first =
                        mappings.translate(device.start().addr()).unwrap().address().0 as usize;
                    assert_eq!(first + device.start().addr() % 4096, physical);
                    assert!(
                        frames_of(&mappings, device)
                            .is_sorted_by(|a, b| a.number() + 1 == b.number())
                    );
                }),
                4 => {
                    blocks.extend(mappings.map(layout(bytes, 8)));
                    continue;
                }
                5 if !blocks.is_empty() => {
                    // SAFETY: it is what `map` returned.
                    unsafe { mappings.unmap(blocks.swap_remove(random.below(blocks.len()))) };
                    mappings.compact(Compaction::FULL);
                    continue;
                }
                _ if live.is_empty() => continue,
                _ => {
                    let (range, frames) = live.swap_remove(random.below(live.len()));
                    assert_eq!(frames_of(&mappings, &range), frames);
                    let (start, shootdowns) = (range.start().addr(), SHOOTDOWNS.get());
                    drop(range);
                    assert!(mappings.translate(start).is_none() && SHOOTDOWNS.get() > shootdowns);
                    continue;
                }
            };
            match made {
                Ok(range) => {
                    assert!(
                        (bytes..bytes + 4096)
                            .contains(&(range.end().addr() - range.start().addr()))
                    );
                    let frames = frames_of(&mappings, &range);
                    live.push((range, frames));
                }
                Err(error) => failures += usize::from(error == PageError::OutOfMemory),
            }
            mappings.check().unwrap();
        }
        assert!(failures > 10, "only {failures} requests ran out");
        drop(live);
        // SAFETY: as above.
        blocks.into_iter().for_each(|block| unsafe { mappings.unmap(block) });
        assert_eq!(root_entries(&machine), root);
        machine.pages.check().unwrap();
        assert_eq!(free_blocks(machine.pages), at_start);
        LEVELS.set(Levels::Four);
    }
}

#[test]
fn short_stacks_share_page_tables_and_fill_each_others_gaps() {
    let machine = Machine::new(64 * MIB, 1);
    let (free, stack) = (
        || machine.pages.stats().free_frames,
        || machine.mappings.map_stack(16 * KIB, None).unwrap(),
    );
    let at_start = free();
    let mut stacks = Vec::from_iter((0..1020).map(|_| stack()));
    // With its guard a stack has 5 entries, so 102 fit in a table. One more table leads to those ten.
    assert_eq!(at_start - free(), 1020 * 4 + 11);
    stacks.retain(|stack| stack.start().addr() % 3 != 0);
    stacks.resize_with(1020, stack);
    assert_eq!(at_start - free(), 1020 * 4 + 11);
    drop(stacks);
    assert_eq!(free(), at_start);
}

#[test]
fn the_last_frames_make_a_stack_in_a_table_that_once_had_no_room() {
    let machine = Machine::new(16 * MIB, 1);
    let _long = [400, 509].map(|pages| machine.mappings.map_stack(pages * 4096, None).unwrap());
    let mut frames = all_frames(machine.pages);
    frames.truncate(frames.len() - 4);
    assert_eq!(machine.mappings.map_stack(20 * KIB, None).unwrap_err(), PageError::OutOfMemory);
    assert!(machine.mappings.map_stack(16 * KIB, None).is_ok());
}

fn on_two_nodes() -> (Machine, [NodeId; 2]) {
    let (map, topology) = two_nodes(32 * MIB);
    (Machine::with_topology(map, &topology, 1), [0, 1].map(|node| NodeId::new(node).unwrap()))
}

#[test]
fn a_stack_has_the_frames_of_its_node() {
    let (machine, nodes) = on_two_nodes();
    for (wanted, node) in [(None, nodes[0]), (Some(nodes[1]), nodes[1])] {
        let stack = machine.mappings.map_stack(3 * MIB, wanted).unwrap();
        assert!(
            frames_of(machine.mappings, &stack)
                .iter()
                .all(|&frame| machine.pages.node_of(frame) == Some(node))
        );
    }
    assert_eq!(
        machine.mappings.map_stack(33 * MIB, Some(nodes[1])).unwrap_err(),
        PageError::OutOfMemory
    );
    assert_eq!(
        machine.mappings.map_stack(4096, NodeId::new(2)).unwrap_err(),
        PageError::NoSuchNode
    );
}

#[test]
fn page_tables_leave_a_nodes_last_frames_to_its_stack() {
    let (machine, [near, _]) = on_two_nodes();
    let mut frames = Vec::from_iter(std::iter::from_fn(|| {
        machine.pages.allocate(Request::FRAME.on_node(near)).ok()
    }));
    frames.truncate(frames.len() - 5);
    assert!(machine.mappings.map_stack(16 * KIB, Some(near)).is_ok());
}

#[test]
fn empty_tables_that_were_in_the_window_are_never_freed() {
    let machine = Machine::new(32 * MIB, 1);
    let tables =
        [(); 4].map(|()| machine.pages.allocate(Request::FRAME.zeroed()).unwrap().leak().start());
    // The window starts under the first entry of each.
    for pair in tables.windows(2) {
        machine.word(pair[0]).set(SoftMmu::encode(Entry::Table(pair[1])) as usize);
    }
    ROOT.set(Some(tables[0]));
    // SAFETY: all frames are at `ram.start`, and nothing uses these tables.
    let mappings = unsafe { Mappings::new(machine.pages, machine.ram.start, 0..GIB) }.unwrap();
    drop(mappings.map_stack(16 * KIB, None).unwrap());
    assert_eq!(tables.map(|table| machine.pages.query(table.address())), [FrameState::InUse; 4]);
}

#[test]
fn wrong_use_is_named_and_changes_nothing() {
    let machine = Machine::new(32 * MIB, 1);
    let mappings = machine.mappings;
    let neighbour = mappings.map_stack(4096, None).unwrap();
    let before = machine.settled();
    for (outcome, error) in [
        (mappings.map_stack(0, None), PageError::ZeroSize),
        (mappings.map_stack(GIB, None), PageError::OutOfMemory),
        (mappings.map_stack(usize::MAX, None), PageError::WindowFull),
        (map_device(mappings, DEVICES, 0), PageError::ZeroSize),
        (map_device(mappings, DEVICES, 1024 * GIB), PageError::WindowFull),
        (map_device(mappings, 32 * MIB - 1, 2), PageError::IsRam(PhysAddr((32 << 20) - 4096))),
        (map_device(mappings, 1024 * GIB - 4096, 8192), PageError::Unsupported),
        (map_device(mappings, 1024 * GIB - 3 * MIB, 4 * MIB), PageError::Unsupported),
        (map_device(mappings, usize::MAX, 2), PageError::Unsupported),
    ] {
        assert_eq!(outcome.unwrap_err(), error);
    }
    // SAFETY: it is refused.
    let again = unsafe { Mappings::new(machine.pages, machine.ram.start, WINDOW) };
    assert_eq!(again.err(), Some(PageError::WindowInUse));
    assert_eq!(machine.settled(), before);

    drop(neighbour);
    let one_slot = other_mappings(&machine, Levels::Four, WINDOW.start..WINDOW.start + 4 * MIB);
    let _first = one_slot.map_stack(MIB, None).unwrap();
    assert_eq!(one_slot.map_stack(MIB, None).unwrap_err(), PageError::WindowFull);
    assert!(one_slot.map_stack(MIB - 8 * KIB, None).is_ok());
}
