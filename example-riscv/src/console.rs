//! Text on the serial port: through the firmware at first, and directly once its registers are mapped.

use core::fmt;
use core::ptr::null_mut;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use cleave_mm::{Caching, PhysAddr};

use crate::memory::Mappings;
use crate::sbi;

/// The 16550 of QEMU's `virt` machine, which the firmware has set up.
const UART: PhysAddr = PhysAddr(0x1000_0000);
const UART_BYTES: usize = 8;
const LINE_STATUS: usize = 5;
const READY_TO_SEND: u8 = 1 << 5;

static REGISTERS: AtomicPtr<u8> = AtomicPtr::new(null_mut());

#[macro_export]
macro_rules! println {
    ($($arguments:tt)*) => {{
        use core::fmt::Write;
        _ = writeln!($crate::console::Console, $($arguments)*);
    }};
}

pub fn map_uart(mappings: &Mappings) {
    // SAFETY: the page holds only the UART's registers.
    let uart = unsafe { mappings.map_device(UART, UART_BYTES, Caching::Uncached) }.unwrap();
    REGISTERS.store(uart.leak().cast().as_ptr(), Release);
    println!("the UART is mapped at {:p}", REGISTERS.load(Acquire));
}

fn send(byte: u8) {
    let registers = REGISTERS.load(Acquire);
    if registers.is_null() {
        return sbi::put_character(byte);
    }
    // SAFETY: the registers are mapped for good.
    unsafe {
        while registers.add(LINE_STATUS).read_volatile() & READY_TO_SEND == 0 {}
        registers.write_volatile(byte);
    }
}

pub struct Console;

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(send);
        Ok(())
    }
}
