//! Stopping the machine.

use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

/// Where `cleave run` and `cleave test` put QEMU's `isa-debug-exit` device.
pub(crate) const EXIT_PORT: u16 = 0xf4;

/// QEMU exits with twice this value plus one.
#[derive(Clone, Copy)]
pub enum Outcome {
    Success = 0x10,
    Failure = 0x11,
}

/// Ends QEMU with an exit code, or halts where there is no device for that.
pub fn stop(outcome: Outcome) -> ! {
    // SAFETY: nothing but the exit device uses this port.
    unsafe { Port::new(EXIT_PORT).write(outcome as u8) };
    halt_for_ever()
}

pub(crate) fn halt_for_ever() -> ! {
    interrupts::disable();
    loop {
        hlt();
    }
}
