//! The heap against a model that keeps each live block's place and contents.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ptr::NonNull;

use cleave_mm::{Heap, Source};

use super::machine::{Machine, Ram};
use super::sim::{CPU, Sim, become_cpu};
use super::{KIB, MIB, Step, layout};

/// The kinds of heap that `run` knows.
pub const SHAPES: u8 = 6;
const CPUS: usize = 3;

pub fn run(shape: u8, offset: usize, steps: &[Step]) {
    let region_bytes = match shape % SHAPES {
        0 => 4 * KIB,
        1 => 100 * KIB,
        2 => 700 * KIB,
        3 => 3 * MIB,
        grows => {
            let machine = Machine::new(if grows == 4 { 2 * MIB } else { 20 * MIB }, CPUS);
            let at_start = machine.settled();
            exercise(machine.heap, 4 * MIB, steps);
            return assert_eq!(machine.settled(), at_start);
        }
    };
    let ram = Ram::new(4 * MIB);
    let region = ram.region(offset % (64 * KIB)..offset % (64 * KIB) + region_bytes);
    // SAFETY: the region is ours and outlives the heap.
    exercise(&unsafe { Heap::with_region(region) }, region_bytes / 2, steps);
    let outside = [region.addr() - ram.start, region_bytes];
    let outside = [0..outside[0], outside[0] + outside[1]..outside[0] + outside[1] + 64 * KIB];
    // SAFETY: these are other parts of our RAM.
    let untouched = outside.map(|part| unsafe { &*ram.region(part) }.iter().all(|&byte| byte == 0));
    assert_eq!(untouched, [true; 2], "the heap wrote outside its region");
}

fn exercise<S: Source>(heap: &Heap<Sim, S>, max_size: usize, steps: &[Step]) {
    let mut blocks = Blocks::new(heap);
    for &(kind, a, b) in steps {
        match usize::from(kind / 32) {
            7 => CPU.set(None),
            cpu => become_cpu(cpu % CPUS),
        }
        let (a, b) = (a as usize, b as usize);
        let size = 1 + b / 32 % (2 << (b % max_size.ilog2() as usize));
        let align = if a % 4 == 0 { 1 << (a / 4 % 15) } else { 8 };
        match kind % 32 {
            0..=10 => _ = blocks.allocate(layout(size, align)),
            11 => (0..a % 200).for_each(|_| _ = blocks.allocate(layout(1 + size % 3000, 8))),
            12..=19 => blocks.free(a, b % 2 == 0),
            20 => (0..b % 200).for_each(|_| blocks.free(a, true)),
            21..=28 => blocks.resize(a, size),
            29 => heap.trim(),
            30 => heap.check().unwrap(),
            _ => assert!(heap.stats().live_bytes >= blocks.bytes()),
        }
    }
    become_cpu(0);
    heap.check().unwrap();
    drop(blocks);
    heap.check().unwrap();
    assert_eq!(heap.stats().live_bytes, 0);
}

/// Live blocks, each filled with a byte of its own. They are verified and freed on drop.
pub struct Blocks<'h, S: Source> {
    heap: &'h Heap<Sim, S>,
    live: BTreeMap<usize, (Layout, u8)>,
    next_fill: u8,
}

/// Contents are kept in both ends of a block only, so that large ones stay quick.
fn ends(address: usize, size: usize) -> [&'static mut [u8]; 2] {
    let head = size.min(256);
    let parts =
        [(address, head), (address + size - (size - head).min(256), (size - head).min(256))];
    // SAFETY: callers own the block, and drop the slices before they free it.
    parts
        .map(|(start, len)| unsafe { std::slice::from_raw_parts_mut(pointer(start).as_ptr(), len) })
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(std::ptr::with_exposed_provenance_mut(address)).unwrap()
}

impl<'h, S: Source> Blocks<'h, S> {
    pub fn new(heap: &'h Heap<Sim, S>) -> Self {
        Self { heap, live: BTreeMap::new(), next_fill: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.live.values().map(|(layout, _)| layout.size()).sum()
    }

    pub fn allocate(&mut self, layout: Layout) -> Option<usize> {
        let Some(block) = self.heap.allocate(layout) else {
            // Classes round up by an eighth at most, and checked mode adds its trailer.
            let ample = (layout.size() + 256).max(layout.align()) * 2;
            let largest = self.heap.arenas().map(|arena| arena.largest_free_bytes).max();
            let is_alone = std::thread::current().name().is_some();
            assert!(
                !is_alone || largest < Some(ample),
                "{layout:?} failed beside a free block of {largest:?}"
            );
            return None;
        };
        Some(self.enter(block, layout))
    }

    fn enter(&mut self, block: NonNull<u8>, layout: Layout) -> usize {
        let address = block.addr().get();
        // SAFETY: the block is live and ours.
        let usable = unsafe { self.heap.usable_size(block) }.unwrap();
        assert!(
            usable >= layout.size() && address.is_multiple_of(layout.align()),
            "{layout:?} at {address:#x}"
        );
        let before = self.live.range(..address + usable).next_back();
        assert!(
            before.is_none_or(|(start, (layout, _))| start + layout.size() <= address),
            "blocks overlap"
        );
        self.next_fill = self.next_fill.wrapping_add(1);
        ends(address, layout.size()).into_iter().for_each(|part| part.fill(self.next_fill));
        self.live.insert(address, (layout, self.next_fill));
        address
    }

    fn take(&mut self, pick: usize) -> Option<(usize, Layout, u8)> {
        let address = *self.live.keys().nth(pick % self.live.len().clamp(1, 500))?;
        let (layout, fill) = self.live.remove(&address)?;
        let is_intact =
            ends(address, layout.size()).iter().all(|part| part.iter().all(|&byte| byte == fill));
        assert!(is_intact, "{layout:?} at {address:#x} was overwritten");
        Some((address, layout, fill))
    }

    pub fn free(&mut self, pick: usize, with_size: bool) {
        let Some((address, layout, _)) = self.take(pick) else { return };
        // SAFETY: the block is live, and has left the model.
        unsafe {
            if with_size {
                self.heap.deallocate(pointer(address), layout)
            } else {
                self.heap.free(pointer(address)).unwrap()
            }
        }
    }

    pub fn resize(&mut self, pick: usize, size: usize) {
        let Some((address, old, fill)) = self.take(pick) else { return };
        // SAFETY: the block is live, with that layout.
        let Some(block) = (unsafe { self.heap.reallocate(pointer(address), old, size) }) else {
            self.live.insert(address, (old, fill));
            return;
        };
        let kept =
            ends(block.addr().get(), if size < old.size() { size.min(256) } else { old.size() });
        assert!(
            kept.iter().all(|part| part.iter().all(|&byte| byte == fill)),
            "resizing lost the contents"
        );
        self.enter(block, layout(size, old.align()));
    }
}

impl<S: Source> Drop for Blocks<'_, S> {
    fn drop(&mut self) {
        while !self.live.is_empty() && !std::thread::panicking() {
            self.free(0, true);
        }
    }
}
