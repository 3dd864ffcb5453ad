//! Heaps that grow: from sources with habits of their own, and from frames that lie in their own holes.

use std::ops::RangeInclusive;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cleave_mm::{Frames, Heap, NodeId, Source};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram, all_frames};
use crate::support::sim::Sim;
use crate::support::{KIB, MIB, layout};

const CHUNK_BYTES: usize = 2 * MIB;

/// Has arenas of one size only, little room for bookkeeping, and likes an early trim.
struct Chunks {
    ram: Ram,
    arenas: AtomicUsize,
    bookkeeping_bytes: AtomicUsize,
    returns: AtomicUsize,
}

// SAFETY: each byte is handed out once. The first chunk is for bookkeeping, and the RAM is aligned.
unsafe impl Source for Chunks {
    fn take_arena(&self, bytes: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        let index = bytes.contains(&CHUNK_BYTES).then(|| 1 + self.arenas.fetch_add(1, Relaxed))?;
        NonNull::new(self.ram.region(index * CHUNK_BYTES..(index + 1) * CHUNK_BYTES))
            .filter(|_| index < 8)
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        // Four tables of the address map, and a record for each arena. With 32 bits a chunk is less
        // than an entry of the top table, and may need a table of its own.
        let pages_each = if usize::BITS > 32 { 1 } else { 2 };
        let limit = (4 + pages_each * self.arenas.load(Relaxed)) * 4096;
        let start = self
            .bookkeeping_bytes
            .fetch_update(Relaxed, Relaxed, |used| Some(used + bytes).filter(|&end| end <= limit));
        NonNull::new(self.ram.region(start.ok()?..limit).cast())
    }

    unsafe fn give_back(&self, _: NonNull<[u8]>) {
        self.returns.fetch_add(1, Relaxed);
    }

    fn wants_trim(&self, idle_bytes: usize, _: usize) -> bool {
        idle_bytes >= 128 * KIB
    }
}

fn heap_on_chunks() -> Heap<Sim, Chunks> {
    let [arenas, bookkeeping_bytes, returns] = [0; 3].map(AtomicUsize::new);
    Heap::new(Chunks { ram: Ram::new(16 * MIB), arenas, bookkeeping_bytes, returns })
}

#[test]
fn a_source_with_only_large_pieces_serves_and_is_trimmed_only_after_frees() {
    let heap = heap_on_chunks();
    let mut blocks = Blocks::new(&heap);
    (0..1900).for_each(|_| _ = blocks.allocate(layout(4 * KIB - PADDING, 8)).unwrap());
    assert_eq!(
        [&heap.source().arenas, &heap.source().returns].map(|count| count.load(Relaxed)),
        [4, 0]
    );
    drop(blocks);
    assert_ne!(heap.source().returns.load(Relaxed), 0);
    heap.check().unwrap();
}

#[test]
fn an_arena_spares_pages_for_its_table_beyond_a_block_and_not_in_it() {
    for kib in (200..1500).step_by(52).chain([512, 768, 1024]) {
        let heap = heap_on_chunks();
        let mut blocks = Blocks::new(&heap);
        let address = blocks.allocate(layout(100 * KIB, 8)).unwrap();
        // Now the source has neither arenas nor bookkeeping.
        heap.source().arenas.store(8, Relaxed);
        heap.source().bookkeeping_bytes.store(MIB, Relaxed);
        blocks.resize(0, 400 * KIB).unwrap();
        assert!(PADDING != 0 || blocks.extents().next().unwrap().start == address);
        assert!(blocks.allocate(layout(kib * KIB - PADDING, 8)).is_some(), "{kib} KiB");
        heap.check().unwrap();
    }
}

/// A block of 12 KiB at the start of an arena, and one that is a run of frames in the hole behind it.
fn block_and_run(
    machine: &Machine,
    blocks: &mut Blocks<impl Source>,
) -> ([usize; 2], Vec<Frames<'static, Sim>>) {
    machine.heap.grow(MIB).unwrap();
    let block = blocks.allocate(layout(12 * KIB - PADDING, 4096)).unwrap();
    let (mut frames, first) = (all_frames(machine.pages), (block - machine.ram.start) / 4096);
    frames.retain(|frames| {
        let number = frames.range().start().number();
        let is_for_tables = (500..520).contains(&number) && number % 2 == 0;
        !(is_for_tables || (first + 3..first + 6).contains(&number))
    });
    let run = blocks.allocate(layout(12 * KIB - PADDING, 8)).unwrap();
    assert_eq!((run, machine.heap.stats().mappings), (block + 12 * KIB, 1));
    ([block, run], frames)
}

#[test]
fn a_run_of_frames_in_an_arenas_hole_is_no_block_of_that_arena() {
    for order in [[0, 1], [1, 0]] {
        let machine = Machine::new(128 * MIB, 0);
        let (at_start, heap) = (machine.settled(), machine.heap);
        let mut blocks = Blocks::new(heap);
        let (both, frames) = block_and_run(&machine, &mut blocks);
        assert_eq!(both.map(|address| heap.node_of(address as *const u8).is_some()), [true, false]);
        // With room again, the block goes into a magazine, and the run back to its frames.
        drop(frames);
        heap.grow(64 * MIB).unwrap();
        heap.prepare_cpu();
        order.into_iter().for_each(|index| blocks.free_at(both[index], true));
        let cached: usize = heap.classes().map(|class| class.cached_blocks).sum();
        assert_eq!(cached, if PADDING == 0 { 1 } else { 0 });
        assert_eq!(machine.settled(), at_start);
    }
}

#[test]
fn a_mapping_and_a_regions_block_have_their_own_sizes_in_an_arenas_hole() {
    let machine = Machine::new(4 * MIB, 0);
    let mut blocks = Blocks::new(machine.heap);
    let ([_, run], mut frames) = block_and_run(&machine, &mut blocks);
    let page = run + 64 * KIB - machine.ram.start;
    frames
        .extract_if(.., |frames| frames.range().start().number() == page / 4096)
        .for_each(|frames| _ = frames.leak());
    // SAFETY: that frame is ours for good.
    unsafe { machine.heap.add_region(machine.ram.region(page..page + 4096)) }.unwrap();
    let in_region = blocks.allocate(layout(3008 - PADDING, 8)).unwrap();
    assert_eq!((in_region - machine.ram.start) / 4096, page / 4096);
    for (address, bytes) in [(run, 12 * KIB), (in_region, 3008)] {
        // SAFETY: the block is live.
        let size = unsafe { machine.heap.usable_size(NonNull::new(address as *mut u8).unwrap()) };
        assert_eq!(size, Ok(bytes - PADDING));
    }
}

#[test]
fn a_run_that_is_just_long_enough_serves_though_it_is_a_power_of_two() {
    let machine = Machine::new(64 * MIB, 0);
    let mut frames = all_frames(machine.pages);
    frames.retain(|frames| {
        let number = frames.range().start().number();
        number < 8192 && !(500..516).contains(&number)
    });
    Blocks::new(machine.heap).allocate(layout(32 * MIB - PADDING, 8)).unwrap();
}

#[test]
fn a_run_of_frames_grows_in_place_on_an_empty_machine() {
    let machine = Machine::new(128 * MIB, 0);
    let mut blocks = Blocks::new(machine.heap);
    blocks.allocate(layout(65 * MIB, 8)).unwrap();
    [66, 80, 110].into_iter().for_each(|mib| blocks.resize(0, mib * MIB).unwrap());
}

#[test]
fn a_source_that_cannot_ask_for_pages_loses_few_to_a_depot() {
    let heap = heap_on_chunks();
    let mut blocks = Blocks::new(&heap);
    (0..20_000).for_each(|_| _ = blocks.allocate(layout(64, 8)).unwrap());
    drop(blocks);
    let most_blocks = Chunks::FIRST_GROWTH_BYTES / 64 + 256;
    assert!(heap.classes().all(|class| class.cached_blocks <= most_blocks));
}

/// Takes back only whole arenas, and notes where in its RAM each thing that comes back lies.
struct Wholes {
    ram: Ram,
    bookkeeping_bytes: AtomicUsize,
    returned: Mutex<Vec<usize>>,
}

// SAFETY: the first chunk is for bookkeeping. The second is for the only arena.
unsafe impl Source for Wholes {
    const TAKES_PARTS_BACK: bool = false;

    fn take_arena(&self, bytes: RangeInclusive<usize>, _: NodeId) -> Option<NonNull<[u8]>> {
        let is_first = self.bookkeeping_bytes.load(Relaxed) == 0;
        NonNull::new(self.ram.region(CHUNK_BYTES..CHUNK_BYTES + bytes.end())).filter(|_| is_first)
    }

    fn take_bookkeeping(&self, bytes: usize) -> Option<NonNull<u8>> {
        let start = self.bookkeeping_bytes.fetch_add(bytes, Relaxed);
        NonNull::new(self.ram.region(start..start + bytes).cast())
    }

    unsafe fn give_back(&self, memory: NonNull<[u8]>) {
        self.returned.lock().unwrap().push(memory.addr().get() - self.ram.start);
    }
}

/// Otherwise a `free` would find that table for a mapping that has got the arena's addresses.
#[test]
fn a_whole_arenas_table_goes_before_its_addresses_do() {
    let (bookkeeping_bytes, returned) = Default::default();
    let heap = Heap::<Sim, _>::new(Wholes { ram: Ram::new(4 * MIB), bookkeeping_bytes, returned });
    Blocks::new(&heap).allocate(layout(100, 8)).unwrap();
    heap.trim();
    assert_eq!(*heap.source().returned.lock().unwrap(), [4096, CHUNK_BYTES]);
}

#[test]
fn a_block_grows_into_the_part_of_its_arena_that_is_only_reserved() {
    let (bookkeeping_bytes, returned) = Default::default();
    let heap = Heap::<Sim, _>::new(Wholes { ram: Ram::new(4 * MIB), bookkeeping_bytes, returned });
    let block = heap.allocate(layout(700 * KIB, 8)).unwrap();
    assert!(heap.stats().arena_bytes < 1000 * KIB);
    // SAFETY: it is live, with that layout.
    assert_eq!(unsafe { heap.reallocate(block, layout(700 * KIB, 8), 1000 * KIB) }, Some(block));
    heap.check().unwrap();
}

#[test]
#[cfg_attr(feature = "checked", ignore = "checked mode has no caches")]
fn a_mapping_that_has_shrunk_to_a_small_size_never_lies_in_a_cache() {
    let machine = Machine::new(4 * MIB, 0);
    let mut blocks = Blocks::new(machine.heap);
    let ([_, run], mut frames) = block_and_run(&machine, &mut blocks);
    frames.extend(all_frames(machine.pages));
    while blocks.allocate(layout(16, 8)).is_some() {}
    let block = NonNull::new(run as *mut u8).unwrap();
    // SAFETY: it is live, with these layouts, and the model does not look at it again.
    unsafe {
        assert_eq!(machine.heap.reallocate(block, layout(12 * KIB, 8), 64), Some(block));
        drop(frames);
        machine.heap.prepare_cpu();
        machine.heap.deallocate(block, layout(64, 8));
    }
    std::mem::forget(blocks);
    assert!(machine.heap.classes().all(|class| class.cached_blocks == 0));
    assert_eq!(machine.heap.stats().mappings, 0);
}
