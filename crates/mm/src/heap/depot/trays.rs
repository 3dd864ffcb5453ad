//! What a depot holds: for each class, a pile of trays, each with a batch or a part of one.
//!
//! ```text
//!   a class -> | tray: . . . a b c | -> | tray: . d e f g h | -> ...
//! ```
//!
//! The depot and its trays are blocks of the heap, and the heap's lock guards them.

use core::cell::Cell;

use crate::NodeId;
use crate::heap::batch::{Refill, Slot, Spill, slot_of};
use crate::heap::classes::{CLASSES, Class, rounded};
use crate::heap::{UNIT_BYTES, pointer};
use crate::sync::Ordering::Relaxed;

/// With its header of two words, a tray has the size of a class.
pub(in crate::heap) const TRAY_BLOCKS: usize = 126;
pub(super) const TRAY_BYTES: usize = size_of::<Tray>();

/// How far into a pile a lane looks for a tray of its own.
const SEARCHED_TRAYS: usize = 8;

type Link = Cell<Option<&'static Tray>>;

struct Tray {
    below: Link,
    /// Its blocks are those from this slot on, oldest first.
    first: Cell<u16>,
    /// That of one of its blocks, and so most likely of all.
    lane: Cell<u16>,
    slots: [Slot; TRAY_BLOCKS],
}

impl Tray {
    fn blocks(&self) -> Spill<'_> {
        Spill(&self.slots[self.first.get().into()..])
    }
}

pub(in crate::heap) struct Depot {
    /// In its blocks, its trays and itself.
    pub(super) bytes: Cell<usize>,
    pub(super) blocks: Cell<usize>,
    /// Since it was made: what it has handed out, and in a roomy heap, what refills have cut instead and
    /// the highest use.
    served_bytes: Cell<usize>,
    pub(super) cut_bytes: Cell<usize>,
    pub(super) high_bytes: Cell<usize>,
    /// It takes no more once somebody has begun to empty it, who might otherwise never be done.
    pub(super) is_closed: Cell<bool>,
    /// The number of the class that gave way last.
    hand: Cell<usize>,
    empty_trays: Link,
    piles: [Link; CLASSES],
    pile_blocks: [Cell<u32>; CLASSES],
}

impl Depot {
    pub(super) fn own_bytes() -> usize {
        rounded(size_of::<Self>())
    }

    /// # Safety
    ///
    /// `block` is a live block of [`own_bytes`](Self::own_bytes), and the depot's for as long as that is used.
    pub(super) unsafe fn create(block: usize) -> &'static Self {
        // SAFETY: passed on from the caller, and zeros are valid.
        let depot: &Self = unsafe { zeroed(block) };
        depot.bytes.set(Self::own_bytes());
        depot
    }

    /// # Safety
    ///
    /// `block` is a live block of [`TRAY_BYTES`], which the caller gives up.
    pub(super) unsafe fn add_tray(&self, block: usize) {
        // SAFETY: passed on from the caller, and zeros are valid.
        push(&self.empty_trays, unsafe { zeroed(block) });
        self.bytes.update(|bytes| bytes + TRAY_BYTES);
    }

    /// Whether it has served most refills.
    pub(super) fn pays_its_way(&self) -> bool {
        self.served_bytes.get() > self.cut_bytes.get()
    }

    pub(super) fn has_empty_tray(&self) -> bool {
        self.empty_trays.get().is_some()
    }

    pub(in crate::heap) fn len(&self, class: Class) -> usize {
        self.pile_blocks[class.index()].get() as usize
    }

    /// Takes as many of `blocks` as an empty tray holds, if there is one.
    pub(super) fn store(&self, class: Class, lane: NodeId, blocks: &mut Spill<'_>) -> Option<()> {
        let (taken, rest) = blocks.0.split_at(blocks.0.len().min(TRAY_BLOCKS));
        let tray = pop(&self.empty_trays)?;
        tray.first.set((TRAY_BLOCKS - taken.len()) as u16);
        tray.lane.set(lane.index() as u16);
        for (from, to) in taken.iter().zip(tray.blocks().0) {
            to.store(from.load(Relaxed), Relaxed);
        }
        blocks.0 = rest;
        push(&self.piles[class.index()], tray);
        self.count(class, taken.len().cast_signed());
        Some(())
    }

    /// Puts the newest of `lane`'s trays on top of a pile, if one lies near that.
    pub(super) fn bring_up(&self, class: Class, lane: NodeId) -> Option<()> {
        let pile = &self.piles[class.index()];
        let mut link = pile;
        for _ in 0..SEARCHED_TRAYS {
            let tray = link.get()?;
            if usize::from(tray.lane.get()) == lane.index() {
                push(pile, pop(link)?);
                return Some(());
            }
            link = &tray.below;
        }
        None
    }

    /// Fills `batch` from the newest tray, if its blocks happen to have that alignment.
    pub(super) fn fetch(&self, class: Class, align: usize, batch: &mut Refill<'_>) -> Option<()> {
        let tray = self.piles[class.index()].get()?;
        if align > UNIT_BYTES && tray.blocks().any(|address| address & (align - 1) != 0) {
            return None;
        }
        let before = self.bytes.get();
        self.offer(class, tray, |blocks| batch.take_from(blocks));
        self.served_bytes.update(|bytes| bytes.saturating_add(before - self.bytes.get()));
        Some(())
    }

    /// Offers `take` an empty tray, or the blocks of a full one. Gives `None` if there is neither. Classes
    /// take turns, so one that is no longer asked for does not keep its room.
    pub(super) fn give_way(&self, take: impl FnOnce(&mut Spill<'_>)) -> Option<()> {
        if let Some(tray) = pop(&self.empty_trays) {
            self.bytes.update(|bytes| bytes - TRAY_BYTES);
            take(&mut Spill(&[slot_of(core::ptr::from_ref(tray).addr())]));
            return Some(());
        }
        for class in Class::all().skip(self.hand.get() + 1).chain(Class::all()) {
            if let Some(tray) = self.piles[class.index()].get() {
                self.hand.set(class.index());
                self.offer(class, tray, take);
                return Some(());
            }
        }
        None
    }

    /// Lets `take` have any of the blocks on a class's newest tray.
    fn offer(&self, class: Class, tray: &'static Tray, take: impl FnOnce(&mut Spill<'_>)) {
        let mut blocks = tray.blocks();
        take(&mut blocks);
        let first = TRAY_BLOCKS - blocks.0.len();
        self.count(class, -(first - usize::from(tray.first.replace(first as u16))).cast_signed());
        if blocks.0.is_empty() {
            pop(&self.piles[class.index()]);
            push(&self.empty_trays, tray);
        }
    }

    fn count(&self, class: Class, blocks: isize) {
        self.pile_blocks[class.index()].update(|count| count.wrapping_add_signed(blocks as i32));
        self.blocks.update(|count| count.wrapping_add_signed(blocks));
        self.bytes.update(|bytes| bytes.wrapping_add_signed(blocks * class.bytes().cast_signed()));
    }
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
