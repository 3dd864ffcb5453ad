//! The calls that the policies are given.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use cleave_cli::text::Input;
use cleave_cli::text::format::{counted, excerpt, size};
use cleave_cli::trace::{self, Format, Options};
use cleave_replay::{GIB, MIB, Recording, Trace, recordings};
use fastrand::Rng;

/// A kernel's heap maps longer blocks, so no policy sees them.
const MOST_BLOCK_BYTES: u64 = 64 * MIB as u64;
const MOST_PEAK_BYTES: usize = GIB;
const LOG_NAME: &str = "log";

/// The user's log, Linux's traces and the libraries', or of those the ones whose first word is in `only`.
pub fn gather(log: Option<&Path>, only: &[&str]) -> Result<Vec<Trace>> {
    let mut traces = Vec::new();
    if let Some(log) = log {
        traces.push(read_log(log)?);
    }
    traces.extend(recordings::linux(recordings::LINUX_FOLDER.as_ref(), "heap")?);
    let word = |trace: &Trace| trace.name.split(' ').next().unwrap_or_default().to_owned();
    let unknown = |all: &[Trace]| only.iter().find(|&name| !all.iter().any(|it| word(it) == *name));
    // Any name that is not known by now may be a library's.
    if only.is_empty() || unknown(&traces).is_some() {
        eprintln!("Recording the libraries; the first time, that builds them.");
        traces.extend(recordings::libraries(1)?);
    }
    if let Some(name) = unknown(&traces) {
        let mut names = Vec::from_iter(traces.iter().map(word));
        names.dedup();
        bail!("no trace is called `{}`; there are {}", excerpt(name, 40), names.join(" "));
    }
    traces
        .retain(|trace| only.is_empty() || trace.name == LOG_NAME || only.contains(&&*word(trace)));
    Ok(traces)
}

/// The heap's calls in the last boot of a serial log.
fn read_log(path: &Path) -> Result<Trace> {
    let (input, mut calls) = (Input::open(path)?, Vec::new());
    let name = excerpt(&input.name, 200);
    // That export has just the calls, and has made sense of pauses and of blocks from before the trace.
    let options =
        Options { formats: vec![Format::Mtrace], skip_damaged: true, ..Options::default() };
    let mut report = trace::read(input, &options).with_context(|| name.clone())?;
    report.export(Format::Mtrace, &name, &mut calls)?;
    let (trace, long_blocks) = parse_mtrace(&String::from_utf8_lossy(&calls));
    ensure!(trace.peak_bytes != 0, "{name}: its trace has no heap block that a policy would place");
    let (peak, most) = (size(trace.peak_bytes as u64), size(MOST_PEAK_BYTES as u64));
    ensure!(
        trace.peak_bytes <= MOST_PEAK_BYTES,
        "{name}: {peak} are live at once, and the limit is {most}"
    );
    for gap in report.gaps() {
        println!("note: {gap}");
    }
    if long_blocks != 0 {
        let (blocks, most) = (counted(long_blocks, "block"), size(MOST_BLOCK_BYTES));
        println!("note: left out {blocks} above {most}, which a kernel maps without its policy");
    }
    Ok(trace)
}

/// Also gives how many blocks were too long. A log has no alignments.
fn parse_mtrace(text: &str) -> (Trace, u64) {
    let (mut recording, mut resized, mut long_blocks) = (Recording::default(), None, 0);
    for line in text.lines() {
        let mut words = line.split(' ').skip(if line.starts_with('@') { 2 } else { 0 });
        let operation = words.next();
        let mut numbers = words.flat_map(|word| u64::from_str_radix(word.get(2..)?, 16).ok());
        match (operation, numbers.next(), numbers.next()) {
            (Some("-"), Some(address), _) => _ = recording.free(address),
            (Some("<"), old, _) => resized = old.filter(|&old| recording.is_live(old)),
            (_, Some(_), Some(bytes)) if bytes > MOST_BLOCK_BYTES => {
                if let Some(old) = resized.take() {
                    recording.free(old);
                }
                long_blocks += 1;
            }
            (_, Some(address), Some(bytes)) => match resized.take() {
                Some(old) => _ = recording.resize(old, address, bytes as u32),
                None => recording.allocate(address, bytes as u32, 8, false),
            },
            _ => {}
        }
    }
    (recording.finish(LOG_NAME), long_blocks)
}

/// A short trace with what real ones seldom have: odd alignments, many resizes, and tides that fill the heap.
pub fn random() -> Trace {
    random_calls(Recording::default(), 4000, 8 << 10, 12).finish("random")
}

/// The same with the longest blocks that a kernel's policy is asked for. One of those comes first.
pub fn large() -> Trace {
    let mut recording = Recording::default();
    recording.allocate(u64::MAX, MOST_BLOCK_BYTES as u32, 8, false);
    random_calls(recording, 300, MOST_BLOCK_BYTES as u32 / 4, 24).finish("large")
}

fn random_calls(
    mut recording: Recording,
    calls: u64,
    most_bytes: u32,
    most_align_log2: u8,
) -> Recording {
    let (mut random, mut live) = (Rng::with_seed(1), Vec::new());
    for key in 0..calls {
        let (bytes, is_rising) =
            (f64::from(most_bytes).powf(random.f64()) as u32, key % 2000 < 1300);
        let align = if random.u8(..8) == 0 { 1 << random.u8(..=most_align_log2) } else { 8 };
        if live.is_empty() || random.u8(..10) < if is_rising { 6 } else { 2 } {
            recording.allocate(key, bytes, align, false);
            live.push(key);
        } else if random.u8(..4) == 0 {
            let key = live[random.usize(..live.len())];
            recording.resize(key, key, bytes);
        } else {
            recording.free(live.swap_remove(random.usize(..live.len())));
        }
    }
    recording
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_log_gives_only_calls_that_a_policy_would_see() {
        let text = "= Start\n@ a + 0x10 0x8\n@ b - 0x999\n@ a < 0x10\n@ a > 0x40 0x30\n@ c < 0x777\n@ c > 0x80 0x0\n\
                    - 0x80\n@ a < 0x40\n@ a > 0x1000 0x4000001\n@ a - 0x1000\n= End\n";
        let (trace, long_blocks) = super::parse_mtrace(text);
        let calls = Vec::from_iter(trace.calls.iter().map(|call| (call.slot, call.bytes)));
        assert_eq!((calls, long_blocks), (vec![(0, 8), (0, 48), (1, 1), (1, 0), (0, 0)], 1));
    }
}
