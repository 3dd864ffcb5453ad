//! Someone else who uses the allocators at the worst moments.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::sim::{CPU, HANDLER, HAS_INTERRUPT_PAIR, IN_INTERRUPT, MASKED, OTHER_TASK, become_cpu};

/// No test gives this number to any other thread.
pub const THREAD_CPU: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rival {
    Nobody,
    /// Runs each time that interrupts are unmasked.
    Handler,
    /// Preempts wherever the caller is not pinned, on a platform that masks no interrupts.
    Task,
    /// Runs over and over on another CPU.
    Thread,
}

impl Rival {
    pub const ALL: [Self; 4] = [Self::Nobody, Self::Handler, Self::Task, Self::Thread];

    /// One of those that hold nothing while the caller runs, so that a model stays exact.
    pub fn on_same_cpu(seed: usize) -> Self {
        Self::ALL[seed % 3]
    }

    /// Runs `work` while the rival does `act`.
    pub fn during<R>(self, act: &(dyn Fn() + Sync), work: impl FnOnce() -> R) -> R {
        let is_over = AtomicBool::new(false);
        // SAFETY: `Leave` takes the rival away before this function ends.
        let act: &'static (dyn Fn() + Sync) = unsafe { std::mem::transmute(act) };
        match self {
            Self::Nobody => {}
            Self::Handler => HANDLER.set(Some(Box::new(|| as_handler(act)))),
            Self::Task => {
                HAS_INTERRUPT_PAIR.set(false);
                OTHER_TASK.set(Some(act));
            }
            Self::Thread => return beside_thread(act, &is_over, work),
        }
        let _leave = Leave(&is_over);
        work()
    }
}

fn as_handler(act: &dyn Fn()) {
    let before = (MASKED.replace(true), IN_INTERRUPT.replace(true));
    act();
    MASKED.set(before.0);
    IN_INTERRUPT.set(before.1);
}

fn beside_thread<R>(act: &(dyn Fn() + Sync), is_over: &AtomicBool, work: impl FnOnce() -> R) -> R {
    assert!(CPU.get().is_none_or(|cpu| cpu.index() != THREAD_CPU));
    #[cfg(target_pointer_width = "64")]
    let root = super::soft_mmu::ROOT.get();
    let has_begun = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            become_cpu(THREAD_CPU);
            #[cfg(target_pointer_width = "64")]
            super::soft_mmu::ROOT.set(root);
            has_begun.store(true, Relaxed);
            while !is_over.load(Relaxed) {
                act();
            }
        });
        while !has_begun.load(Relaxed) {
            std::thread::yield_now();
        }
        let _leave = Leave(is_over);
        work()
    })
}

struct Leave<'a>(&'a AtomicBool);

impl Drop for Leave<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        HANDLER.set(None);
        OTHER_TASK.set(None);
        HAS_INTERRUPT_PAIR.set(true);
    }
}
