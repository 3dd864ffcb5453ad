//! The `cleave` command.

mod boot;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cleave", version, about)]
enum Command {
    #[command(flatten)]
    Boot(boot::Command),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Boot(command) => boot::run(command),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
