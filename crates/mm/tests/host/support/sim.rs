//! A platform on which a test says which CPU a thread is, and when an interrupt comes.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{Ordering, fence};

use cleave_mm::trace::{CallSite, Event};
use cleave_mm::{CpuId, FrameRange, NodeId, Platform};

pub struct Sim;

thread_local! {
    pub static CPU: Cell<Option<CpuId>> = const { Cell::new(Some(CpuId::new(0))) };
    pub static NODE: Cell<NodeId> = const { Cell::new(NodeId::FIRST) };
    pub static MASKED: Cell<bool> = const { Cell::new(false) };
    pub static IN_INTERRUPT: Cell<bool> = const { Cell::new(false) };
    /// Runs once, in the middle of the next push or pop.
    pub static INTERRUPT: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
    /// Runs as a handler each time that interrupts are unmasked.
    pub static HANDLER: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) };
    /// Without it, the platform gives only `pin` and `unpin`.
    pub static HAS_INTERRUPT_PAIR: Cell<bool> = const { Cell::new(true) };
    /// Runs on this CPU whenever the platform is called by a task that is not pinned.
    pub static OTHER_TASK: Cell<Option<&'static dyn Fn()>> = const { Cell::new(None) };
    static PINS: Cell<usize> = const { Cell::new(0) };
    static HAS_PREEMPTED: Cell<bool> = const { Cell::new(false) };
    /// How often this thread has disturbed another CPU.
    pub static BARRIERS: Cell<usize> = const { Cell::new(0) };
    pub static EVENTS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    pub static FILLS: Cell<Option<(FrameRange, u8)>> = const { Cell::new(None) };
}

pub fn become_cpu(index: usize) {
    CPU.set(Some(CpuId::new(index as u8)));
}

fn preempt() {
    if PINS.get() == 0
        && let Some(task) = OTHER_TASK.take()
    {
        HAS_PREEMPTED.set(true);
        task();
        HAS_PREEMPTED.set(false);
        OTHER_TASK.set(Some(task));
    }
}

// SAFETY: tests that share an allocator between threads give each its own CPU number. The methods
// allocate only from the test program's heap, never from the one under test.
unsafe impl Platform for Sim {
    fn cpu() -> Option<CpuId> {
        preempt();
        CPU.get()
    }

    fn pin() {
        PINS.set(PINS.get() + 1);
    }

    fn unpin() {
        PINS.set(PINS.get() - 1);
        preempt();
    }

    fn node() -> NodeId {
        NODE.get()
    }

    fn mask_interrupts() -> bool {
        HAS_INTERRUPT_PAIR.get() && !MASKED.replace(true)
    }

    fn unmask_interrupts() {
        MASKED.set(false);
        if let Some(mut handler) = HANDLER.take() {
            handler();
            HANDLER.set(Some(handler));
        }
    }

    fn in_interrupt() -> bool {
        IN_INTERRUPT.get()
    }

    fn relax() {
        assert!(!HAS_PREEMPTED.get(), "a task waits for the one that it has preempted");
        std::thread::yield_now();
    }

    fn fence_fast_path() {
        fence(Ordering::SeqCst);
        if let Some(handler) = INTERRUPT.take() {
            handler();
        }
    }

    fn fence_cpu(_: CpuId) {
        BARRIERS.set(BARRIERS.get() + 1);
        fence(Ordering::SeqCst);
    }

    fn trace(event: &Event<'_>) {
        EVENTS.with_borrow_mut(|events| events.push(event.to_string()));
    }

    fn call_site() -> CallSite {
        [0x1234, 0x5678].into_iter().collect()
    }

    unsafe fn fill_frames(frames: FrameRange, junk: u8) {
        FILLS.set(Some((frames, junk)));
    }
}
