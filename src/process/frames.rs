//! The frames that processes own. A page's may have several owners; a page table's has one.

use alloc::collections::TryReserveError;
use core::alloc::AllocError;
use core::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use cleave_mm::{Frame, PageError, Request, SharedFrame, SharedFrames};

use crate::machine::cpu::{self, MAX_CPUS};
use crate::machine::platform::Kernel;
use crate::memory::pages;

#[derive(Debug)]
pub struct OutOfMemory;

/// What we ask of the allocators can fail in no other way.
impl From<PageError> for OutOfMemory {
    fn from(_: PageError) -> Self {
        Self
    }
}

impl From<TryReserveError> for OutOfMemory {
    fn from(_: TryReserveError) -> Self {
        Self
    }
}

impl From<AllocError> for OutOfMemory {
    fn from(_: AllocError) -> Self {
        Self
    }
}

/// The frames that one CPU has taken, less those that it has freed. One shared count would bring back the
/// contention that per-CPU caches avoid.
#[repr(align(64))]
struct Balance(AtomicIsize);

static BALANCES: [Balance; MAX_CPUS] = [const { Balance(AtomicIsize::new(0)) }; _];
static PEAK: AtomicUsize = AtomicUsize::new(0);
/// What the counts of owners take, or 0 while there is no [`Frames`].
static COUNT_TABLE_FRAMES: AtomicUsize = AtomicUsize::new(0);

/// Whether there is a program, so that processes may own frames.
pub fn is_running() -> bool {
    COUNT_TABLE_FRAMES.load(Relaxed) != 0
}

/// The pages and page tables of all processes, and the counts of their pages' owners.
pub fn owned_frames() -> usize {
    frames_in_use() + COUNT_TABLE_FRAMES.load(Relaxed)
}

/// In the pages and page tables of all processes. A shared frame counts once.
fn frames_in_use() -> usize {
    let sum: isize = BALANCES[..cpu::count()].iter().map(|balance| balance.0.load(Relaxed)).sum();
    sum.max(0) as usize
}

/// The most that there have been at once, since the latest [`Frames`] was made.
pub fn peak() -> usize {
    PEAK.load(Relaxed)
}

/// Call it before frames are freed.
pub fn note_peak() {
    let frames = frames_in_use();
    if frames > PEAK.load(Relaxed) {
        PEAK.fetch_max(frames, Relaxed);
    }
}

fn count(frames: isize) {
    let balance = &BALANCES[cpu::id()].0;
    balance.store(balance.load(Relaxed) + frames, Relaxed);
}

/// It lasts for one program, so that the counts of owners take no memory at other times.
pub struct Frames(SharedFrames<'static, Kernel>);

impl Frames {
    pub fn new() -> Result<Self, OutOfMemory> {
        PEAK.store(0, Relaxed);
        let shared = SharedFrames::new(pages())?;
        COUNT_TABLE_FRAMES.fetch_add(shared.table_frames(), Relaxed);
        Ok(Self(shared))
    }

    pub fn new_page(&self) -> Result<Page<'_>, OutOfMemory> {
        let page = self.0.allocate(Request::FRAME.zeroed())?;
        count(1);
        Ok(page)
    }

    /// # Safety
    /// `frame` is an owner that was leaked, and is given up.
    pub unsafe fn adopt(&self, frame: Frame) -> Page<'_> {
        // SAFETY: the caller's promise.
        unsafe { self.0.adopt(frame) }
    }

    /// # Safety
    /// `frame` is an owner that was leaked, and stays one.
    pub unsafe fn share(&self, frame: Frame) -> Page<'_> {
        // SAFETY: the caller's promise.
        unsafe { self.0.share(frame) }
    }
}

impl Drop for Frames {
    fn drop(&mut self) {
        COUNT_TABLE_FRAMES.fetch_sub(self.0.table_frames(), Relaxed);
    }
}

/// One owner of a page's frame. Give it up with [`release`], which keeps the count.
pub type Page<'f> = SharedFrame<'f, Kernel>;

pub fn release(page: Page) {
    if page.release() {
        count(-1);
    }
}

/// Returns whether that took a copy.
pub fn make_unique(page: &mut Page) -> Result<bool, OutOfMemory> {
    let Some(original) = page.make_unique()? else { return Ok(false) };
    count(1);
    release(original);
    Ok(true)
}

pub fn new_table() -> Result<Frame, OutOfMemory> {
    let table = pages().allocate(Request::FRAME.zeroed())?;
    count(1);
    Ok(table.leak().start())
}

/// # Safety
/// It is from [`new_table`], and no CPU can reach it.
pub unsafe fn free_table(table: Frame) {
    // SAFETY: the caller's promise.
    unsafe { pages().free_frame(table) };
    count(-1);
}
