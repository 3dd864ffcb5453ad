//! A heap's tables as movable frames, so that they never split the memory that a request needs.

use crate::heap::{Lister, Mover};
use crate::{Compactor, FRAME_BYTES, Frame, Movable, Platform};

pub(super) struct Tables<'a> {
    /// Offers each of their pages.
    pub(super) visit: &'a dyn Fn(&mut dyn Mover),
    pub(super) physical_offset: usize,
}

impl Movable for Tables<'_> {
    fn for_each_frame(&mut self, mut visit: impl FnMut(Frame)) {
        (self.visit)(&mut Lister(|page| visit(frame_of(page, self.physical_offset))));
    }

    fn relocate<P: Platform>(&mut self, compactor: &mut Compactor<'_, '_, P>) {
        (self.visit)(&mut Relocator(compactor, self.physical_offset));
    }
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
