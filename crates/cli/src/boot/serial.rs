//! A running QEMU, seen through its serial port.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Instant;

use anyhow::{Context, Result};

use super::iso::{cannot, not_started};

/// QEMU's exit codes for the two values that the kernel writes to the exit device.
pub const EXIT_SUCCESS: i32 = 0x10 << 1 | 1;
pub const EXIT_FAILURE: i32 = 0x11 << 1 | 1;

/// Makes COM1 QEMU's standard input and output, and has QEMU copy the output to `log`.
fn connect(qemu: &mut Command, log: Option<&Path>) -> Result<()> {
    let mut device = String::from("stdio,id=com1");
    if let Some(log) = log {
        File::create(log).with_context(|| cannot("write", log))?;
        let path = log.to_str().context("the log's name is not UTF-8")?;
        device += &format!(",logfile={}", path.replace(',', ",,"));
    }
    qemu.args(["-chardev", &device, "-serial", "chardev:com1"]);
    Ok(())
}

pub enum Event {
    /// More output, without carriage returns.
    Text(Vec<u8>),
    Exited(ExitStatus),
    TimedOut,
}

/// QEMU is ended when this is dropped.
pub struct Guest {
    qemu: Child,
    output: Receiver<Vec<u8>>,
}

impl Guest {
    /// Returns the guest and its input.
    pub fn start(mut command: Command, log: Option<&Path>) -> Result<(Self, ChildStdin)> {
        connect(&mut command, log)?;
        let qemu = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut qemu = qemu.map_err(|error| not_started(&command, error))?;
        let (input, mut stdout) =
            qemu.stdin.take().zip(qemu.stdout.take()).expect("both are piped");
        let (sender, output) = sync_channel(64);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = stdout.read(&mut buffer) {
                let text = buffer[..count].iter().copied().filter(|&byte| byte != b'\r');
                if sender.send(text.collect()).is_err() {
                    break;
                }
            }
        });
        Ok((Self { qemu, output }, input))
    }

    pub fn next(&mut self, deadline: Option<Instant>) -> Result<Event> {
        let received = match deadline.map(|time| time.checked_duration_since(Instant::now())) {
            Some(Some(time_left)) => self.output.recv_timeout(time_left),
            Some(None) => Err(RecvTimeoutError::Timeout),
            None => self.output.recv().map_err(RecvTimeoutError::from),
        };
        Ok(match received {
            Ok(text) => Event::Text(text),
            Err(RecvTimeoutError::Timeout) => Event::TimedOut,
            Err(RecvTimeoutError::Disconnected) => Event::Exited(self.qemu.wait()?),
        })
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        // Both fail only if QEMU has gone already.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}

/// Cuts output into lines.
#[derive(Default)]
pub struct Lines {
    pub unfinished: Vec<u8>,
}

impl Lines {
    pub fn push(&mut self, text: &[u8], mut on_line: impl FnMut(&str)) {
        for &byte in text {
            if byte == b'\n' {
                on_line(&String::from_utf8_lossy(&self.unfinished));
                self.unfinished.clear();
            } else {
                self.unfinished.push(byte);
            }
        }
    }
}

pub fn show(text: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout();
    stdout.write_all(text).and_then(|()| stdout.flush()).context("cannot show the serial output")
}
