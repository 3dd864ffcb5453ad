//! Traces of real programs: Linux's, from files, and those that `recorder/` makes of libraries.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, str};

use anyhow::{Context, Result, ensure};

use crate::{Recording, Trace};

/// Its README gives their format.
pub const LINUX_FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../traces");

/// Every `NAME.KIND.xz` in `folder`, where the `kind` is `heap` or `pages`. One thread is to replay all CPUs.
pub fn linux(folder: &Path, kind: &str) -> Result<Vec<Trace>> {
    let (suffix, mut traces) = (format!(".{kind}.xz"), Vec::new());
    for entry in folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))? {
        let (path, mut text) = (entry?.path(), Vec::new());
        let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(&suffix))
        else {
            continue;
        };
        let mut read = || {
            lzma_rs::xz_decompress(&mut &fs::read(&path)?[..], &mut text)?;
            parse_linux(name, str::from_utf8(&text)?, kind == "pages")
        };
        traces.push(read().with_context(|| format!("cannot read {}", path.display()))?);
    }
    traces.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(traces)
}

fn parse_linux(name: &str, text: &str, has_orders: bool) -> Result<Trace> {
    let (mut recording, mut blocks, mut slub_bytes) = (Recording::default(), 0u64, None);
    let mut take = |line: &str| {
        match Vec::from_iter(line.split_whitespace())[..] {
            ["#", "most_slab_bytes", bytes] => slub_bytes = Some(bytes.parse().ok()?),
            [] | ["#", ..] => {}
            [_, "a", size, kind, ..] => {
                let size: u32 = size.parse().ok()?;
                let bytes = if has_orders { (size <= 18).then(|| 4096 << size)? } else { size };
                recording.allocate(blocks, bytes, 8, kind == "m");
                blocks += 1;
            }
            [_, "f", back] => recording.free(blocks.checked_sub(back.parse().ok()?)?)?,
            _ => return None,
        }
        Some(())
    };
    for (number, line) in (1..).zip(text.lines()) {
        take(line).with_context(|| format!("line {number} is no event that can happen"))?;
    }
    ensure!(blocks != 0, "it allocates nothing");
    Ok(Trace { slub_bytes, ..recording.finish(name) })
}

/// Builds and runs the recorder.
pub fn libraries(seed: u64) -> Result<Vec<Trace>> {
    let mut cargo = Command::new("cargo");
    cargo.args(["run", "--quiet", "--profile=tool", "--package=cleave-recorder", "--"]);
    cargo.arg(seed.to_string());
    let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the recorder of libraries has failed");
    let parse = |text| parse_library(text).context("the recorder has written no trace");
    str::from_utf8(&output.stdout)?.split("# ").skip(1).map(parse).collect()
}

fn parse_library(text: &str) -> Option<Trace> {
    let ((name, lines), mut recording) = (text.split_once('\n')?, Recording::default());
    for line in lines.lines() {
        match Vec::<u64>::from_iter(line.split(' ').flat_map(str::parse))[..] {
            [0, new, bytes, align] => recording.allocate(new, bytes as u32, align as u32, false),
            [old, 0, _, _] => recording.free(old)?,
            [old, new, bytes, _] => recording.resize(old, new, bytes as u32)?,
            _ => return None,
        }
    }
    Some(recording.finish(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calls(trace: &Trace) -> Vec<(u32, u32)> {
        trace.calls.iter().map(|call| (call.slot, call.bytes)).collect()
    }

    #[test]
    fn a_block_keeps_its_slot_when_it_moves_and_what_is_left_is_freed() {
        let trace = parse_library("a b\n0 16 10 1\n0 32 20 4\n16 64 50 1\n32 0 0 4\n0 16 5 2\n");
        let trace = trace.unwrap();
        assert_eq!(calls(&trace), [(0, 10), (1, 20), (0, 50), (1, 0), (1, 5), (0, 0), (1, 0)]);
        assert_eq!((trace.slots, trace.peak_bytes, trace.calls_to_peak), (2, 70, 3));
    }

    #[test]
    fn a_free_counts_back_over_the_allocations() {
        let trace = parse_linux("", "# a remark\n0 a 0 m 7\n1 a 2 u 8\n0 f 2\n", true).unwrap();
        assert_eq!(calls(&trace), [(0, 4096), (1, 16384), (0, 0), (1, 0)]);
        assert!(trace.calls[2].is_movable && !trace.calls[3].is_movable);
        let error = parse_linux("", "0 a 8 8\n0 f 1\n0 f 1\n", false).err().unwrap();
        assert_eq!(error.to_string(), "line 3 is no event that can happen");
    }
}
