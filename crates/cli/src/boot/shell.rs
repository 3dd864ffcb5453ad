//! Using the kernel's shell: by hand, from a pipe, or with a list of commands.

use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::iso::not_started;
use super::serial::{self, EXIT_FAILURE, EXIT_SUCCESS, Event, Guest, Lines};

const PROMPT: &[u8] = b"cleave> ";

/// Connects the shell to standard input. Input that is no terminal ends with an `exit`.
pub fn attach(mut qemu: Command, log: Option<&Path>) -> Result<()> {
    if io::stdin().is_terminal() {
        serial::connect(&mut qemu, log)?;
        return check_exit(qemu.status().map_err(|error| not_started(&qemu, error))?);
    }
    converse(qemu, log, io::stdin(), None).map(drop)
}

/// Runs all of `commands`, and fails if any did.
pub fn run_commands(
    qemu: Command,
    log: Option<&Path>,
    commands: &str,
    limit: Duration,
) -> Result<()> {
    let commands = commands.split([';', '\n']).map(str::trim).filter(|line| !line.is_empty());
    let script = commands.collect::<Vec<_>>().join("\n");
    let transcript = converse(qemu, log, io::Cursor::new(script), Some(limit))?;
    ensure!(transcript.exited, "the machine reset or switched off before the commands were done");
    ensure!(transcript.failed.is_empty(), "failed: {}", transcript.failed.join("; "));
    Ok(())
}

fn converse(
    qemu: Command,
    log: Option<&Path>,
    script: impl Read + Send + 'static,
    limit: Option<Duration>,
) -> Result<Transcript> {
    let deadline = limit.map(|limit| Instant::now() + limit);
    let (mut guest, input) = Guest::start(qemu, log)?;
    let mut unsent = Some((script, input));
    let (mut lines, mut transcript) = (Lines::default(), Transcript::default());
    loop {
        match guest.next(deadline)? {
            Event::Text(text) => {
                serial::show(&text)?;
                lines.push(&text, |line| transcript.note(line));
            }
            Event::Exited(status) => return check_exit(status).map(|()| transcript),
            Event::TimedOut => bail!("no end after {} s", limit.unwrap_or_default().as_secs()),
        }
        // UEFI firmware would swallow input that came before the prompt.
        if lines.unfinished.ends_with(PROMPT)
            && let Some((script, input)) = unsent.take()
        {
            // A write fails only when QEMU has gone, which the loop reports.
            std::thread::spawn(move || type_in(script, input));
        }
    }
}

fn type_in(mut script: impl Read, mut input: impl Write) -> io::Result<()> {
    let (mut buffer, mut mid_line) = ([0; 4096], false);
    while let Ok(count @ 1..) = script.read(&mut buffer) {
        input.write_all(&buffer[..count])?;
        mid_line = !b"\r\n".contains(&buffer[count - 1]);
    }
    input.write_all(if mid_line { b"\nexit\n" } else { b"exit\n" })
}

fn check_exit(status: ExitStatus) -> Result<()> {
    match status.code() {
        Some(0 | EXIT_SUCCESS) => Ok(()),
        Some(EXIT_FAILURE) => bail!("the kernel stopped with the failure above"),
        _ => bail!("QEMU failed ({status})"),
    }
}

/// What the shell's output says about the commands so far.
#[derive(Default)]
struct Transcript {
    command: String,
    failed: Vec<String>,
    exited: bool,
}

impl Transcript {
    fn note(&mut self, line: &str) {
        if let Some(command) = line.as_bytes().strip_prefix(PROMPT) {
            self.command = String::from_utf8_lossy(command).trim().into();
        } else if line.starts_with("error: ") {
            self.failed.push(self.command.clone());
        } else if line == "ok" && self.command == "exit" {
            self.exited = true;
        }
    }
}
