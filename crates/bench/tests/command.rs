//! The benchmarks as a command.

use std::io;
use std::process::Command;

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let (_, writer) = io::pipe().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_cleave-bench")).stdout(writer).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}
