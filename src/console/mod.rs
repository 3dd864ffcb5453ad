//! The console: output goes to COM1 and the screen, and input comes from COM1.

mod line;
mod screen;
mod serial;

use core::fmt::{self, Write};
use core::ops::Range;

use cleave_mm::{Caching, PhysAddr};
use heapless::Vec;
pub(crate) use line::{MAX_LINE_BYTES, read_line};
pub(crate) use screen::Display;
use screen::Screen;
pub(crate) use serial::Serial;

use crate::Lock;
use crate::boot_info::BootInfo;
use crate::cpu::jobs;
use crate::memory::layout::physical_to_pointer;
use crate::memory::mappings;

/// Text up to this length is never mixed with another CPU's.
const CHUNK_BYTES: usize = 256;
const BACKSPACE: u8 = 8;

/// No other lock is taken while this one is held, so anyone may print.
pub static CONSOLE: Lock<Console> =
    Lock::new("console", Console { serial: Serial::new(), screen: Screen::new() });

pub struct Console {
    serial: Serial,
    screen: Screen,
}

/// Prints to the console, without allocating.
#[macro_export]
macro_rules! print {
    ($($arguments:tt)*) => { $crate::console::print(format_args!($($arguments)*)) };
}

/// Prints a line to the console, without allocating.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($arguments:tt)*) => { $crate::print!("{}\n", format_args!($($arguments)*)) };
}

pub(crate) fn init() {
    CONSOLE.lock().serial.init();
}

/// The stub's page tables are enough for a text screen, so that one can show an early failure.
pub(crate) fn attach_text_screen(info: &BootInfo) {
    if let Some(display @ Display::VgaText) = info.display() {
        // SAFETY: the window has the first MiB, before and after the stub's tables go.
        unsafe {
            CONSOLE.lock().screen.attach(display, physical_to_pointer(display.memory().start))
        };
    }
}

/// Maps the frame buffer, and shows what has been printed so far.
pub(crate) fn attach_pixel_screen(info: &BootInfo) {
    let Some(display @ Display::Pixels { .. }) = info.display() else { return };
    let Range { start, end } = display.memory();
    // SAFETY: it is a frame buffer, and the window leaves it out.
    match unsafe {
        mappings().map_device(PhysAddr(start), (end - start) as usize, Caching::WriteCombining)
    } {
        // SAFETY: it is leaked.
        Ok(memory) => unsafe {
            CONSOLE.lock().screen.attach(display, memory.leak().as_ptr().cast())
        },
        Err(error) => print(format_args!("screen: going on without one: {error}\n")),
    }
}

/// Formats outside the lock, because a `Display` implementation may allocate or fault.
pub fn print(text: fmt::Arguments) {
    let mut chunk = Chunk(Vec::new());
    // A `Display` implementation that fails only cuts its own text short.
    let _ = chunk.write_fmt(text);
    chunk.flush();
}

/// Lends COM1 to `write`, at the start of a line. `write` must take no lock.
pub(crate) fn with_serial<R>(write: impl FnOnce(&mut Serial) -> R) -> R {
    let serial = &mut CONSOLE.lock().serial;
    serial.start_line();
    write(serial)
}

/// Halts until a byte arrives.
fn read_byte() -> u8 {
    jobs::wait_for(|| CONSOLE.lock().serial.read())
}

pub(crate) fn on_serial_interrupt() {
    CONSOLE.lock().serial.collect_input();
}

/// Frees the console from whoever holds it, and starts a new line.
///
/// # Safety
/// The holder must never run again.
pub(crate) unsafe fn take_over() {
    // SAFETY: the caller's promise. The console is usable wherever its holder was stopped.
    unsafe { CONSOLE.force_unlock() };
    println!();
}

struct Chunk(Vec<u8, CHUNK_BYTES>);

impl Chunk {
    fn flush(&mut self) {
        let mut console = CONSOLE.lock();
        console.serial.write(&self.0);
        console.screen.write(&self.0);
        self.0.clear();
    }
}

impl Write for Chunk {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            while self.0.push(byte).is_err() {
                self.flush();
            }
        }
        Ok(())
    }
}
