//! Running `cleave`, and the files that the tests give it.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

pub struct Run(Output);

/// Runs `cleave ARGS` with `input` on standard input.
pub fn cleave(args: &[&str], input: impl AsRef<[u8]>) -> Run {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cleave"));
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A refusal may come before all of the input has been read.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    Run(child.wait_with_output().unwrap())
}

impl Run {
    /// The report of a run that must have succeeded.
    #[track_caller]
    pub fn report(&self) -> &str {
        assert!(self.0.status.success(), "{}", String::from_utf8_lossy(&self.0.stderr));
        str::from_utf8(&self.0.stdout).unwrap()
    }

    #[track_caller]
    pub fn last_line(&self) -> &str {
        self.report().lines().last().unwrap()
    }

    /// A value of the last line.
    #[track_caller]
    pub fn value(&self, key: &str) -> u64 {
        let mut pairs = self.last_line().split(' ').filter_map(|pair| pair.split_once('='));
        pairs.find(|&(name, _)| name == key).unwrap().1.parse().unwrap()
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.report().contains(text), "no `{text}` in\n{}", self.report());
        self
    }

    #[track_caller]
    pub fn fails_with(&self, text: &str) {
        let (out, error) =
            (String::from_utf8_lossy(&self.0.stdout), String::from_utf8_lossy(&self.0.stderr));
        assert_eq!((self.0.status.code(), &*out), (Some(1), ""), "expected `{text}`; {error}");
        assert!(error.contains(text), "no `{text}` in\n{error}");
    }
}

pub fn fixture(name: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name))
        .unwrap()
}

/// A folder that is removed when the test ends.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }
}

/// The file that `cleave trace ARGS OPTION OUT` writes for `log`.
pub fn export(option: &str, args: &[&str], log: &str) -> String {
    let scratch = Scratch::new();
    let out = scratch.path("out");
    cleave(&[&["trace", "-", option, &out], args].concat(), log).report();
    std::fs::read_to_string(out).unwrap()
}
