//! What a depot holds: for each class, a pile of trays, with one batch on each.
//!
//! ```text
//!   a class -> | tray: . . . a b c | -> | tray: . d e f g h | -> ...
//! ```
//!
//! The depot and its trays are blocks of the heap, and the heap's lock guards them.

use core::cell::Cell;

use crate::heap::batch::{Refill, Slot, Spill, slot_of};
use crate::heap::caches::Budget;
use crate::heap::classes::{CLASSES, Class, rounded};
use crate::heap::pointer;
use crate::sync::Ordering::Relaxed;

/// With its two other words, a tray has the size of a class.
const TRAY_BLOCKS: usize = 126;
/// A smaller block is charged as this, which bounds the time that emptying a depot takes.
const LEAST_CHARGE_BYTES: usize = 128;

type Link = Cell<Option<&'static Tray>>;

struct Tray {
    below: Link,
    /// Its blocks are those from this slot on, oldest first.
    first: Cell<usize>,
    slots: [Slot; TRAY_BLOCKS],
}

impl Tray {
    fn blocks(&self) -> Spill<'_> {
        Spill(&self.slots[self.first.get()..])
    }
}

pub(in crate::heap) struct Depot {
    /// What the budget has been charged, beyond the depot's own block.
    held_bytes: Cell<usize>,
    /// Set once somebody means to empty it, who would otherwise never be done.
    is_closed: Cell<bool>,
    empty_trays: Link,
    full_trays: [Link; CLASSES],
    blocks: [Cell<u32>; CLASSES],
}

impl Depot {
    pub(super) const TRAY_BYTES: usize = size_of::<Tray>();

    pub(super) fn own_bytes() -> usize {
        rounded(size_of::<Self>())
    }

    /// # Safety
    ///
    /// `block` is a live block of [`own_bytes`](Self::own_bytes), which the caller gives up. The result is not
    /// used once it has been [retired](Self::retire).
    pub(super) unsafe fn create(block: usize, budget: &mut Budget) -> &'static Self {
        budget.lend(Self::own_bytes());
        // SAFETY: passed on from the caller, and zeros are valid.
        unsafe { zeroed(block) }
    }

    /// # Safety
    ///
    /// `block` is a live block of [`TRAY_BYTES`](Self::TRAY_BYTES), which the caller gives up.
    pub(super) unsafe fn add_tray(&self, block: usize, budget: &mut Budget) {
        // SAFETY: passed on from the caller, and zeros are valid.
        push(&self.empty_trays, unsafe { zeroed(block) });
        self.charge(Self::TRAY_BYTES, budget);
    }

    pub(super) fn has_empty_tray(&self) -> bool {
        self.empty_trays.get().is_some()
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes.get()
    }

    pub(in crate::heap) fn len(&self, class: Class) -> usize {
        self.blocks[class.index()].get() as usize
    }

    pub(super) fn close(&self) {
        self.is_closed.set(true);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    /// The most that storing `blocks` adds to what it holds.
    pub(super) fn cost_of(class: Class, blocks: &Spill<'_>) -> usize {
        Self::TRAY_BYTES + blocks.0.len() * charge_of(class)
    }

    /// Takes as many of `blocks` as an empty tray holds, if there is one.
    pub(super) fn store(
        &self,
        class: Class,
        blocks: &mut Spill<'_>,
        budget: &mut Budget,
    ) -> Option<()> {
        let (taken, rest) = blocks.0.split_at(blocks.0.len().min(TRAY_BLOCKS));
        let tray = pop(&self.empty_trays)?;
        tray.first.set(TRAY_BLOCKS - taken.len());
        for (from, to) in taken.iter().zip(tray.blocks().0) {
            to.store(from.load(Relaxed), Relaxed);
        }
        blocks.0 = rest;
        push(&self.full_trays[class.index()], tray);
        self.blocks[class.index()].update(|count| count + taken.len() as u32);
        self.charge(taken.len() * charge_of(class), budget);
        Some(())
    }

    /// Fills `batch` from the newest tray, if the first block there happens to have that alignment.
    pub(super) fn fetch(
        &self,
        class: Class,
        align: usize,
        batch: &mut Refill<'_>,
        budget: &mut Budget,
    ) -> Option<()> {
        let tray = self.full_trays[class.index()].get()?;
        tray.blocks().peek().filter(|address| address & (align - 1) == 0)?;
        self.offer(class, tray, budget, |blocks| batch.take_from(blocks));
        Some(())
    }

    /// Offers `take` an empty tray, or the blocks of a full one. Gives `None` if there is neither.
    pub(super) fn shrink_step(
        &self,
        budget: &mut Budget,
        take: impl FnOnce(&mut Spill<'_>),
    ) -> Option<()> {
        if let Some(tray) = pop(&self.empty_trays) {
            self.refund(Self::TRAY_BYTES, budget);
            take(&mut Spill(&[slot_of(core::ptr::from_ref(tray).addr())]));
            return Some(());
        }
        let class = Class::all().find(|&class| self.len(class) != 0)?;
        self.offer(class, self.full_trays[class.index()].get()?, budget, take);
        Some(())
    }

    /// For one that holds nothing. Gives its block, to be freed.
    pub(super) fn retire(&self, budget: &mut Budget) -> usize {
        budget.revoke(Self::own_bytes());
        core::ptr::from_ref(self).addr()
    }

    /// Lets `take` have any of the blocks in a class's newest tray.
    fn offer(
        &self,
        class: Class,
        tray: &'static Tray,
        budget: &mut Budget,
        take: impl FnOnce(&mut Spill<'_>),
    ) {
        let mut blocks = tray.blocks();
        take(&mut blocks);
        let first = TRAY_BLOCKS - blocks.0.len();
        let taken = first - tray.first.replace(first);
        if blocks.0.is_empty() {
            pop(&self.full_trays[class.index()]);
            push(&self.empty_trays, tray);
        }
        self.blocks[class.index()].update(|count| count - taken as u32);
        self.refund(taken * charge_of(class), budget);
    }

    fn charge(&self, bytes: usize, budget: &mut Budget) {
        self.held_bytes.update(|held| held + bytes);
        budget.lend(bytes);
    }

    fn refund(&self, bytes: usize, budget: &mut Budget) {
        self.held_bytes.update(|held| held - bytes);
        budget.revoke(bytes);
    }
}

fn charge_of(class: Class) -> usize {
    class.bytes().max(LEAST_CHARGE_BYTES)
}

fn push(list: &Link, tray: &'static Tray) {
    tray.below.set(list.replace(Some(tray)));
}

fn pop(list: &Link) -> Option<&'static Tray> {
    let tray = list.get()?;
    list.set(tray.below.get());
    Some(tray)
}

/// # Safety
///
/// `block` has room for a `T`, of which all zeros is one, and is the result's for as long as that is used.
unsafe fn zeroed<T>(block: usize) -> &'static T {
    let value = pointer(block).cast::<T>();
    // SAFETY: passed on from the caller. A block is aligned for anything made of words.
    unsafe {
        value.write_bytes(0, 1);
        value.as_ref()
    }
}
