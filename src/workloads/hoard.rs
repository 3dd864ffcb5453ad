//! Holding any number of frames without any other memory: each names the one taken before it.

use cleave_mm::{Frame, FrameRange, Mobility, PhysAddr, Request};

use crate::machine::clock;
use crate::machine::layout::physical_to_pointer;
use crate::memory::pages;

/// Stamped frames, which are verified and freed on drop.
pub struct Hoard {
    latest: PhysAddr,
    count: usize,
    /// Tells this hoard's stamps from those of every other.
    salt: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Stamp {
    previous: PhysAddr,
    /// Differs for each frame taken, so a frame that was handed out twice has the wrong one.
    serial: u64,
}

impl Default for Hoard {
    fn default() -> Self {
        let salt = super::Random(clock::ticks() << 8 | crate::machine::cpu::id() as u64).word();
        Self { latest: PhysAddr(0), count: 0, salt }
    }
}

impl Hoard {
    /// Takes every frame that can be had.
    pub fn of_everything() -> Self {
        let mut hoard = Self::default();
        while hoard.take(Request::FRAME).is_some() {}
        hoard
    }

    /// Takes one more frame. `request` must be for a single pinned one.
    pub fn take(&mut self, request: Request) -> Option<Frame> {
        let range = pages().allocate(request).ok()?.leak();
        assert_eq!(range.count(), 1, "a hoard holds single frames");
        self.push(range.start());
        Some(range.start())
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Verifies every frame, and frees those that `keep` does not want. It may overwrite them.
    pub fn retain(&mut self, mut keep: impl FnMut(Frame) -> bool) {
        let mut old = core::mem::take(self);
        while let Some(frame) = old.pop() {
            if keep(frame) {
                self.push(frame);
            } else {
                // SAFETY: `take` leaked the frame, and the stamp shows that it is still ours.
                drop(unsafe { pages().adopt(FrameRange::new(frame, 1), Mobility::Pinned) });
            }
        }
    }

    fn push(&mut self, frame: Frame) {
        self.count += 1;
        let stamp = Stamp { previous: self.latest, serial: self.serial() };
        self.latest = frame.address();
        // SAFETY: the frame is ours.
        unsafe { physical_to_pointer::<Stamp>(self.latest.0).write_volatile(stamp) };
    }

    fn pop(&mut self) -> Option<Frame> {
        let frame = (self.count != 0).then(|| Frame::containing(self.latest))?;
        // SAFETY: the address comes from `push`, or from a stamp that was verified.
        let stamp = unsafe { physical_to_pointer::<Stamp>(self.latest.0).read_volatile() };
        assert!(stamp.serial == self.serial(), "{frame:?} was handed out twice");
        (self.latest, self.count) = (stamp.previous, self.count - 1);
        Some(frame)
    }

    fn serial(&self) -> u64 {
        self.salt.wrapping_add(self.count as u64)
    }
}

impl Drop for Hoard {
    fn drop(&mut self) {
        if self.count != 0 {
            self.retain(|_| false);
        }
    }
}
