//! Time since boot, from the time-stamp counter, whose rate is measured against the PIT; and the rate of
//! the APIC's timer.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use x86_64::instructions::port::Port;

use super::apic;

const PIT_HZ: u64 = 1_193_182;
const PIT_CHANNEL_2: u16 = 0x42;
const PIT_COMMAND: u16 = 0x43;
const PIT_GATE: u16 = 0x61;

static BOOT_TICKS: AtomicU64 = AtomicU64::new(0);
/// Stays at this guess on a machine without a PIT.
static TICKS_PER_MILLISECOND: AtomicU64 = AtomicU64::new(2_000_000);
static TIMER_TICKS_PER_SECOND: AtomicU64 = AtomicU64::new(0);

/// The time-stamp counter.
#[inline]
pub fn ticks() -> u64 {
    // SAFETY: every x86_64 CPU has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

pub fn now() -> Duration {
    let elapsed = u128::from(ticks().saturating_sub(BOOT_TICKS.load(Relaxed)));
    let rate = u128::from(TICKS_PER_MILLISECOND.load(Relaxed));
    Duration::from_nanos((elapsed * 1_000_000 / rate) as u64)
}

/// Spins until `done`, for at most `limit`, and says whether it came true.
pub fn spin_until(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let deadline = now() + limit;
    while now() < deadline {
        if done() {
            return true;
        }
        core::hint::spin_loop();
    }
    done()
}

pub fn delay(time: Duration) {
    spin_until(time, || false);
}

pub(crate) fn init() {
    BOOT_TICKS.store(ticks(), Relaxed);
    // A virtual CPU can be paused at any point, which only ever makes a measurement too long.
    if let Some(rate) = (0..4).filter_map(|_| measure_millisecond()).min() {
        TICKS_PER_MILLISECOND.store(rate, Relaxed);
    }
}

fn measure_millisecond() -> Option<u64> {
    const MILLISECONDS: u64 = 3;
    const GIVE_UP_TICKS: u64 = 200_000_000;
    const COUNT_DOWN_ONCE: u8 = 0b1011_0000;
    const GATE_OPEN: u8 = 1;
    const EXPIRED: u8 = 1 << 5;
    let [low, high] = ((PIT_HZ * MILLISECONDS / 1000) as u16).to_le_bytes();
    let mut gate = Port::<u8>::new(PIT_GATE);
    // SAFETY: channel 2 only drives the speaker, which this leaves switched off.
    let start = unsafe {
        gate.write(GATE_OPEN);
        Port::new(PIT_COMMAND).write(COUNT_DOWN_ONCE);
        Port::new(PIT_CHANNEL_2).write(low);
        let start = ticks();
        Port::new(PIT_CHANNEL_2).write(high);
        start
    };
    // SAFETY: reading this port changes nothing.
    let mut expired = || unsafe { gate.read() } & EXPIRED != 0;
    if expired() {
        return None;
    }
    while !expired() {
        if ticks() - start > GIVE_UP_TICKS {
            return None;
        }
    }
    Some((ticks() - start) / MILLISECONDS)
}

/// At least 1, because 0 would stop the timer.
pub(crate) fn timer_ticks_in(time: Duration) -> u32 {
    let ticks = time.as_nanos() * u128::from(TIMER_TICKS_PER_SECOND.load(Relaxed)) / 1_000_000_000;
    ticks.clamp(1, u32::MAX.into()) as u32
}

/// Needs the APIC.
pub(crate) fn calibrate_timer() {
    let start = now();
    apic::set_timer(u32::MAX);
    delay(Duration::from_millis(2));
    let ticks = u128::from(u32::MAX - apic::timer_remaining());
    let elapsed = now() - start;
    apic::set_timer(0);
    TIMER_TICKS_PER_SECOND.store((ticks * 1_000_000_000 / elapsed.as_nanos()) as u64, Relaxed);
}
