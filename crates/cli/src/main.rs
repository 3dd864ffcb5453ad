//! The `cleave` command.

mod boot;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use cleave_cli::{map, trace};

#[derive(Parser)]
#[command(name = "cleave", version, about)]
enum Command {
    /// Try the page allocator on the memory map of a real machine
    Map(map::Args),
    /// Summarise the heap trace in a serial log: totals, leaks by call site, and faults
    Trace(trace::Args),
    #[command(flatten)]
    Boot(boot::Command),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Map(args) => map::run(&args).and_then(print),
        Command::Trace(args) => trace::run(&args).and_then(print),
        Command::Boot(command) => boot::run(command),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn print(report: String) -> Result<ExitCode> {
    match io::stdout().write_all(report.as_bytes()) {
        // A reader such as `head` may stop early.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
