//! COM1. The boot stub has set its speed already.

use core::fmt;

use heapless::Deque;
use uart_16550::backend::PioBackend;
use uart_16550::spec::registers::IER;
use uart_16550::{BaudRate, Config, Uart16550};

const COM1: u16 = 0x3f8;

pub struct Serial {
    /// `None` on a machine without the port.
    uart: Option<Uart16550<PioBackend>>,
    /// Holds what is pasted while a command runs. When it is full, input waits in the port.
    input: Deque<u8, 4096>,
    mid_line: bool,
}

impl Serial {
    pub const fn new() -> Self {
        Self { uart: None, input: Deque::new(), mid_line: false }
    }

    pub fn init(&mut self) {
        // SAFETY: these are the ports of COM1, which nothing else drives.
        let Ok(mut uart) = (unsafe { Uart16550::new_port(COM1) }) else { return };
        if !uart.check_present() {
            return;
        }
        // `init` turns the FIFO on, which would discard input that was piped in before boot.
        let config = Config { baud_rate: BaudRate::Baud115200, ..Config::DEFAULT };
        if uart.ready_to_receive().is_ok() || uart.init(config).is_ok() {
            uart.enable_interrupts(IER::DATA_READY);
            self.uart = Some(uart);
        }
    }

    pub fn write(&mut self, text: &[u8]) {
        let Some(uart) = &mut self.uart else { return };
        for piece in text.split_inclusive(|&byte| byte == b'\n') {
            let line = piece.strip_suffix(b"\n");
            uart.send_bytes_exact(line.unwrap_or(piece));
            if line.is_some() {
                uart.send_bytes_exact(b"\r\n");
            }
            self.mid_line = line.is_none();
        }
    }

    pub fn is_mid_line(&self) -> bool {
        self.mid_line
    }

    pub fn start_line(&mut self) {
        if self.mid_line {
            self.write(b"\n");
        }
    }

    pub fn collect_input(&mut self) {
        let Some(uart) = &mut self.uart else { return };
        while !self.input.is_full()
            && let Ok(byte) = uart.try_receive_byte()
        {
            self.input.extend([byte]);
        }
    }

    pub fn has(&mut self, byte: u8) -> bool {
        self.collect_input();
        self.input.iter().any(|&waiting| waiting == byte)
    }

    /// Removes it from the input, and says whether it was there.
    pub fn take_first(&mut self, byte: u8) -> bool {
        let (is_there, mut is_first) = (self.has(byte), true);
        if is_there {
            self.input.retain(|&waiting| waiting != byte || !core::mem::take(&mut is_first));
        }
        is_there
    }

    pub fn read(&mut self) -> Option<u8> {
        self.collect_input();
        self.input.pop_front()
    }
}

impl fmt::Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.write(text.as_bytes());
        Ok(())
    }
}
