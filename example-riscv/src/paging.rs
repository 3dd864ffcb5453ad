//! RISC-V's page tables: RAM at its physical address, and a window for direct mappings.

use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, fence};

use cleave_mm::{Caching, Entry, Frame, Levels, MemoryMap, Mmu, PhysAddr};

use crate::sbi;

/// Sv39. `Four` gives Sv48 and `Five` Sv57, with no other change.
const LEVELS: Levels = Levels::Three;

/// 64 GiB of the upper half, which are valid addresses with any number of levels.
pub const WINDOW: Range<usize> = 0xffff_ffc0_0000_0000..0xffff_ffd0_0000_0000;

const VALID: u64 = 1 << 0;
const READ_WRITE: u64 = 0b11 << 1;
const EXECUTE: u64 = 1 << 3;
/// Set from the start, since a hart may fault rather than set them itself.
const ACCESSED_DIRTY: u64 = 0b11 << 6;
/// One of the bits that are left to software.
const MOVING: u64 = 1 << 8;
const PAGE: u64 = VALID | READ_WRITE | ACCESSED_DIRTY;

const FRAME_SHIFT: u32 = 10;
const FRAME_BITS: u32 = 44;

#[repr(align(4096))]
struct Table([AtomicU64; 512]);

static ROOT: Table = Table([const { AtomicU64::new(0) }; _]);

/// The value of the `satp` register that turns our tables on.
pub fn satp() -> usize {
    let mode = match LEVELS {
        Levels::Three => 8,
        Levels::Four => 9,
        Levels::Five => 10,
    };
    mode << 60 | RiscvMmu::root().number()
}

/// Maps all RAM at its physical address, with pages so large that the root is the only table.
pub fn enable(map: &MemoryMap) {
    let frames_per_entry = 512usize.pow(LEVELS as u32 - 1);
    let lower_half = &ROOT.0[..256];
    for run in map.usable() {
        let (start, end) = (run.start().number(), run.start().number() + run.count());
        for frame in (start - start % frames_per_entry..end).step_by(frames_per_entry) {
            let entry = (frame as u64) << FRAME_SHIFT | PAGE | EXECUTE;
            lower_half[frame / frames_per_entry].store(entry, Relaxed);
        }
    }
    let accepted: usize;
    // SAFETY: the kernel is in that RAM, so every address in use keeps its meaning.
    unsafe {
        asm!("sfence.vma", "csrw satp, {0}", "sfence.vma", "csrr {0}, satp", inout(reg) satp() => accepted);
    }
    assert_eq!(accepted, satp(), "this hart has no paging with {LEVELS:?} levels");
}

pub fn flush_this_hart() {
    // SAFETY: a TLB is only a cache.
    unsafe { asm!("sfence.vma") };
}

fn entry_for(frame: Frame, flags: u64) -> u64 {
    (frame.number() as u64) << FRAME_SHIFT | flags
}

pub struct RiscvMmu;

// SAFETY: this is the format of the privileged specification, in which an entry without `VALID`
// faults whatever its other bits. All harts use the one root.
unsafe impl Mmu for RiscvMmu {
    fn root() -> Frame {
        Frame::containing(PhysAddr((&raw const ROOT).expose_provenance() as u64))
    }

    fn levels() -> Levels {
        LEVELS
    }

    fn encode(entry: Entry) -> u64 {
        match entry {
            Entry::Empty => 0,
            Entry::Table(frame) => entry_for(frame, VALID),
            Entry::Page(frame) | Entry::HugePage(frame) => entry_for(frame, PAGE),
            Entry::Moving(frame) => entry_for(frame, MOVING),
        }
    }

    /// Without the Svpbmt extension, the physical address alone decides how an access is cached.
    fn encode_device(frame: Frame, _: Caching) -> Option<u64> {
        (frame.number() < 1 << FRAME_BITS).then(|| entry_for(frame, PAGE))
    }

    fn decode(bits: u64, in_last_level: bool) -> Entry {
        let number = bits >> FRAME_SHIFT & ((1 << FRAME_BITS) - 1);
        let frame = Frame::containing(PhysAddr(number << 12));
        if bits & MOVING != 0 {
            Entry::Moving(frame)
        } else if bits & VALID == 0 {
            Entry::Empty
        } else if bits & (READ_WRITE | EXECUTE) == 0 {
            Entry::Table(frame)
        } else if in_last_level {
            Entry::Page(frame)
        } else {
            Entry::HugePage(frame)
        }
    }

    fn flush_all_cpus() {
        // The other harts must see the changed entries before they flush.
        fence(SeqCst);
        sbi::flush_all_harts();
    }

    /// A hart may remember that an entry was invalid. The others find out in their fault handlers.
    fn entries_became_valid(_: Range<usize>) {
        flush_this_hart();
    }
}
