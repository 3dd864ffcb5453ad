//! A heap's tables as movable frames, so that they never split the memory that a request needs.

use crate::heap::Mover;
use crate::{Compactor, FRAME_BYTES, Frame, Movable, Platform};

/// A heap, whatever its policy.
pub(super) trait HasTables: Sync {
    /// Offers `mover` each page of its tables.
    fn move_tables(&self, mover: &mut dyn Mover);
}

pub(super) struct Tables {
    pub(super) heap: &'static dyn HasTables,
    pub(super) physical_offset: usize,
}

impl Movable for Tables {
    fn for_each_frame(&mut self, mut visit: impl FnMut(Frame)) {
        self.heap.move_tables(&mut Lister(|page| visit(frame_of(page, self.physical_offset))));
    }

    fn relocate<P: Platform>(&mut self, compactor: &mut Compactor<'_, '_, P>) {
        self.heap.move_tables(&mut Relocator(compactor, self.physical_offset));
    }
}

/// Moves nothing, and only tells of each page.
struct Lister<F>(F);

impl<F: FnMut(usize)> Mover for Lister<F> {
    fn destination(&mut self, page: usize) -> Option<usize> {
        self.0(page);
        None
    }

    unsafe fn vacated(&mut self, _: usize) {}
}

fn frame_of(page: usize, physical_offset: usize) -> Frame {
    Frame(page.wrapping_sub(physical_offset) / FRAME_BYTES)
}

struct Relocator<'c, 'p, 'a, P>(&'c mut Compactor<'p, 'a, P>, usize);

impl<P: Platform> Mover for Relocator<'_, '_, '_, P> {
    fn destination(&mut self, page: usize) -> Option<usize> {
        Some(self.0.destination(frame_of(page, self.1))?.memory(self.1).expose_provenance())
    }

    unsafe fn vacated(&mut self, page: usize) {
        // SAFETY: passed on from the caller.
        unsafe { self.0.vacated(frame_of(page, self.1)) };
    }
}
