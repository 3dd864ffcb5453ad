//! x86_64's page-table entries, for direct mappings.

use cleave_mm::{Entry, Frame, Mmu, PhysAddr};
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::PageTableFlags as Flags;

use super::paging::{DATA, TABLE};
use crate::cpu::fence;

const ADDRESS_BITS: u64 = 0x000f_ffff_ffff_f000;
/// Not present, so the CPU ignores the rest of the entry.
const MOVING: Flags = Flags::BIT_9;

pub struct X86;

// SAFETY: these are the CPU's formats, and the flush waits for NMIs, which cannot be masked.
unsafe impl Mmu for X86 {
    fn root() -> Frame {
        Cr3::read().0.into()
    }

    fn encode(entry: Entry) -> u64 {
        let (frame, flags) = match entry {
            Entry::Empty => return 0,
            Entry::Table(frame) => (frame, TABLE),
            Entry::Page(frame) => (frame, DATA),
            Entry::HugePage(frame) => (frame, DATA | Flags::HUGE_PAGE),
            Entry::Moving(frame) => (frame, MOVING),
        };
        frame.address().0 | flags.bits()
    }

    fn decode(bits: u64, in_last_level: bool) -> Entry {
        let frame = Frame::containing(PhysAddr(bits & ADDRESS_BITS));
        match Flags::from_bits_truncate(bits) {
            flags if flags.contains(MOVING) => Entry::Moving(frame),
            flags if !flags.contains(Flags::PRESENT) => Entry::Empty,
            _ if in_last_level => Entry::Page(frame),
            flags if flags.contains(Flags::HUGE_PAGE) => Entry::HugePage(frame),
            _ => Entry::Table(frame),
        }
    }

    fn flush_all_cpus() {
        fence::flush_all_tlbs();
    }

    fn flush_tables_on_all_cpus() {
        fence::wake_and_flush_all_tlbs();
    }
}
