//! Random traces, made before any clock starts.

use std::ops::RangeInclusive;

use cleave_replay::{Call, Recording, Trace};
use fastrand::Rng;

const ALIGN: u32 = 8;
pub const SMALL: RangeInclusive<u32> = 16..=512;

/// Replaces one of `live` blocks at random, until there are that many `calls`.
pub fn churn(random: &mut Rng, live: usize, calls: usize, size: impl Fn(&mut Rng) -> u32) -> Trace {
    let mut script = Recording::default();
    for step in 0..live + calls / 2 {
        let key = if step < live { step } else { random.usize(..live) } as u64;
        script.free(key);
        script.allocate(key, size(random), ALIGN, false);
    }
    script.finish("churn")
}

/// Picks one of `slots` at random, and allocates 16 B to 64 KiB if it is empty. Otherwise it frees, or with
/// `resizes` does so only half of the time, which settles at a third of each kind of call.
pub fn wide(random: &mut Rng, slots: usize, calls: usize, resizes: bool) -> Trace {
    let mut script = Recording::default();
    for _ in 0..calls {
        let (key, bytes) = (random.u64(..slots as u64), (16.0 * 4096f64.powf(random.f64())) as u32);
        if !script.is_live(key) {
            script.allocate(key, bytes, ALIGN, false);
        } else if resizes && random.bool() {
            script.resize(key, key, bytes);
        } else {
            script.free(key);
        }
    }
    script.finish("wide")
}

/// Allocates a block for each number in `order`, from 0 up, and then frees them in that order, over and over.
pub fn bulk(order: &[u64], calls: usize, mut size: impl FnMut() -> u32) -> Trace {
    let mut script = Recording::default();
    for _ in 0..calls.div_ceil(2 * order.len()) {
        (0..order.len() as u64).for_each(|key| script.allocate(key, size(), ALIGN, false));
        order.iter().for_each(|&key| _ = script.free(key));
    }
    script.finish("bulk")
}

/// 50% allocate, 25% free and 25% resize, until more is live than a heap of `bytes` can hold.
pub fn fill(random: &mut Rng, bytes: usize) -> Trace {
    let (mut script, mut live) = (Recording::default(), Vec::new());
    for key in 0.. {
        let size = random.usize(16..=10_000.min(bytes / 100)) as u32;
        if script.live_bytes > bytes {
            break;
        } else if live.is_empty() || random.bool() {
            live.push(key);
            script.allocate(key, size, ALIGN, false);
        } else if random.bool() {
            script.free(live.swap_remove(random.usize(..live.len())));
        } else {
            let key = live[random.usize(..live.len())];
            script.resize(key, key, size);
        }
    }
    script.finish("fill")
}

/// A recording over and over, until it is long enough to time. A short one spends its time on copying large
/// blocks, and would take seconds without the limit.
pub fn repeated(trace: &Trace, calls: usize) -> Trace {
    let calls: Vec<Call> = trace.calls.repeat(calls.div_ceil(trace.calls.len()).min(200));
    Trace { name: trace.name.clone(), recorded_calls: calls.len(), calls, ..*trace }
}
