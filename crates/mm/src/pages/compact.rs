//! Compaction: emptying chosen 2 MiB groups by moving their frames into holes elsewhere.
//!
//! There is no table from a frame to its owner. Instead the owner lists its frames twice. The first
//! pass is a census, which shows the groups that hold nothing but its frames and free ones. In the
//! second pass it moves those that lie in the groups chosen.

use core::ops::Range;

use super::extent::Extent;
use super::pool::Pool;
use super::{PageAllocator, Request, Zone};
use crate::buddy::{GROUP_ORDER, groups_of};
use crate::{Frame, FrameRange, NodeId, Order, Platform};

const GROUP_FRAMES: usize = 1 << GROUP_ORDER;
/// In the census, marks a group that is to be emptied.
const CHOSEN: u16 = u16::MAX;

/// What a compaction is meant to achieve.
#[derive(Clone, Copy, Debug)]
pub struct Compaction {
    block: Option<Request>,
}

impl Compaction {
    /// Packs movable frames towards the low end of every zone.
    pub const FULL: Self = Self { block: None };

    /// Frees one block that fits `request`, moving at most that block's worth of frames, or 2 MiB.
    pub fn for_request(request: Request) -> Self {
        Self { block: Some(request) }
    }
}

/// An owner of [movable](Request::movable) frames.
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
    /// For each pool, the frame below which it has no hole left.
    cursors: [usize; NodeId::LIMIT * Zone::ALL.len()],
    moved_frames: usize,
}

impl<P: Platform> Compactor<'_, '_, P> {
    /// If `frame` should move, allocates its new place in the same zone and node.
    pub fn destination(&mut self, frame: Frame) -> Option<Frame> {
        let span = self.pages.span_of(frame.0)?;
        let mut pool = self.pages.pool(span.node, span.zone).lock();
        if *pool.extents[span.slot].census_of(frame.0 >> GROUP_ORDER) != CHOSEN {
            return None;
        }
        let cursor = &mut self.cursors[super::pool_index(span.node, span.zone)];
        let hole = pool.extents.iter_mut().find_map(|extent| extent.take_hole(cursor))?;
        drop(pool);
        self.pages.trace("alloc", FrameRange::new(Frame(hole), 1));
        Some(Frame(hole))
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
    /// stay masked on the calling CPU throughout; other CPUs go on allocating.
    pub fn compact(&self, owner: &mut impl Movable, goal: Compaction) -> usize {
        let _turn = self.compacting.lock();
        let _pause = self.pause_lists();
        for pool in self.pools {
            pool.lock().extents.iter_mut().for_each(|extent| extent.census.fill(0));
        }
        let mut has_frames = false;
        owner.for_each_frame(|frame| {
            if let Some(span) = self.span_of(frame.0) {
                let mut pool = self.pool(span.node, span.zone).lock();
                let count = pool.extents[span.slot].census_of(frame.0 >> GROUP_ORDER);
                *count = (*count + 1).min(GROUP_FRAMES as u16);
                has_frames = true;
            }
        });
        let mut compactor = Compactor { pages: self, cursors: [0; _], moved_frames: 0 };
        if has_frames && self.choose_groups(goal) {
            owner.relocate(&mut compactor);
        }
        compactor.moved_frames
    }

    fn choose_groups(&self, goal: Compaction) -> bool {
        let Some(request) = goal.block else {
            self.pools.iter().for_each(|pool| pool.lock().choose_high_groups());
            return true;
        };
        let order = request.block_order().clamp(GROUP_ORDER, Order::MAX.get());
        let nodes = self.nodes_by_distance(P::node()).iter();
        (nodes.filter(|&&node| request.node.is_none_or(|only| node == only)))
            .flat_map(|&node| request.zones().map(move |zone| self.pool(node, zone)))
            .any(|pool| pool.lock().choose_cheapest_window(1 << (order - GROUP_ORDER)))
    }
}

impl Pool<'_> {
    /// Chooses groups from the top down, for as long as the holes below can take their frames.
    fn choose_high_groups(&mut self) {
        let mut holes = self.free_frames();
        for extent in self.extents.iter_mut().rev() {
            for group in groups_of(&extent.buddy.units()).rev() {
                let moves = extent.moves_to_empty(group..group + 1);
                let needed = extent.buddy.free_units_in_group(group) + moves.unwrap_or(0);
                let Some(left) = holes.checked_sub(needed) else { return };
                holes = left;
                if moves.is_some() {
                    *extent.census_of(group) = CHOSEN;
                }
            }
        }
    }

    /// Chooses the aligned run of `groups` groups that takes the fewest moves to empty.
    fn choose_cheapest_window(&mut self, groups: usize) -> bool {
        // The holes outside a window must take its frames: then as much is free as the window holds.
        if self.free_frames() < groups * GROUP_FRAMES {
            return false;
        }
        let windows = self.extents.iter().enumerate().flat_map(|(slot, extent)| {
            let all = groups_of(&extent.buddy.units());
            let starts =
                (all.start.div_ceil(groups)..all.end / groups).map(move |window| window * groups);
            starts.filter_map(move |start| {
                Some((extent.moves_to_empty(start..start + groups)?, slot, start))
            })
        });
        let Some((_, slot, start)) = windows.min() else { return false };
        (start..start + groups).for_each(|group| *self.extents[slot].census_of(group) = CHOSEN);
        true
    }
}

impl Extent<'_> {
    fn census_of(&mut self, group: usize) -> &mut u16 {
        &mut self.census[group - groups_of(&self.buddy.units()).start]
    }

    /// The frames to move out of `groups`, or `None` if something there cannot move.
    fn moves_to_empty(&self, groups: Range<usize>) -> Option<usize> {
        let first = groups_of(&self.buddy.units()).start;
        let moves_in = |group: usize| {
            let movable = usize::from(self.census[group - first]);
            (movable + self.buddy.free_units_in_group(group) == GROUP_FRAMES).then_some(movable)
        };
        groups.map(moves_in).sum()
    }

    /// Allocates the first free frame from `cursor` on that is not in a chosen group.
    fn take_hole(&mut self, cursor: &mut usize) -> Option<usize> {
        loop {
            let hole = self.buddy.next_free(*cursor, 0)?.start.max(*cursor);
            if *self.census_of(hole >> GROUP_ORDER) != CHOSEN {
                *cursor = hole + 1;
                self.take_frame(hole);
                return Some(hole);
            }
            *cursor = (hole + 1).next_multiple_of(GROUP_FRAMES);
        }
    }
}
