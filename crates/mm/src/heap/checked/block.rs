//! Reading and writing a block's junk, red zone and trailer.

use core::alloc::Layout;
use core::ops::Range;

use super::Origin;
use crate::heap::address::{pointer, slice};
use crate::junk;
use crate::trace::CallSite;

/// Wide enough that a modest overrun leaves the trailer, and so the call site, intact.
const LEAST_RED_ZONE_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Live = 0x11fe,
    Freed = 0xdead,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Trailer {
    /// A hash of the rest, the block's address and its state.
    seal: usize,
    size: usize,
    site: CallSite,
}

pub(super) fn padded(layout: Layout) -> Option<Layout> {
    let size = layout.size().checked_add(LEAST_RED_ZONE_BYTES + size_of::<Trailer>())?;
    Layout::from_size_align(size, layout.align()).ok()
}

/// A granted block that the heap's caller, or the quarantine, has in hand.
#[derive(Clone, Copy)]
pub(super) struct Guarded {
    start: usize,
    trailer: usize,
}

impl Guarded {
    pub(super) fn new(granted: Range<usize>) -> Option<Self> {
        let trailer = granted.end - size_of::<Trailer>();
        (granted.len() > size_of::<Trailer>()).then_some(Self { start: granted.start, trailer })
    }

    pub(super) fn bytes(self) -> usize {
        self.trailer + size_of::<Trailer>() - self.start
    }

    pub(super) fn includes(self, address: usize) -> bool {
        (self.start..self.start + self.bytes()).contains(&address)
    }

    /// Makes it a live block of `size` bytes, of which the first `kept` keep their contents.
    pub(super) fn stamp(self, kept: usize, size: usize, site: CallSite) {
        fill(self.start + kept..self.start + size, junk::ALLOCATED);
        fill(self.start + size..self.trailer, junk::RED_ZONE);
        self.write_trailer(State::Live, size, site);
    }

    pub(super) fn mark_freed(self, origin: Origin) {
        fill(self.start..self.trailer, junk::FREED);
        self.write_trailer(State::Freed, origin.size, origin.site);
    }

    /// Gives `None` if the trailer has been overwritten.
    pub(super) fn read_trailer(self) -> Option<(State, Origin)> {
        // SAFETY: the trailer is aligned and inside the block, and any bytes make a valid one.
        let Trailer { seal, size, site } = unsafe { pointer(self.trailer).cast().read() };
        let state = [State::Live, State::Freed]
            .into_iter()
            .find(|&state| seal == self.seal(state, size, site))?;
        Some((state, Origin { address: self.start, size, site }))
    }

    pub(super) fn damage_in_red_zone(self, size: usize) -> Option<usize> {
        first_unlike(self.start + size..self.trailer, junk::RED_ZONE)
    }

    pub(super) fn damage_since_freed(self) -> Option<usize> {
        first_unlike(self.start..self.trailer, junk::FREED)
            .or(self.read_trailer().is_none().then_some(self.trailer))
    }

    fn write_trailer(self, state: State, size: usize, site: CallSite) {
        // SAFETY: the trailer is aligned and inside the block, past the caller's bytes.
        unsafe {
            pointer(self.trailer).cast().write(Trailer {
                seal: self.seal(state, size, site),
                size,
                site,
            })
        };
    }

    fn seal(self, state: State, size: usize, site: CallSite) -> usize {
        let words = [self.start, state as usize, size].into_iter().chain(site.0);
        words.fold(0, |hash: usize, word| {
            (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15_u64 as usize)
        })
    }
}

fn fill(range: Range<usize>, junk: u8) {
    // SAFETY: callers pass a part of their block that its owner has no claim to at this moment.
    unsafe { pointer(range.start).write_bytes(junk, range.len()) };
}

fn first_unlike(range: Range<usize>, junk: u8) -> Option<usize> {
    // SAFETY: callers pass a part of their block that `fill` has written.
    let bytes = unsafe { slice(range.clone()).as_ref() };
    let intact = bytes.as_chunks().0.iter().take_while(|&&word| word == [junk; 8]).count() * 8;
    bytes[intact..]
        .iter()
        .position(|&byte| byte != junk)
        .map(|offset| range.start + intact + offset)
}
