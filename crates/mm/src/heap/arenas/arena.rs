//! One arena: a buddy over a range of addresses, and a record of the blocks cut from it.
//!
//! A *fine* arena has 16-byte units and serves any size itself. A *coarse* one has page units and
//! leaves small sizes to slabs. Either way the bookkeeping lies outside the range.

use core::cell::{Cell, RefCell};
use core::ops::{Deref, Range};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::NodeId;
use crate::bits::{BitTree, Bitmap};
use crate::bookkeeping::Carver;
use crate::buddy::Buddy;
use crate::heap::classes::Class;
use crate::heap::list::{Links, Member};
use crate::heap::{MIN_BLOCK_BYTES, PAGE_BYTES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::heap) enum Grain {
    Fine,
    Coarse,
}

impl Grain {
    #[inline]
    pub(in crate::heap) fn shift(self) -> u32 {
        match self {
            Self::Fine => MIN_BLOCK_BYTES.ilog2(),
            Self::Coarse => PAGE_BYTES.ilog2(),
        }
    }
}

/// The fields that `heap` can see never change, or are atomic. The manager's lock guards the rest.
pub(in crate::heap) struct Arena {
    pub(in crate::heap) id: u64,
    pub(in crate::heap) node: NodeId,
    pub(in crate::heap) span: Range<usize>,
    pub(in crate::heap) grain: Grain,
    /// One for each page of a coarse arena.
    tags: &'static [AtomicU32],
    /// Where this and all that it points to lie.
    pub(super) bookkeeping: Range<usize>,
    pub(super) shelf: Cell<u32>,
    links: Links<ArenaRef>,
    pub(super) state: RefCell<State>,
}

pub(super) struct State {
    pub(super) buddy: Buddy<'static>,
    /// The span, less what has gone back to the source.
    pub(super) owned_bytes: usize,
    pub(super) used_bytes: usize,
    /// A fine arena marks the first and last unit of each block, as tags would cost a quarter of it.
    firsts: Bitmap<'static>,
    lasts: &'static mut [u64],
}

/// What a page of a coarse arena holds.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) enum Tag {
    /// Free space, or a later page of a block.
    Nothing,
    BlockStart {
        pages: u32,
    },
    Slab {
        class: Class,
        pages_before: u8,
        pages_after: u8,
    },
}

impl Tag {
    #[inline]
    fn pack(self) -> u32 {
        match self {
            Self::Nothing => 0,
            Self::BlockStart { pages } => pages << 1,
            Self::Slab { class, pages_before, pages_after } => {
                u32::from_le_bytes([1, class.0, pages_before, pages_after])
            }
        }
    }

    #[inline]
    fn unpack(bits: u32) -> Self {
        let byte = |index: u32| (bits >> (8 * index)) as u8;
        match bits {
            _ if bits & 1 != 0 => {
                Self::Slab { class: Class(byte(1)), pages_before: byte(2), pages_after: byte(3) }
            }
            0 => Self::Nothing,
            _ => Self::BlockStart { pages: bits >> 1 },
        }
    }
}

/// The longest span whose block lengths fit a tag.
pub(super) const MAX_SPAN_BYTES: usize = (i32::MAX as usize) * PAGE_BYTES;

impl Arena {
    pub(super) fn bookkeeping_bytes(span: &Range<usize>, grain: Grain) -> usize {
        Carver::measure(|carver| Self::carve(span, grain, 0, NodeId::FIRST, &(0..0), carver))
    }

    /// An arena that owns nothing yet.
    ///
    /// # Safety
    ///
    /// `bookkeeping` has the size that `bookkeeping_bytes` gives, and is the arena's until the last
    /// use of any handle to it.
    pub(super) unsafe fn create(
        span: &Range<usize>,
        grain: Grain,
        id: u64,
        node: NodeId,
        bookkeeping: Range<usize>,
    ) -> ArenaRef {
        // SAFETY: passed on from the caller.
        let memory = unsafe {
            core::slice::from_raw_parts_mut(
                crate::heap::pointer(bookkeeping.start).cast().as_ptr(),
                bookkeeping.len(),
            )
        };
        ArenaRef(NonNull::from(
            &mut Self::carve(span, grain, id, node, &bookkeeping, &mut Carver::new(memory))[0],
        ))
    }

    fn carve(
        span: &Range<usize>,
        grain: Grain,
        id: u64,
        node: NodeId,
        bookkeeping: &Range<usize>,
        carver: &mut Carver<'static>,
    ) -> &'static mut [Self] {
        let units = span.start >> grain.shift()..span.end >> grain.shift();
        let (tagged, marked) = match grain {
            Grain::Fine => (0, units.clone()),
            Grain::Coarse => (units.len(), 0..0),
        };
        carver.build(1, |carver, _| Self {
            id,
            node,
            span: span.clone(),
            grain,
            bookkeeping: bookkeeping.clone(),
            shelf: Cell::new(0),
            links: Links::new(),
            state: RefCell::new(State {
                buddy: Buddy::new(units.clone(), u32::MAX, false, carver),
                owned_bytes: 0,
                used_bytes: 0,
                firsts: Bitmap::new(&marked, carver),
                lasts: carver.zeroed(BitTree::words_for(marked.len())),
            }),
            tags: carver.zeroed(tagged),
        })
    }

    /// Needs no lock for a block that the caller owns. `None` in a fine arena.
    #[inline]
    pub(in crate::heap) fn tag(&self, address: usize) -> Option<Tag> {
        self.tags
            .get((address - self.span.start) / PAGE_BYTES)
            .map(|tag| Tag::unpack(tag.load(Relaxed)))
    }

    /// Records `block` as one allocated block, or with `false` erases that record.
    #[inline]
    pub(super) fn mark_block(&self, state: &mut State, block: &Range<usize>, is_live: bool) {
        if self.grain == Grain::Coarse {
            let tag = if is_live {
                Tag::BlockStart { pages: (block.len() / PAGE_BYTES) as u32 }
            } else {
                Tag::Nothing
            };
            return self.tags[(block.start - self.span.start) / PAGE_BYTES]
                .store(tag.pack(), Relaxed);
        }
        let (first, last) =
            (block.start / MIN_BLOCK_BYTES, (block.end - self.span.start) / MIN_BLOCK_BYTES - 1);
        state.firsts.fill(first..first + 1, is_live);
        match is_live {
            true => self.lasts_tree().insert(state.lasts, last),
            false => self.lasts_tree().remove(state.lasts, last),
        }
    }

    /// Records `memory` as a slab of `class`, or with `None` erases that record.
    pub(super) fn mark_slab(&self, memory: &Range<usize>, class: Option<Class>) {
        let (first, pages) =
            ((memory.start - self.span.start) / PAGE_BYTES, memory.len() / PAGE_BYTES);
        for (page, slot) in self.tags[first..first + pages].iter().enumerate() {
            let (pages_before, pages_after) = (page as u8, (pages - 1 - page) as u8);
            let tag =
                class.map_or(Tag::Nothing, |class| Tag::Slab { class, pages_before, pages_after });
            slot.store(tag.pack(), Relaxed);
        }
    }

    /// The block that starts at `address`, if one does and it is no slab.
    #[inline]
    pub(super) fn block_at(&self, state: &State, address: usize) -> Option<Range<usize>> {
        if !address.is_multiple_of(1 << self.grain.shift()) {
            return None;
        }
        let end = match self.tag(address) {
            Some(Tag::BlockStart { pages }) => address + pages as usize * PAGE_BYTES,
            None if state.firsts.get(address / MIN_BLOCK_BYTES) => {
                let last = self
                    .lasts_tree()
                    .next_from(state.lasts, (address - self.span.start) / MIN_BLOCK_BYTES)?;
                self.span.start + (last + 1) * MIN_BLOCK_BYTES
            }
            _ => return None,
        };
        Some(address..end)
    }

    /// Every block and slab, in address order. It scans the arena, so only checks use it.
    pub(super) fn pieces(
        &self,
        state: &State,
    ) -> impl Iterator<Item = (Range<usize>, Option<Class>)> {
        let mut next = self.span.start;
        core::iter::from_fn(move || {
            let start = match self.grain {
                Grain::Fine => {
                    state
                        .firsts
                        .find(next / MIN_BLOCK_BYTES..self.span.end / MIN_BLOCK_BYTES, true)?
                        * MIN_BLOCK_BYTES
                }
                Grain::Coarse => {
                    let later = &self.tags[(next - self.span.start) / PAGE_BYTES..];
                    next + later.iter().position(|tag| tag.load(Relaxed) != 0)? * PAGE_BYTES
                }
            };
            let (piece, class) = match self.tag(start) {
                Some(Tag::Slab { class, pages_after, .. }) => {
                    (start..start + (usize::from(pages_after) + 1) * PAGE_BYTES, Some(class))
                }
                _ => (self.block_at(state, start)?, None),
            };
            next = piece.end.min(self.span.end);
            Some((piece, class))
        })
    }

    fn lasts_tree(&self) -> BitTree {
        BitTree { offset: 0, bits: self.span.len() / MIN_BLOCK_BYTES }
    }
}

/// A handle to an arena. An arena goes only when it is empty, so whoever owns a block in it, or
/// holds the manager's lock, can use the handle.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) struct ArenaRef(NonNull<Arena>);

// SAFETY: the cells are private to the manager, which uses them under its lock.
unsafe impl Send for ArenaRef {}

impl ArenaRef {
    #[inline]
    pub(super) fn to_bits(self) -> usize {
        self.0.expose_provenance().get()
    }

    /// # Safety
    ///
    /// `bits` came from `to_bits`, and the arena is still there.
    #[inline]
    pub(super) unsafe fn from_bits(bits: usize) -> Self {
        Self(crate::heap::pointer(bits).cast())
    }
}

impl Deref for ArenaRef {
    type Target = Arena;

    #[inline]
    fn deref(&self) -> &Arena {
        // SAFETY: `create` initialised it, and the type's rule says that it is still there.
        unsafe { self.0.as_ref() }
    }
}

impl Member for ArenaRef {
    #[inline]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}
