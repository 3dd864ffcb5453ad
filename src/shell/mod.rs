//! The shell on COM1. It never allocates for its own needs, so it works when memory is exhausted and
//! leaves no mark in statistics or traces.

#![expect(clippy::result_large_err, reason = "boxing an error would allocate")]

mod arguments;
mod commands;
mod heap;
mod owned;
mod pages;
mod programs;
mod reply;
mod reports;
mod workloads;

use arguments::Arguments;
use commands::COMMANDS;
use reply::{Outcome, fail};

use crate::console::{self, Line, MAX_LINE_BYTES};
use crate::smp::jobs;
use crate::{print, println};

pub fn run() -> ! {
    loop {
        print!("cleave> ");
        let outcome = match read_line() {
            Some(line) if line.trim().is_empty() => continue,
            Some(line) => execute(&line),
            None => Err(fail!("the line is longer than {MAX_LINE_BYTES} characters")),
        };
        match outcome {
            Ok(reply) => println!("ok{reply}"),
            Err(cause) => println!("error: {cause}"),
        }
    }
}

/// Halts while it waits.
pub(crate) fn read_line() -> Option<Line> {
    console::read_line(|| jobs::wait_for(console::try_read))
}

fn execute(line: &str) -> Outcome {
    for command in COMMANDS {
        let mut words = line.split_ascii_whitespace();
        if command.name.split(' ').all(|part| words.next() == Some(part)) {
            return (command.run)(Arguments::new(command, words));
        }
    }
    Err(fail!("unknown command `{}`; try `help`", line.trim()))
}
