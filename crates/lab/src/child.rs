//! Work in a process of its own, so that a policy that crashes or hangs ends only that.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;

pub const POLL_EVERY: Duration = Duration::from_millis(5);
/// A child hangs if it stays at one event for this many polls. A clock would count a Ctrl-Z too.
const POLLS_FOR_A_HANG: usize = 600;
const FAULT_STATUS: i32 = 3;

/// Who is running in a child.
#[derive(Clone, Copy)]
pub enum Actor {
    Heap,
    Find,
    Allocate,
    Free,
    Walk,
}

const ACTORS: [&str; 5] =
    ["the heap", "`find`", "`allocate`", "`free`", "a walk along the lists, which are damaged,"];

/// How far a child has come. Its parent shares this memory.
pub struct Progress {
    /// The index of the call that is being made.
    pub event: AtomicUsize,
    /// The lists were last seen to be right during this one.
    pub sound_event: AtomicUsize,
    actor: AtomicUsize,
}

/// In a child, its progress and the file for its result.
static OWN: OnceLock<(&Progress, File)> = OnceLock::new();

#[inline]
pub fn progress() -> &'static Progress {
    OWN.get().expect("only a child has progress").0
}

/// Says who runs until `work` returns.
pub fn acting<T>(actor: Actor, work: impl FnOnce() -> T) -> T {
    progress().actor.store(actor as usize, Relaxed);
    let result = work();
    progress().actor.store(Actor::Heap as usize, Relaxed);
    result
}

/// Ends the child, with a sentence about what is wrong.
pub fn fault(sentence: &str) -> ! {
    end(sentence, FAULT_STATUS)
}

fn end(text: &str, status: i32) -> ! {
    let mut file = &OWN.get().expect("only a child ends so").1;
    let is_written = file.write_all(text.as_bytes()).is_ok();
    // SAFETY: it ends the process, and leaves the parent's buffers alone.
    unsafe { libc::_exit(if is_written { status } else { 1 }) }
}

pub struct Fault {
    pub event: usize,
    pub sound_event: usize,
    pub sentence: String,
}

pub struct Child {
    pid: libc::pid_t,
    progress: &'static Progress,
    result: File,
    /// The event at the last poll, and for how many polls it has been that.
    last_seen: (usize, usize),
}

impl Child {
    /// The lab must have no other thread.
    pub fn start(work: impl FnOnce() -> Value) -> Result<Self> {
        let (progress, result) = (Progress::shared()?, tempfile::tempfile()?);
        let silence = File::options().write(true).open("/dev/null")?;
        // SAFETY: with one thread, the child may do all that its parent may.
        let pid = unsafe { libc::fork() };
        ensure!(pid >= 0, "cannot start a process: {}", io::Error::last_os_error());
        if pid != 0 {
            return Ok(Self { pid, progress, result, last_seen: (0, 0) });
        }
        // SAFETY: these change only the child: it ends with its parent, dumps no core, and leaves the talking to that.
        unsafe {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
            libc::dup2(silence.as_raw_fd(), libc::STDERR_FILENO);
        }
        _ = OWN.set((progress, result));
        std::panic::set_hook(Box::new(|panic| {
            let root = env!("CARGO_MANIFEST_DIR").trim_end_matches("crates/lab");
            let place = panic.location().map(ToString::to_string).unwrap_or_default();
            let (place, cause) = (place.trim_start_matches(root), panic.payload_as_str());
            let is_in_lists = place.contains("policy/lists.rs");
            let hint =
                if is_in_lists { "; lists are 0 to 62, and no block may be empty" } else { "" };
            fault(&format!(
                "{} panicked at {place}: {}{hint}",
                progress.actor(),
                cause.unwrap_or("?")
            ))
        }));
        end(&work().to_string(), 0)
    }

    /// What the child's work gave, once it has ended.
    pub fn poll(&mut self) -> Result<Option<Result<Value, Fault>>> {
        let event = self.progress.event.load(Relaxed);
        self.last_seen = (event, if event == self.last_seen.0 { self.last_seen.1 + 1 } else { 0 });
        let (hangs, mut status) = (self.last_seen.1 > POLLS_FOR_A_HANG, 0);
        // SAFETY: the process is our child, and has not been waited for.
        let ended = unsafe {
            if hangs {
                libc::kill(self.pid, libc::SIGKILL);
            }
            libc::waitpid(self.pid, &mut status, if hangs { 0 } else { libc::WNOHANG })
        };
        if ended == 0 {
            return Ok(None);
        }
        let (mut text, actor) = (String::new(), self.progress.actor());
        self.result.rewind()?;
        self.result.read_to_string(&mut text)?;
        let sentence = match (libc::WIFSIGNALED(status), libc::WEXITSTATUS(status)) {
            (false, 0) => return Ok(Some(Ok(serde_json::from_str(&text)?))),
            (false, FAULT_STATUS) => text,
            (false, _) => anyhow::bail!("cannot write a temporary file"),
            (true, _) if hangs => format!("{actor} hangs: it had not returned after 3 seconds"),
            (true, _) => format!("{actor} crashed: {}", name_of(libc::WTERMSIG(status))),
        };
        let [event, sound_event] =
            [&self.progress.event, &self.progress.sound_event].map(|index| index.load(Relaxed));
        Ok(Some(Err(Fault { event, sound_event, sentence })))
    }
}

fn name_of(signal: i32) -> String {
    if signal == libc::SIGSEGV {
        return "segmentation fault; was a block removed that is not on a list as it was pushed?"
            .into();
    }
    if signal == libc::SIGABRT {
        // That is how Rust ends a program that has run out of stack.
        return "it overflowed the stack, or aborted".into();
    }
    // SAFETY: it gives a string for any number, which lasts until the next call.
    unsafe { CStr::from_ptr(libc::strsignal(signal)) }.to_string_lossy().to_lowercase()
}

impl Progress {
    /// Its page is never given back.
    fn shared() -> io::Result<&'static Self> {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANON);
        // SAFETY: a new anonymous mapping disturbs nothing, and its zeros are a `Progress`.
        unsafe {
            let page = libc::mmap(ptr::null_mut(), size_of::<Self>(), access, flags, -1, 0);
            if page == libc::MAP_FAILED {
                Err(io::Error::last_os_error())
            } else {
                Ok(&*page.cast())
            }
        }
    }

    fn actor(&self) -> &'static str {
        ACTORS[self.actor.load(Relaxed) % ACTORS.len()]
    }
}
