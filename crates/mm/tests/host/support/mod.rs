//! A simulated platform, and machines made of host memory.

pub mod blocks;
pub mod heap_model;
pub mod machine;
#[cfg(target_pointer_width = "64")]
pub mod machine_model;
pub mod page_cache;
pub mod page_model;
pub mod rival;
pub mod sim;
#[cfg(target_pointer_width = "64")]
pub mod soft_mmu;

use std::alloc::Layout;
use std::ops::Range;

use cleave_mm::{MemoryArea, MemoryMap, NodeId, Topology};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

/// One random operation. Property tests and the fuzzer both make these, and a model reads them.
pub type Step = (u8, u32, u32);

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

pub fn area(bytes: Range<usize>, usable: bool) -> MemoryArea {
    MemoryArea { start: bytes.start as u64, bytes: bytes.len() as u64, usable }
}

/// RAM from address 0 without holes.
pub fn flat_map(bytes: usize) -> MemoryMap {
    MemoryMap::new([area(0..bytes, true)]).unwrap()
}

/// 64 MiB, of which node 0 has all below `border`.
pub fn two_nodes(border: usize) -> (MemoryMap, Topology) {
    let (map, node) = (flat_map(64 * MIB), |index| NodeId::new(index).unwrap());
    let memory = [(0..border as u64, node(0)), (border as u64..64 << 20, node(1))];
    let topology = Topology::new(&map, 2, memory, |from, to| 10 + 10 * u8::from(from != to));
    (map, topology.unwrap())
}

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % limit as u64) as usize
    }
}
