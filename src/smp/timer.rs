//! Each CPU's timer. It runs only while someone wants it, so an idle CPU stays halted.

use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::*};
use core::time::Duration;

use crate::cpu::{self, MAX_CPUS, apic, clock};

type Handler<'a> = &'a (dyn Fn() + Sync);

static HANDLERS: [AtomicPtr<Handler<'static>>; MAX_CPUS] =
    [const { AtomicPtr::new(ptr::null_mut()) }; MAX_CPUS];
static TICKS_PER_SECOND: AtomicU64 = AtomicU64::new(0);

/// Runs `work`, while the calling CPU's timer interrupt calls `handler` every `period`.
pub fn while_ticking<R>(period: Duration, handler: Handler, work: impl FnOnce() -> R) -> R {
    let slot = &HANDLERS[cpu::id()];
    let previous = slot.swap(ptr::from_ref(&handler).cast_mut().cast(), SeqCst);
    assert!(previous.is_null(), "this CPU's timer is in use");
    apic::set_timer(ticks_in(period));
    let result = work();
    apic::set_timer(0);
    slot.store(ptr::null_mut(), SeqCst);
    result
}

/// At least 1, because 0 would stop the timer.
pub(crate) fn ticks_in(time: Duration) -> u32 {
    let ticks = time.as_nanos() * u128::from(TICKS_PER_SECOND.load(Relaxed)) / 1_000_000_000;
    ticks.clamp(1, u32::MAX.into()) as u32
}

pub(super) fn tick() {
    // SAFETY: the pointer is only set while `while_ticking`, which this interrupted, is running.
    if let Some(handler) = unsafe { HANDLERS[cpu::id()].load(SeqCst).as_ref() } {
        handler();
    }
}

pub(super) fn calibrate() {
    let start = clock::now();
    apic::set_timer(u32::MAX);
    clock::delay(Duration::from_millis(2));
    let ticks = u128::from(u32::MAX - apic::timer_remaining());
    let elapsed = clock::now() - start;
    apic::set_timer(0);
    TICKS_PER_SECOND.store((ticks * 1_000_000_000 / elapsed.as_nanos()) as u64, Relaxed);
}
