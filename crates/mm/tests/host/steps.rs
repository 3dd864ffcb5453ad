//! Work does not grow with the heap, or else is cut into steps with interrupts enabled between them.
//!
//! Nothing is timed. Work shows as the pages that it touches, and as the times that it takes the lock.

use cleave_mm::{Heap, Source};

use crate::support::blocks::{Blocks, PADDING};
use crate::support::machine::{Machine, Ram, with_region};
use crate::support::sim::{Sim, become_cpu};
use crate::support::{KIB, MIB, layout};

fn steps<S: Source>(heap: &Heap<Sim, S>, work: impl FnOnce()) -> usize {
    let count = || heap.locks().find(|lock| lock.name == "arenas").unwrap().acquisitions as usize;
    let before = count();
    work();
    count() - before
}

fn touched_pages(ram: &Ram, bytes: usize) -> usize {
    let mut pages = vec![0u8; bytes / 4096];
    // SAFETY: the range is mapped, and there is a byte for each page.
    assert_eq!(unsafe { libc::mincore(ram.region(0..bytes).cast(), bytes, pages.as_mut_ptr()) }, 0);
    pages.iter().filter(|&&page| page & 1 != 0).count()
}

#[test]
fn the_first_call_touches_only_the_ends_of_the_first_free_blocks() {
    for bytes in [MIB, 256 * MIB] {
        let ram = Ram::new(bytes);
        // SAFETY: the region is ours and outlives the heap. The advice changes no contents.
        let heap: Heap<Sim> = unsafe {
            libc::madvise(ram.region(0..bytes).cast(), bytes, libc::MADV_NOHUGEPAGE);
            Heap::with_region(ram.region(0..bytes))
        };
        assert!(steps(&heap, || _ = heap.allocate(layout(64, 8)).unwrap()) <= 2);
        // There are two for each order, and neighbours' ends share a page or lie side by side.
        let most_pages = 6 + 4 * (bytes / 4096).ilog2() as usize;
        assert!(touched_pages(&ram, bytes) <= most_pages, "{} pages", touched_pages(&ram, bytes));
    }
}

/// Fills the heap with blocks of 1 KiB, and frees those at odd multiples of that.
fn make_holes(blocks: &mut Blocks<impl Source>) -> Vec<usize> {
    let made = Vec::from_iter(std::iter::from_fn(|| blocks.allocate(layout(KIB - PADDING, KIB))));
    let (holes, kept): (Vec<_>, _) = made.into_iter().partition(|address| address / KIB % 2 == 1);
    holes.into_iter().for_each(|address| blocks.free_at(address, true));
    kept
}

#[test]
fn among_thousands_of_holes_a_served_call_takes_one_step_even_on_a_new_cpu() {
    with_region(8 * MIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let kept = make_holes(&mut blocks);
        blocks.free_at(kept[kept.len() - 10], true);
        heap.flush();
        become_cpu(1);
        // Checked mode looks the new block up.
        assert!(steps(heap, || _ = heap.allocate(layout(3 * KIB - PADDING, 8)).unwrap()) <= 2);
        let many = steps(heap, || (0..320).for_each(|_| _ = heap.allocate(layout(64, 8)).unwrap()));
        assert!(many <= 2 * 320, "{many} steps");
    });
}

#[test]
fn long_work_lets_interrupts_in() {
    with_region(8 * MIB, |heap| {
        let mut blocks = Blocks::new(heap);
        let holes = make_holes(&mut blocks).len();
        assert!(
            steps(heap, || assert_eq!(heap.allocate(layout(600, 2 * KIB * 16)), None)) >= holes
        );
        assert!(steps(heap, || heap.check().unwrap()) >= holes / 32);
        assert!(steps(heap, || _ = heap.arenas().count()) >= holes);
    });
    let machine = Machine::new(128 * MIB, 0);
    let heap = machine.heap;
    let mut blocks = Blocks::new(heap);
    assert!(steps(heap, || _ = blocks.allocate(layout(60 * MIB, 8)).unwrap()) <= 4);
    drop(blocks);
    assert!(steps(heap, || heap.trim()) >= 30);
}

#[test]
fn many_regions_cost_a_request_no_more_steps() {
    let (ram, heap) = (Ram::new(100 * MIB), Heap::<Sim>::empty());
    for (start, bytes) in (0..150).map(|n| (n * 600 * KIB, 300 * KIB)).chain([(96 * MIB, 2 * MIB)])
    {
        // SAFETY: the regions are ours and outlive the heap.
        unsafe { heap.add_region(ram.region(start..start + bytes)) }.unwrap();
    }
    assert!(steps(&heap, || _ = heap.allocate(layout(MIB, 8)).unwrap()) <= 2);
}
