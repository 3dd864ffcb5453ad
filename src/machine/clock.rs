//! Time since boot, from the time-stamp counter, whose rate is measured against the PIT; and each CPU's timer.

use core::arch::x86_64::__cpuid;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use super::{apic, pit};

static BOOT_TICKS: AtomicU64 = AtomicU64::new(0);
/// Stays at this guess if neither the PIT nor the CPU can tell.
static TICKS_PER_MILLISECOND: AtomicU64 = AtomicU64::new(2_000_000);
static TIMER_TICKS_PER_SECOND: AtomicU64 = AtomicU64::new(0);

/// The time-stamp counter.
#[inline]
pub fn ticks() -> u64 {
    // SAFETY: every x86_64 CPU has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// The counter, stirred. It differs from call to call and from boot to boot, but is no secret.
pub(crate) fn noise() -> u64 {
    static STATE: AtomicU64 = AtomicU64::new(0);
    let product = u128::from(STATE.fetch_add(ticks(), Relaxed) ^ ticks()) * 0x9e37_79b9_7f4a_7c15;
    (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(29)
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

/// Returns false if the clock's rate is only a guess.
pub(crate) fn init() -> bool {
    const MILLISECONDS: u64 = 3;
    BOOT_TICKS.store(ticks(), Relaxed);
    // A virtual CPU can be paused at any point, which only ever makes a measurement too long.
    let measured = (0..4).filter_map(|_| pit::measure(Duration::from_millis(MILLISECONDS), ticks));
    let rate = measured.min().map(|ticks| ticks / MILLISECONDS).or_else(nominal_rate);
    rate.inspect(|&rate| TICKS_PER_MILLISECOND.store(rate, Relaxed)).is_some()
}

/// Intel's CPUs name their base frequency, at which the counter runs.
fn nominal_rate() -> Option<u64> {
    const FREQUENCY_LEAF: u32 = 0x16;
    let megahertz =
        (__cpuid(0).eax >= FREQUENCY_LEAF).then(|| __cpuid(FREQUENCY_LEAF).eax as u16)?;
    (megahertz != 0).then_some(1000 * u64::from(megahertz))
}

/// Interrupts the calling CPU every `period`, or never.
pub(crate) fn set_timer(period: Option<Duration>) {
    match apic::is_attached() {
        true => apic::set_timer(period.map_or(0, timer_ticks_in)),
        false => pit::set_timer(period),
    }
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
