//! Building programs for the kernel, and running them on a machine that must lose nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::session::*;

pub const FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/programs");

/// `sources` are musl-gcc's arguments.
pub fn compile(name: &str, sources: &str) -> PathBuf {
    build(name, &format!("musl-gcc -O1 -Wall -Wextra -Werror -s {sources}"))
}

/// Runs a compiler's command line.
pub fn build(name: &str, line: &str) -> PathBuf {
    let (program, mut words) = (Path::new(FOLDER).join(name), line.split(' '));
    fs::create_dir_all(FOLDER).unwrap();
    let output =
        Command::new(words.next().unwrap()).args(words).arg("-o").arg(&program).output().unwrap();
    assert!(output.status.success(), "{}", text(&output));
    program
}

pub fn iso_with(name: &str, modules: &[PathBuf]) -> String {
    let iso = format!("{FOLDER}/{name}.iso");
    let mut command = cleave(&format!("iso build/cleave.elf {iso}"));
    for module in modules {
        command.arg("--module").arg(module);
    }
    assert!(command.status().unwrap().success());
    iso
}

/// A machine on which every program must leave memory as it found it.
pub struct Machine {
    pub shell: Session,
    frames: u64,
}

impl Machine {
    pub fn boot(iso: &str, options: &str) -> Self {
        let mut shell = Session::boot_iso(iso, options);
        Self { frames: shell.ok("drain").get("frames"), shell }
    }

    pub fn run(&mut self, line: &str, status: u64) -> Answer {
        let answer = self.shell.ok(&format!("run {line}"));
        assert_eq!(answer.get("status"), status, "{}", answer.0);
        answer
    }

    pub fn has_lost_nothing(&mut self) {
        self.shell.ok("check");
        let stats = self.shell.ok("stats");
        assert_eq!([stats.get("process_frames"), stats.get("heap_live_bytes")], [0; 2]);
        assert_eq!(self.shell.ok("drain").get("frames"), self.frames);
    }
}
