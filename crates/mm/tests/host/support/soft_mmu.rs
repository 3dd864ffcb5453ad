//! Page tables that no hardware reads, for direct mappings.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use cleave_mm::{Caching, Entry, Frame, Levels, Mmu, PhysAddr};

/// 1 TiB.
pub const WINDOW: Range<usize> = 0xffff_c000_0000_0000..0xffff_c100_0000_0000;
/// The mark of a device's page. Its kind of caching is in the two bits above.
const DEVICE: u64 = 1 << 3;

thread_local! {
    pub static ROOT: Cell<Option<Frame>> = const { Cell::new(None) };
    pub static LEVELS: Cell<Levels> = const { Cell::new(Levels::Four) };
    pub static SHOOTDOWNS: Cell<usize> = const { Cell::new(0) };
    /// Those of them that came before a table was freed.
    pub static TABLE_SHOOTDOWNS: Cell<usize> = const { Cell::new(0) };
    pub static BECAME_VALID: RefCell<Vec<Range<usize>>> = const { RefCell::new(Vec::new()) };
    /// Runs after each read of an entry.
    pub static AFTER_READ: Cell<Option<fn()>> = const { Cell::new(None) };
}

pub struct SoftMmu;

// SAFETY: no hardware reads these tables; tests reach mapped memory through `translate`.
unsafe impl Mmu for SoftMmu {
    fn root() -> Frame {
        ROOT.get().expect("mappings are used on the thread that made the machine")
    }

    fn levels() -> Levels {
        LEVELS.get()
    }

    /// Its physical addresses have 40 bits.
    fn encode_device(frame: Frame, caching: Caching) -> Option<u64> {
        let page = Self::encode(Entry::Page(frame));
        (frame.address().0 < 1 << 40).then_some(page | DEVICE | (caching as u64) << 4)
    }

    fn encode(entry: Entry) -> u64 {
        match entry {
            Entry::Empty => 0,
            Entry::Table(frame) => frame.address().0 | 1,
            Entry::Page(frame) => frame.address().0 | 2,
            Entry::HugePage(frame) => frame.address().0 | 3,
            Entry::Moving(frame) => frame.address().0 | 4,
        }
    }

    fn decode(bits: u64, in_last_level: bool) -> Entry {
        if let Some(work) = AFTER_READ.get() {
            work();
        }
        let frame = Frame::containing(PhysAddr(bits));
        match (bits % 8, in_last_level) {
            (0, _) => Entry::Empty,
            (1, false) => Entry::Table(frame),
            (2, true) => Entry::Page(frame),
            (3, false) => Entry::HugePage(frame),
            (4, true) => Entry::Moving(frame),
            _ => panic!("entry {bits:#x} is at the wrong level"),
        }
    }

    fn flush_all_cpus() {
        SHOOTDOWNS.set(SHOOTDOWNS.get() + 1);
    }

    fn flush_tables_on_all_cpus() {
        Self::flush_all_cpus();
        TABLE_SHOOTDOWNS.set(TABLE_SHOOTDOWNS.get() + 1);
    }

    fn entries_became_valid(addresses: Range<usize>) {
        BECAME_VALID.with_borrow_mut(|all| all.push(addresses));
    }
}
