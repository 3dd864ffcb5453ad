//! Moving the movable frames, which direct mappings own.

use std::ptr::NonNull;

use cleave_mm::{
    Compaction, Compactor, Frame, FrameState, Movable, NodeId, Order, PageError, Platform, Reclaim,
    Request, Zone,
};

use crate::mappings::stamp;
use crate::support::MIB;
use crate::support::machine::{Machine, all_frames, free_blocks};
use crate::support::rival::Rival;
use crate::support::sim::{IN_INTERRUPT, become_cpu};

/// Fills memory with movable frames and frees every other one.
fn fragmented() -> (Machine, NonNull<[u8]>) {
    let machine = Machine::new(256 * MIB, 1);
    machine.heap.attach_mappings(machine.mappings);
    let mapping = machine.mappings.map_single_frames(usize::MAX).unwrap();
    stamp(&machine, mapping);
    // SAFETY: the mapping is ours, and we look only at what stays.
    unsafe { machine.mappings.discard(mapping, |_, frame| frame.number() % 2 == 1) };
    assert_eq!(share_in_huge_blocks(&machine), 0);
    (machine, mapping)
}

/// The frames that are still mapped, after checking what they hold.
fn survivors(machine: &Machine, mapping: NonNull<[u8]>) -> Vec<Frame> {
    let frame_at = |offset: usize| {
        let frame = machine.mappings.translate(mapping.addr().get() + offset)?;
        assert_eq!(machine.word(frame).get(), !offset);
        Some(frame)
    };
    (0..mapping.len()).step_by(4096).filter_map(frame_at).collect()
}

/// In percent of free memory.
fn share_in_huge_blocks(machine: &Machine) -> usize {
    let huge = |blocks: [usize; 19]| (9..19).map(|order| blocks[order] << order).sum::<usize>();
    let zones = free_blocks(machine.pages);
    zones.iter().map(|zone| huge(zone.free_blocks)).sum::<usize>() * 100
        / machine.pages.stats().free_frames
}

#[test]
fn compaction_gathers_free_memory_and_keeps_contents_and_zones() {
    let (machine, mapping) = fragmented();
    let zones = |frames: Vec<Frame>| frames.into_iter().map(Zone::of).collect::<Vec<_>>();
    let (before, free_frames) = (survivors(&machine, mapping), machine.pages.stats().free_frames);
    let moved = machine.mappings.compact(Compaction::FULL);
    assert!(share_in_huge_blocks(&machine) >= 90);
    assert!(moved <= before.len() / 2 + 512, "{moved} moves for {} frames", before.len());
    assert_eq!(zones(survivors(&machine, mapping)), zones(before));
    assert_eq!(machine.pages.stats().free_frames, free_frames);
    assert_eq!(machine.mappings.compact(Compaction::FULL), 0);
    machine.settled();
}

#[test]
fn a_large_request_compacts_just_enough_but_never_in_a_handler() {
    let (machine, mapping) = fragmented();
    let (before, request) = (survivors(&machine, mapping), Request::bytes(8 * MIB));
    IN_INTERRUPT.set(true);
    assert_eq!(machine.pages.allocate(request).unwrap_err(), PageError::OutOfMemory);
    IN_INTERRUPT.set(false);
    let _block = machine.pages.allocate(request).unwrap();
    let moved =
        survivors(&machine, mapping).iter().zip(before).filter(|(now, then)| *now != then).count();
    assert_eq!(moved, 1024);
}

#[test]
fn nothing_moves_for_a_block_that_pinned_frames_rule_out() {
    let (machine, mapping) = fragmented();
    let mut pinned: Vec<_> = all_frames(machine.pages);
    pinned.retain(|frames| frames.range().start().number() % 512 == 101);
    let before = survivors(&machine, mapping);
    assert_eq!(
        machine.pages.allocate(Request::order(Order::HUGE)).unwrap_err(),
        PageError::OutOfMemory
    );
    assert_eq!(survivors(&machine, mapping), before);
}

#[test]
fn a_small_block_is_made_from_the_last_free_frames_even_beside_pinned_ones() {
    for request in
        [Request::bytes(8192), Request::exact(3), Request::bytes(64 << 10).within(Zone::Dma)]
    {
        let (machine, mapping) = fragmented();
        let mut pinned: Vec<_> = all_frames(machine.pages);
        // Every 2 MiB keeps pinned frames, and 16 single frames are free.
        pinned.retain(|frames| {
            let number = frames.range().start().number();
            !(number % 512 < 32 && number / 512 == 6)
        });
        let count = survivors(&machine, mapping).len();
        let _block = machine.pages.allocate(request).unwrap();
        assert_eq!(survivors(&machine, mapping).len(), count);
        machine.pages.check().unwrap();
    }
}

#[test]
fn mapped_pages_leave_low_memory_for_a_request_that_needs_it() {
    let machine = Machine::new(64 * MIB, 1);
    machine.heap.attach_mappings(machine.mappings);
    let mapping = machine.mappings.map_single_frames(usize::MAX).unwrap();
    stamp(&machine, mapping);
    // SAFETY: the mapping is ours, and we look only at what stays.
    unsafe { machine.mappings.discard(mapping, |_, frame| Zone::of(frame) != Zone::Dma) };
    let count = survivors(&machine, mapping).len();
    let _block = machine.pages.allocate(Request::bytes(MIB).within(Zone::Dma)).unwrap();
    assert_eq!(survivors(&machine, mapping).len(), count);
}

#[test]
fn the_marks_that_a_compaction_leaves_are_no_disabled_frames() {
    let (machine, mapping) = fragmented();
    machine.mappings.compact(Compaction::for_request(Request::bytes(8192)));
    let (pages, address) = (machine.pages, survivors(&machine, mapping)[5000].address());
    pages.disable(address, 1);
    assert_eq!((pages.query(address), pages.check()), (FrameState::DisabledInUse, Ok(())));
    pages.enable(address, 1).unwrap();
    // SAFETY: it is what the mappings returned.
    unsafe { machine.mappings.unmap(mapping) };
    for frames in Vec::from_iter(std::iter::from_fn(|| pages.allocate(Request::bytes(MIB)).ok())) {
        let range = frames.leak();
        // SAFETY: we leaked it.
        assert_eq!(unsafe { pages.free(range.start().address(), range.bytes()) }, Ok(()));
    }
}

#[test]
fn a_handler_does_not_make_a_partial_request_settle_for_less() {
    let (machine, _) = fragmented();
    let pages = machine.pages;
    let act = || drop(pages.allocate(Request::FRAME.within(Zone::Dma)));
    let frames = Rival::Handler.during(&act, || pages.allocate(Request::bytes(MIB).partial()));
    assert_eq!(frames.unwrap().range().bytes(), MIB);
}

#[test]
fn a_compaction_hides_no_free_frame_from_another_cpu() {
    for _ in 0..5 {
        let machine = Machine::new(8 * MIB, 4);
        let (pages, mappings) = (machine.pages, machine.mappings);
        let mapping = mappings.map_single_frames(usize::MAX).unwrap();
        // SAFETY: the mapping is ours and unused.
        unsafe { mappings.discard(mapping, |_, frame| (512..1024).contains(&frame.number())) };
        let act = || drop(pages.allocate(Request::exact(1).within(Zone::Dma)).unwrap());
        Rival::Thread.during(&act, || {
            (0..20).for_each(|_| {
                _ = mappings.compact(Compaction::for_request(Request::bytes(2 * MIB)))
            });
            mappings.compact(Compaction::FULL)
        });
    }
}

#[test]
fn a_request_waits_for_a_compaction_that_went_past_its_slow_reclaimer() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    /// 1 in the reclaimer's `release`, 2 in the other CPU's compaction, and 3 once the reclaimer has had its last `release`.
    static PHASE: AtomicUsize = AtomicUsize::new(0);
    fn advance(from: usize) {
        _ = PHASE.compare_exchange(from, from + 1, SeqCst, SeqCst);
    }
    fn wait_for(phase: usize) {
        while PHASE.load(SeqCst) < phase {
            std::thread::yield_now();
        }
    }

    struct Owner(Vec<Frame>);
    impl Movable for Owner {
        fn for_each_frame(&mut self, visit: impl FnMut(Frame)) {
            advance(1);
            wait_for(3);
            (0..100_000).for_each(|_| std::thread::yield_now());
            self.0.iter().copied().for_each(visit);
        }

        fn relocate<P: Platform>(&mut self, compactor: &mut Compactor<'_, '_, P>) {
            for frame in &mut self.0 {
                if let Some(new) = compactor.destination(*frame) {
                    // SAFETY: it was ours, and is unused.
                    unsafe { compactor.vacated(std::mem::replace(frame, new)) };
                }
            }
        }
    }

    struct Slow(&'static crate::support::machine::Pages, std::sync::Mutex<Owner>);
    impl Reclaim for Slow {
        fn release(&self, node: Option<NodeId>) {
            advance(0);
            wait_for(2);
            if node.is_none() {
                advance(2);
            }
        }

        fn compact(&self, goal: Compaction) {
            self.0.compact(&mut *self.1.lock().unwrap(), goal);
        }
    }

    let machine = Machine::new(8 * MIB, 2);
    let (pages, mut held) = (machine.pages, all_frames(machine.pages));
    held.retain(|frame| frame.range().start().number() % 2 == 0);
    let owner = Owner(held.into_iter().map(|frame| frame.leak().start()).collect());
    pages.set_reclaimer(Box::leak(Box::new(Slow(pages, owner.into()))));
    let other = std::thread::spawn(move || {
        become_cpu(1);
        wait_for(1);
        pages.compact(&mut Owner(Vec::new()), Compaction::FULL)
    });
    assert!(pages.allocate(Request::exact(8)).is_ok());
    assert_eq!(other.join().unwrap(), 0);
}
