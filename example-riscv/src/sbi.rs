//! Calls to the firmware, through the Supervisor Binary Interface.

use core::arch::asm;

const PUT_CHARACTER: usize = 1;
const TIMER: usize = 0x5449_4d45;
const REMOTE_FENCE: usize = 0x5246_4e43;
const HART_STATE: usize = 0x48_534d;

/// # Safety
///
/// What the function does must not break Rust's rules.
unsafe fn call(extension: usize, function: usize, arguments: [usize; 4]) -> Result<usize, isize> {
    let (error, value);
    // SAFETY: the firmware changes only these two registers, and the caller vouches for the rest.
    unsafe {
        asm!(
            "ecall",
            in("a7") extension,
            in("a6") function,
            inout("a0") arguments[0] => error,
            inout("a1") arguments[1] => value,
            in("a2") arguments[2],
            in("a3") arguments[3],
        );
    }
    if error == 0 { Ok(value) } else { Err(error) }
}

pub fn put_character(byte: u8) {
    // SAFETY: it touches no memory.
    _ = unsafe { call(PUT_CHARACTER, 0, [byte.into(), 0, 0, 0]) };
}

/// Clears this hart's timer interrupt, and asks for the next at `time`.
pub fn set_timer(time: usize) {
    // SAFETY: it touches no memory.
    unsafe { call(TIMER, 0, [time, 0, 0, 0]) }.expect("the firmware has a timer");
}

/// Returns once every running hart has emptied its TLB. The firmware interrupts them in machine mode,
/// so it makes no difference whether they have masked ours.
pub fn flush_all_harts() {
    const EVERY: usize = usize::MAX;
    // SAFETY: a TLB is only a cache.
    unsafe { call(REMOTE_FENCE, 1, [0, EVERY, 0, EVERY]) }.expect("the firmware has remote fences");
}

/// # Safety
///
/// The code at `entry` is ready for this hart.
pub unsafe fn start_hart(hart: usize, entry: usize) {
    // SAFETY: passed on from the caller.
    unsafe { call(HART_STATE, 0, [hart, entry, 0, 0]) }.expect("the hart was stopped");
}

pub fn stop_this_hart() -> ! {
    // SAFETY: a hart that never goes on breaks no rule.
    let refusal = unsafe { call(HART_STATE, 1, [0; 4]) };
    panic!("the hart did not stop: {refusal:?}")
}

/// Whether there is such a hart, and it is waiting to be started.
pub fn is_stopped(hart: usize) -> bool {
    const STOPPED: usize = 1;
    // SAFETY: it changes nothing.
    unsafe { call(HART_STATE, 2, [hart, 0, 0, 0]) == Ok(STOPPED) }
}
