//! Compaction: emptying a chosen range by moving its frames into holes elsewhere.
//!
//! There is no table from a frame to its owner. Instead the owner lists its frames twice. The first
//! pass marks them, which shows the ranges that hold nothing but marked frames and free ones. In the
//! second pass it moves those that lie in the range chosen.

use super::{Need, PageAllocator, PoolSet, Request, Span, Zone};
use crate::{Frame, FrameRange, Platform};

/// What a compaction is meant to achieve.
#[derive(Clone, Copy, Debug)]
pub struct Compaction {
    need: Option<Need>,
}

impl Compaction {
    /// Packs movable frames towards the low end of every zone.
    pub const FULL: Self = Self { need: None };

    /// Frees one block that fits `request`, moving at most that block's worth of frames.
    pub fn for_request(request: Request) -> Self {
        Self::for_need(Need::of(&request))
    }

    pub(super) fn for_need(need: Need) -> Self {
        Self { need: Some(need) }
    }
}

/// An owner of [movable](Request::movable) frames.
///
/// Its methods run pinned and with interrupts masked. They may free and allocate, on any heap too, but
/// a request of theirs starts no other compaction. They must not wait for a lock that anyone holds while
/// allocating.
pub trait Movable {
    /// Calls `visit` with each frame that it could move.
    fn for_each_frame(&mut self, visit: impl FnMut(Frame));

    /// Offers each of those frames to [`Compactor::destination`]. Where it gets a new frame, it
    /// copies the contents, switches every user over, and calls [`Compactor::vacated`].
    fn relocate<P: Platform>(&mut self, compactor: &mut Compactor<'_, '_, P>);
}

/// Tells a [`Movable`] owner where its frames should go.
pub struct Compactor<'p, 'a, P> {
    pages: &'p PageAllocator<'a, P>,
    /// Where a frame may go once its own pool has no hole.
    other_pools: PoolSet,
    moved_frames: usize,
}

impl<P: Platform> Compactor<'_, '_, P> {
    /// If `frame` should move, allocates its new place in the same zone and node.
    pub fn destination(&mut self, frame: Frame) -> Option<Frame> {
        let span = self.pages.span_of(frame.0)?;
        let pool = &self.pages.pools[span.pool()];
        if !pool.is_to_move(frame.0) {
            return None;
        }
        let hole = Frame(pool.take_hole().or_else(|| self.take_hole_elsewhere(span))?);
        self.pages.trace("alloc", FrameRange::new(hole, 1));
        Some(hole)
    }

    fn take_hole_elsewhere(&self, from: &Span) -> Option<usize> {
        for &node in self.pages.nodes_by_distance(from.node) {
            for index in self.other_pools & PoolSet::of(node, Zone::Normal) {
                if let hole @ Some(_) = self.pages.pools[index].take_hole() {
                    return hole;
                }
            }
        }
        None
    }

    /// Frees a frame whose contents have moved.
    ///
    /// # Safety
    ///
    /// The caller owned `frame`, and no CPU can reach it any more.
    pub unsafe fn vacated(&mut self, frame: Frame) {
        self.pages.release_to_pool(FrameRange::new(frame, 1));
        self.moved_frames += 1;
    }
}

impl<P: Platform> PageAllocator<'_, P> {
    /// Moves `owner`'s frames so that free ones merge, and returns how many it moved. Interrupts
    /// stay masked on the calling CPU throughout; other CPUs go on allocating. Called from within
    /// another compaction, it moves nothing.
    pub fn compact(&self, owner: &mut impl Movable, goal: Compaction) -> usize {
        let Some(_alone) = self.turns.begin_compaction() else { return 0 };
        self.turns.call_back(|| self.move_frames(owner, goal, PoolSet::EMPTY))
    }

    /// The same for direct mappings and a heap's tables, whose frames may go to any zone and node.
    pub(crate) fn compact_anywhere(&self, owner: &mut impl Movable, goal: Compaction) -> usize {
        let Some(_alone) = self.turns.begin_compaction() else { return 0 };
        let other_pools = if goal.need.is_some() { self.populated_pools() } else { PoolSet::EMPTY };
        self.move_frames(owner, goal, other_pools)
    }

    fn move_frames(
        &self,
        owner: &mut impl Movable,
        goal: Compaction,
        other_pools: PoolSet,
    ) -> usize {
        let _pause = self.pause_caches();
        for index in self.populated_pools() {
            self.pools[index].forget_last_compaction();
        }
        let mut has_frames = false;
        owner.for_each_frame(|frame| has_frames |= self.mark(frame));
        let mut compactor = Compactor { pages: self, other_pools, moved_frames: 0 };
        if has_frames && self.choose(goal, other_pools) {
            owner.relocate(&mut compactor);
        }
        compactor.moved_frames
    }

    fn mark(&self, frame: Frame) -> bool {
        let Some(span) = self.span_of(frame.0) else { return false };
        self.pools[span.pool()].mark(frame.0);
        true
    }

    /// Sets what is to be emptied, and returns whether there is anything.
    fn choose(&self, goal: Compaction, other_pools: PoolSet) -> bool {
        let Some(need) = goal.need else {
            for index in self.populated_pools() {
                self.pools[index].choose_high_groups();
            }
            return true;
        };
        let Some(shape) = need.shape else { return false };
        // There is only one such window, and it may lie in several pools.
        if shape.bounds().len() == shape.frames {
            for index in self.populated_pools() {
                self.pools[index].choose(shape.bounds());
            }
            return true;
        }
        for &node in self.nodes_for(&need.node) {
            for index in self.populated_pools() & PoolSet::of(node, need.zone) {
                // The holes outside a window must take its frames: then as much is free as it holds.
                let has_holes =
                    self.free_frames_in(other_pools | PoolSet::only(index)) >= shape.frames;
                if has_holes && self.pools[index].choose_cheapest_window(shape) {
                    return true;
                }
            }
        }
        false
    }
}
