//! Recordings of a Linux kernel's heap, in the recorder's format.
//!
//! Each is text under `xz`. `CPU a SIZE SLOT` allocates, and `CPU f BACK` frees the block that is that many
//! allocations back. One thread replays all CPUs.

use std::fmt::Write;
use std::process::Command;

use super::trace::{self, Trace};
use crate::options::Options;

const SUFFIX: &str = ".heap.xz";

/// Those in the folder that the command line names, if it does.
pub fn read(options: &Options) -> Vec<Trace> {
    let Some(folder) = &options.linux_traces else { return Vec::new() };
    let mut traces = Vec::new();
    for entry in folder.read_dir().expect("the folder of traces can be read").flatten() {
        let file_name = entry.file_name();
        let Some(name) = file_name.to_str().and_then(|name| name.strip_suffix(SUFFIX)) else {
            continue;
        };
        let output = Command::new("xz").arg("-dc").arg(entry.path()).output().expect("xz runs");
        assert!(output.status.success(), "xz cannot unpack {}", entry.path().display());
        traces.extend(trace::parse(&translate(name, &String::from_utf8_lossy(&output.stdout))));
    }
    traces.sort_by(|one, other| one.name.cmp(&other.name));
    traces
}

/// A block's number stands for its address.
fn translate(name: &str, text: &str) -> String {
    let (mut calls, mut blocks) = (format!("# Linux's {name}\n"), 0);
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let fields = Vec::from_iter(line.split(' '));
        let number = fields.get(2).and_then(|field| field.parse::<usize>().ok());
        _ = match (fields.get(1).copied(), number) {
            (Some("a"), Some(bytes)) => {
                blocks += 1;
                writeln!(calls, "0 {blocks} {} 8", bytes.max(1))
            }
            (Some("f"), Some(back)) if back <= blocks => {
                writeln!(calls, "{} 0 0 8", blocks + 1 - back)
            }
            _ => panic!("not an event of {name}: {line}"),
        };
    }
    calls
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_free_counts_back_over_the_allocations() {
        let calls = super::translate("boot", "# fact 1\n0 a 24 32\n1 a 100 128\n0 f 2\n");
        assert_eq!(calls, "# Linux's boot\n0 1 24 8\n0 2 100 8\n1 0 0 8\n");
    }
}
