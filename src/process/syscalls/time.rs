//! The clock. Its day begins at boot.

use core::time::Duration;

use super::call::{Answer, Call, Errno, Failure, Stop, read_two_words};
use crate::machine::clock;

const MONOTONIC: u64 = 1;

fn time_on(call: &Call, clock: u64) -> Result<Duration, Errno> {
    match clock as u32 {
        // The CPU time of the process, and of its thread.
        2 | 3 => Ok(call.process.cpu_time + (clock::now() - call.turn_began)),
        0..=7 => Ok(clock::now()),
        _ => Err(Errno::Invalid),
    }
}

pub fn clock_gettime(call: &mut Call, clock: u64, result: u64) -> Answer {
    let time = time_on(call, clock)?;
    let words = [time.as_secs(), time.subsec_nanos().into()].map(u64::to_le_bytes);
    call.process.space.write(result, words.as_flattened())?;
    Ok(0)
}

pub fn nanosleep(call: &mut Call, length: u64) -> Answer {
    clock_nanosleep(call, MONOTONIC, 0, length)
}

pub fn clock_nanosleep(call: &mut Call, clock: u64, flags: u64, time: u64) -> Answer {
    const ABSOLUTE: u64 = 1;
    let clock_time = time_on(call, clock)?;
    let [seconds, nanos] = read_two_words(&call.process.space, time)?;
    if seconds > i64::MAX as u64 || nanos >= 1_000_000_000 {
        return Err(Errno::Invalid.into());
    }
    let mut length = Duration::new(seconds, nanos as u32);
    if flags & ABSOLUTE != 0 {
        length = length.saturating_sub(clock_time);
    }
    call.table.lock().sleep(call.pid, clock::now() + length);
    Err(Failure::DoneButStop(Stop::Yield))
}
