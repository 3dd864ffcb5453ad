//! Runs Cargo, for the programs that a benchmark builds.

use std::path::Path;
use std::process::Command;

use crate::measure::Outcome;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this is crates/bench")
}

/// Gives the standard output.
pub fn run(directory: &Path, arguments: &[&str]) -> Outcome<String> {
    let mut command = Command::new("cargo");
    command.current_dir(directory).arg("--quiet").args(arguments);
    let output = command.output().map_err(|_| "needs cargo")?;
    if !output.status.success() {
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        return Err("failed");
    }
    String::from_utf8(output.stdout).map_err(|_| "failed")
}
