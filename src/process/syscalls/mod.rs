//! Linux's system calls on x86_64, as far as a program without files, signals or threads needs them.

#![forbid(unsafe_code)]

mod call;
mod family;
mod memory;
mod output;
mod time;

use call::{Answer, Errno, Failure};
pub use call::{Call, Stop};

use super::table::Ending;
use super::task::Signal;
use crate::machine::layout::PROGRAMS;

const SYSCALL_INSTRUCTION_BYTES: u64 = 2;

/// Does the call that the process has just made. Gives `None` if the process may go on at once.
pub fn handle(call: &mut Call) -> Option<Stop> {
    let answer = dispatch(call);
    let registers = &mut call.process.context.registers;
    let (result, stop) = match answer {
        Ok(result) => (result, None),
        Err(Failure::Errno(errno)) => ((errno as u64).wrapping_neg(), None),
        Err(Failure::DoneButStop(stop)) => (0, Some(stop)),
        Err(Failure::RepeatAfter(stop)) => {
            registers.rip -= SYSCALL_INSTRUCTION_BYTES;
            return Some(stop);
        }
    };
    registers.rax = result;
    stop
}

fn dispatch(call: &mut Call) -> Answer {
    let registers = &call.process.context.registers;
    let [a, b, c, d, e, f] =
        [registers.rdi, registers.rsi, registers.rdx, registers.r10, registers.r8, registers.r9];
    let number = registers.rax;
    let space = &mut call.process.space;
    match number {
        1 => output::write(space, a, b, c),
        9 => memory::mmap(space, a, b, c, d, f),
        10 => memory::mprotect(space, a, b, c),
        11 => memory::munmap(space, a, b),
        12 => Ok(memory::brk(space, a)),
        16 => output::ioctl(space, a, b, c),
        20 => output::writev(space, a, b, c),
        24 => sched_yield(),
        25 => memory::mremap(space, a, b, c, d, e),
        27 => memory::mincore(space, a, b, c),
        28 => memory::madvise(space, a, b, c),
        35 => time::nanosleep(call, a),
        39 => getpid(call),
        57 => family::fork(call),
        // `exit` and `exit_group`.
        60 | 231 => end(Ending::Exit(a as u8)),
        61 => family::wait4(call, a, b, c, d),
        110 => Ok(family::getppid(call)),
        158 => arch_prctl(call, a, b),
        // `gettid` and `set_tid_address`.
        186 | 218 => getpid(call),
        // `tkill`, as `abort` uses it.
        200 if (a, b) == (call.pid.into(), Signal::Abort as u64) => {
            end(Ending::Signal(Signal::Abort))
        }
        228 => time::clock_gettime(call, a, b),
        230 => time::clock_nanosleep(call, a, b, c),
        // `membarrier`. A process has no other thread to order against.
        324 => Ok(0),
        _ => Err(Errno::NoSuchCall.into()),
    }
}

fn getpid(call: &Call) -> Answer {
    Ok(call.pid.into())
}

fn sched_yield() -> Answer {
    Err(Failure::DoneButStop(Stop::Yield))
}

fn end(ending: Ending) -> Answer {
    Err(Failure::DoneButStop(Stop::End(ending)))
}

/// Only for setting the base of thread-local storage.
fn arch_prctl(call: &mut Call, request: u64, address: u64) -> Answer {
    const SET_FS: u64 = 0x1002;
    if request != SET_FS {
        return Err(Errno::Invalid.into());
    }
    if address >= PROGRAMS.end {
        return Err(Errno::NotPermitted.into());
    }
    call.process.context.set_thread_pointer(address);
    Ok(0)
}
