//! All the processes of a program: who runs next, who waits for whom, and who must end.

#![forbid(unsafe_code)]

use alloc::boxed::Box;
use core::time::Duration;

use super::fault::FaultCounts;
use super::signals::{Signal, Signals};
use super::task::Process;
use crate::machine::cpu;
use crate::smp::jobs;

/// Those that have ended count until their parent has waited for them.
pub const MAX_PROCESSES: usize = 256;
/// The parent of the first process, and of those whose own has ended.
pub const SHELL: Pid = 1;
const FIRST: Pid = 2;

pub type Pid = u32;

#[derive(Clone, Copy)]
pub enum Ending {
    Exit(u8),
    Signal(Signal),
}

/// What became of a program.
#[derive(Clone, Copy, Default)]
pub struct Summary {
    /// The first process's exit status, or 128 plus the signal that ended it.
    pub status: u8,
    pub processes: u64,
    pub counts: FaultCounts,
}

/// A process's time on a CPU. Meanwhile that CPU has the process, and the table only its entry.
pub struct Turn<'f> {
    pub pid: Pid,
    pub process: Box<Process<'f>>,
    /// If it must end now.
    pub doom: Option<Ending>,
    /// How many processes had ended when the turn began.
    ended_before: u64,
}

struct Entry<'f> {
    pid: Pid,
    parent: Pid,
    /// `None` during its turn, and once it has ended.
    process: Option<Box<Process<'f>>>,
    /// The time from which it wants a turn. It is the latest possible while it waits for a child.
    wakes_at: Duration,
    doom: Option<Ending>,
    /// Its memory is free, and `doom` says how it ended.
    has_ended: bool,
    /// As its last turn ended.
    size_in_frames: usize,
    signals: Signals,
}

pub struct NoChild;

#[derive(Default)]
pub struct Table<'f> {
    /// Whoever gets a turn goes to the back.
    entries: heapless::Vec<Entry<'f>, MAX_PROCESSES>,
    last_pid: Pid,
    ended: u64,
    /// A bit for each CPU that found nothing to run.
    idle_cpus: u64,
    /// A bit for each system call that has been reported as missing. The last is for all high numbers.
    missing_calls: [u64; 8],
    pub summary: Summary,
}

impl<'f> Table<'f> {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// If the table is full, the process comes back.
    pub fn add(
        &mut self,
        pid: Pid,
        parent: Pid,
        process: Box<Process<'f>>,
    ) -> Result<(), Box<Process<'f>>> {
        if self.entries.is_full() {
            return Err(process);
        }
        let (signals, doom) = match self.entries.iter().find(|entry| entry.pid == parent) {
            // A parent that has been killed in its turn leaves no child.
            Some(parent) => (parent.signals, parent.doom),
            None => Default::default(),
        };
        self.entries.extend([Entry {
            pid,
            parent,
            signals: Signals { pending: 0, ..signals },
            size_in_frames: process.space.size_in_frames(),
            process: Some(process),
            wakes_at: Duration::ZERO,
            doom,
            has_ended: false,
        }]);
        self.summary.processes += 1;
        self.rouse_one_cpu();
        Ok(())
    }

    /// For a process that is about to be added, unless the table is full.
    pub fn new_pid(&mut self) -> Option<Pid> {
        while !self.entries.is_full() {
            // A pid is a positive `int`.
            self.last_pid = (self.last_pid % i32::MAX as Pid + 1).max(FIRST);
            if self.entries.iter().all(|entry| entry.pid != self.last_pid) {
                return Some(self.last_pid);
            }
        }
        None
    }

    fn entry(&mut self, pid: Pid) -> &mut Entry<'f> {
        self.entries.iter_mut().find(|entry| entry.pid == pid).expect("it is having its turn")
    }

    pub fn parent_of(&mut self, pid: Pid) -> Pid {
        self.entry(pid).parent
    }

    pub fn signals(&mut self, pid: Pid) -> &mut Signals {
        &mut self.entry(pid).signals
    }

    pub fn is_doomed(&mut self, pid: Pid) -> bool {
        self.entry(pid).doom.is_some()
    }

    /// A target that this ends does so at its next turn. With `None`, there was no target.
    pub fn send(&mut self, signal: Option<Signal>, is_target: impl Fn(Pid) -> bool) -> Option<()> {
        let mut found = None;
        for entry in self.entries.iter_mut().filter(|entry| is_target(entry.pid)) {
            entry.signals.pending |= signal.map_or(0, Signal::bit);
            entry.doom = entry.doom.or(entry.signals.deliver().map(Ending::Signal));
            found = Some(());
        }
        found
    }

    /// Returns whether that is news.
    pub fn note_missing_call(&mut self, number: u64) -> bool {
        let number = number.min(64 * self.missing_calls.len() as u64 - 1);
        let (word, bit) = (&mut self.missing_calls[number as usize / 64], 1 << (number % 64));
        core::mem::replace(word, *word | bit) & bit == 0
    }

    /// For the process that has waited longest. Without one, this CPU is roused when there may be.
    pub fn begin_turn(&mut self, now: Duration) -> Option<Turn<'f>> {
        let is_ready = |entry: &Entry| {
            entry.process.is_some() && (entry.wakes_at <= now || entry.doom.is_some())
        };
        let Some(index) = self.entries.iter().position(is_ready) else {
            self.idle_cpus |= 1 << cpu::id();
            return None;
        };
        self.idle_cpus &= !(1 << cpu::id());
        self.entries[index..].rotate_left(1);
        let entry = self.entries.last_mut()?;
        Some(Turn {
            pid: entry.pid,
            process: entry.process.take()?,
            doom: entry.doom,
            ended_before: self.ended,
        })
    }

    pub fn end_turn(&mut self, Turn { pid, process, .. }: Turn<'f>) {
        let entry = self.entry(pid);
        entry.size_in_frames = process.space.size_in_frames();
        entry.process = Some(process);
    }

    pub fn sleep(&mut self, pid: Pid, until: Duration) {
        self.entry(pid).wakes_at = until.min(Duration::MAX - Duration::from_secs(1));
    }

    /// Ends the turn of a process that has found no frame. Unless memory has come back since or is about
    /// to, the largest process must end: that one's pid is given.
    pub fn end_turn_without_memory(&mut self, turn: Turn<'f>) -> Option<Pid> {
        let has_memory_come_back = turn.ended_before != self.ended;
        self.end_turn(turn);
        let is_dying = |entry: &Entry| entry.doom.is_some() && !entry.has_ended;
        if has_memory_come_back || self.entries.iter().any(is_dying) {
            return None;
        }
        let living = self.entries.iter_mut().filter(|entry| !entry.has_ended);
        let largest = living.max_by_key(|entry| (entry.size_in_frames, entry.pid))?;
        largest.doom = Some(Ending::Signal(Signal::KILL));
        Some(largest.pid)
    }

    /// Each ends at its next turn. One that is ending already keeps its reason.
    pub fn doom_all(&mut self, signal: Signal) {
        for entry in &mut self.entries {
            entry.doom.get_or_insert(Ending::Signal(signal));
        }
    }

    /// Comes before its memory is freed, so that no other process must end for that meanwhile.
    pub fn begin_ending(&mut self, turn: &Turn, ending: Ending) {
        // A signal that came during its last turn came first.
        let ending = *self.entry(turn.pid).doom.get_or_insert(ending);
        let (all, own) = (&mut self.summary.counts, turn.process.space.counts);
        all.zeroed_pages += own.zeroed_pages;
        all.copied_pages += own.copied_pages;
        all.file_pages += own.file_pages;
        if turn.pid == FIRST {
            self.summary.status = match ending {
                Ending::Exit(status) => status,
                Ending::Signal(signal) => 128 + signal.0,
            };
            self.doom_all(Signal::KILL);
        }
    }

    pub fn finish_ending(&mut self, pid: Pid) {
        self.ended += 1;
        self.entry(pid).has_ended = true;
        let parent = self.parent_of(pid);
        // A parent that ignores its children's ends does not wait for them.
        if parent != SHELL && self.signals(parent).ignored & Signal::CHILD.bit() != 0 {
            self.entry(pid).parent = SHELL;
        }
        for entry in &mut self.entries {
            if entry.parent == pid {
                entry.parent = SHELL;
            }
            if entry.pid == parent && entry.wakes_at == Duration::MAX {
                entry.wakes_at = Duration::ZERO;
            }
        }
        self.entries.retain(|entry| !(entry.has_ended && entry.parent == SHELL));
        while self.is_empty() && self.idle_cpus != 0 {
            self.rouse_one_cpu();
        }
    }

    /// Removes a child of `parent` that has ended: `wanted`, or any. If there is none yet and the parent
    /// `waits`, it gets no turn until a child ends.
    pub fn reap(
        &mut self,
        parent: Pid,
        wanted: Option<Pid>,
        waits: bool,
    ) -> Result<Option<(Pid, Ending)>, NoChild> {
        let is_wanted =
            |entry: &Entry| entry.parent == parent && wanted.is_none_or(|pid| pid == entry.pid);
        if let Some(index) =
            self.entries.iter().position(|entry| is_wanted(entry) && entry.has_ended)
        {
            let child = self.entries.remove(index);
            return Ok(child.doom.map(|ending| (child.pid, ending)));
        }
        if !self.entries.iter().any(is_wanted) {
            return Err(NoChild);
        }
        if waits {
            self.entry(parent).wakes_at = Duration::MAX;
        }
        Ok(None)
    }

    fn rouse_one_cpu(&mut self) {
        if self.idle_cpus != 0 {
            jobs::rouse(self.idle_cpus.trailing_zeros() as usize);
            self.idle_cpus &= self.idle_cpus - 1;
        }
    }
}
