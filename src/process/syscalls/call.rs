//! What a system call has to work with, and how it can come out.

use core::time::Duration;

use crate::machine::platform::Lock;
use crate::process::frames::OutOfMemory;
use crate::process::space::{AccessError, AddressSpace};
use crate::process::table::{Ending, Pid, Table};
use crate::process::task::Process;

/// A process in its turn.
pub struct Call<'a, 'f> {
    pub process: &'a mut Process<'f>,
    pub pid: Pid,
    pub table: &'a Lock<Table<'f>>,
    pub turn_began: Duration,
}

/// Why a turn ends.
pub enum Stop {
    Yield,
    OutOfMemory,
    End(Ending),
}

/// Linux's numbers.
#[derive(Clone, Copy)]
pub enum Errno {
    NotPermitted = 1,
    BadFile = 9,
    NoChild = 10,
    TryAgain = 11,
    NoMemory = 12,
    BadAddress = 14,
    Exists = 17,
    Invalid = 22,
    NoSuchCall = 38,
}

pub type Answer = Result<u64, Failure>;

pub enum Failure {
    Errno(Errno),
    /// The result is 0, and the turn is over.
    DoneButStop(Stop),
    /// Nothing has been done. The process makes the same call again in its next turn.
    RepeatAfter(Stop),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

/// The kernel's own memory for a call is short, which the program can be told.
impl From<OutOfMemory> for Failure {
    fn from(_: OutOfMemory) -> Self {
        Errno::NoMemory.into()
    }
}

/// Reaching a program's memory for it is like its own touch.
impl From<AccessError> for Failure {
    fn from(error: AccessError) -> Self {
        match error {
            AccessError::Unmapped | AccessError::Forbidden => Errno::BadAddress.into(),
            AccessError::OutOfMemory => Self::RepeatAfter(Stop::OutOfMemory),
        }
    }
}

/// Reads a `timespec` or an `iovec`.
pub fn read_two_words(space: &AddressSpace, address: u64) -> Result<[u64; 2], AccessError> {
    let mut words = [[0; 8]; 2];
    space.read(address, words.as_flattened_mut())?;
    Ok(words.map(u64::from_le_bytes))
}
