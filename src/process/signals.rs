//! Signals, as far as their default actions go. None can be caught: each is ignored, blocked, or ends its process.

#![forbid(unsafe_code)]

/// Linux's number, from 1 to 64.
#[derive(Clone, Copy, PartialEq)]
pub struct Signal(pub u8);

impl Signal {
    pub const INTERRUPT: Self = Self(2);
    pub const ILLEGAL_INSTRUCTION: Self = Self(4);
    pub const TRAP: Self = Self(5);
    pub const BUS_ERROR: Self = Self(7);
    pub const ARITHMETIC: Self = Self(8);
    pub const KILL: Self = Self(9);
    pub const BAD_ACCESS: Self = Self(11);
    pub const CHILD: Self = Self(17);
    pub const STOP: Self = Self(19);

    pub fn new(number: u64) -> Option<Self> {
        matches!(number as u32, 1..=64).then_some(Self(number as u8))
    }

    /// In a set of signals.
    pub const fn bit(self) -> u64 {
        1 << (self.0 - 1)
    }
}

/// Neither can be blocked or ignored.
pub const FORCED: u64 = Signal::KILL.bit() | Signal::STOP.bit();
/// `SIGCHLD`, `SIGCONT`, `SIGURG` and `SIGWINCH` do nothing. Nor do those from `SIGSTOP` to `SIGTTOU`, since no
/// process is ever stopped.
const HARMLESS: u64 = (0x7f * Signal::CHILD.bit()) | Signal(28).bit();

/// Sets of signals.
#[derive(Clone, Copy, Default)]
pub struct Signals {
    pub blocked: u64,
    pub ignored: u64,
    pub pending: u64,
}

impl Signals {
    /// Delivers what is pending and not blocked, and gives the signal that ends the process, if one does.
    pub fn deliver(&mut self) -> Option<Signal> {
        let fatal = self.pending & !(self.blocked | self.ignored | HARMLESS);
        self.pending &= self.blocked;
        (fatal != 0).then(|| Signal(fatal.trailing_zeros() as u8 + 1))
    }
}
