//! Unmodified programs, and those of `shapes.c`, on Cleave's malloc and on four others.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::process::Command;
use std::time::Instant;
use std::{env, fs, mem};

use anyhow::{Context, Result, ensure};
use tempfile::{NamedTempFile, TempPath};

use crate::measure::{Benchmark, cells, interleave, median};
use crate::options::Options;
use crate::row::{CLEAVE, Outcome, Row};

const JSON_RECORDS: usize = 30_000;

const JQ_FILTER: &str = "group_by(.tags[0]) | map(map(.name | ascii_upcase) | sort | join(\",\"))";

const SQL: &str = "
    CREATE TABLE t AS
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 150000)
        SELECT i, printf('%x-%.*c', i * 2654435761 % 1000003, i % 200, 'x') AS name FROM n;
    CREATE INDEX by_name ON t(name);
    SELECT count(*), sum(length(names)) FROM
        (SELECT group_concat(upper(name) || lower(name)) AS names FROM t GROUP BY i % 5000);";

pub const BENCHMARKS: &[Benchmark] = &[
    ("programs/python3", |options| {
        let (python, input) = (python(), json_file(options));
        let command = [&python, "-m", "json.tool", "--sort-keys", "--compact"].map(OsStr::new);
        program(options, "python3", &[&command[..], &[input.path().as_os_str()]].concat())
    }),
    ("programs/jq", |options| {
        let input = json_file(options);
        program(options, "jq", &["jq".as_ref(), JQ_FILTER.as_ref(), input.path().as_os_str()])
    }),
    ("programs/sqlite3", |options| {
        program(options, "sqlite3", &["sqlite3", ":memory:", SQL].map(OsStr::new))
    }),
    ("shapes/brief", |options| shape(options, "brief", 30 * options.ops)),
    ("shapes/waves", |options| shape(options, "waves", 30 * options.ops)),
    ("shapes/pipeline", |options| shape(options, "pipeline", 10 * options.ops)),
    ("shapes/heirs", |options| shape(options, "heirs", 20 * options.ops)),
    ("shapes/buffers", |options| shape(options, "buffers", options.ops / 5000)),
];

/// Each with its library for `LD_PRELOAD`.
pub const PEERS: [(&str, &str); 4] = [
    ("glibc", ""),
    ("mimalloc", "libmimalloc.so.2"),
    ("jemalloc", "libjemalloc.so.2"),
    ("tcmalloc", "libtcmalloc_minimal.so.4"),
];

fn program(options: &Options, name: &str, command: &[&OsStr]) -> Result<Vec<Row>> {
    let [time, peak] = time_and_peak(options, name, command)?;
    Ok(vec![time.beside(&["glibc"], 1.15), peak.beside(&["glibc"], None)])
}

fn shape(options: &Options, name: &str, rounds: usize) -> Result<Vec<Row>> {
    let (program, rounds, seed) = (build_shapes(), rounds.to_string(), options.seed.to_string());
    let command = [program.as_os_str(), name.as_ref(), rounds.as_ref(), seed.as_ref()];
    let [time, _] = time_and_peak(options, name, &command)?;
    Ok(vec![time.beside(&PEERS.map(|peer| peer.0), None)])
}

fn build_shapes() -> TempPath {
    let program = NamedTempFile::new().expect("a temporary file can be made").into_temp_path();
    // Otherwise the compiler may pair a `malloc` with its `free`, and drop both.
    let status = Command::new("gcc")
        .args(["-O2", "-fno-builtin-malloc", "-fno-builtin-free", "-pthread"])
        .args(["-Wall", "-Wextra", "-Werror", concat!(env!("CARGO_MANIFEST_DIR"), "/shapes.c")])
        .arg("-o")
        .arg(&program)
        .status();
    assert!(status.expect("gcc is installed").success(), "shapes.c does not compile");
    program
}

fn time_and_peak(options: &Options, title: &str, command: &[&OsStr]) -> Result<[Row; 2]> {
    let (cleave, mut expected) = (std::path::absolute(&options.preload)?, None);
    let all = interleave(options, &[&[CLEAVE], &PEERS.map(|peer| peer.0)[..]].concat(), |name| {
        let peer = PEERS.iter().find(|peer| peer.0 == name);
        let (figures, output) = run(peer.map_or(cleave.as_ref(), |peer| peer.1.as_ref()), command)?;
        let first = expected.get_or_insert_with(|| output.clone());
        assert!(*first == output, "{title} gives different output on {name}");
        Ok(figures)
    });
    let medians = |at: usize| cells(&all, |runs| median(runs.iter().map(|run| run[at])));
    Ok([Row::new(title, "ms", medians(0)), Row::new(format!("{title}, peak"), "MiB", medians(1))])
}

/// Gives milliseconds, peak MiB and the program's output.
///
/// Linux starts a child's peak at its parent's, so the parent is a fresh copy of this program.
fn run(library: &OsStr, command: &[&OsStr]) -> Outcome<([f64; 2], Vec<u8>)> {
    let output = NamedTempFile::new().map_err(|_| "no temporary file")?;
    let launcher = Command::new(env::current_exe().expect("the benchmark knows its own path"))
        .arg("--child-launch")
        .args([library, output.path().as_os_str()])
        .args(command)
        .output()
        .expect("the benchmark can start itself");
    // The loader only warns of a library that it cannot preload, and runs the program on glibc.
    if !launcher.status.success() || !launcher.stderr.is_empty() {
        let complaint = String::from_utf8_lossy(&launcher.stderr);
        eprint!("{complaint}");
        return Err(match &complaint {
            text if text.contains("cannot be preloaded") => "no library",
            text if text.contains("cannot start") => "not installed",
            _ => "failed",
        });
    }
    let report = String::from_utf8_lossy(&launcher.stdout);
    let figures: Vec<f64> = report.split_whitespace().flat_map(str::parse).collect();
    let output = fs::read(output.path()).map_err(|_| "no output")?;
    Ok((figures.try_into().map_err(|_| "failed")?, output))
}

/// The launcher's side of [`run`].
pub fn launch(arguments: &[OsString]) -> Result<()> {
    let [library, output, program, arguments @ ..] = arguments else {
        anyhow::bail!("expected a library, an output file and a command");
    };
    let mut command = Command::new(program);
    command.args(arguments).stdout(fs::File::create(output)?).env("LD_PRELOAD", library);
    // Otherwise Python serves small objects from pools of its own.
    command.env("PYTHONMALLOC", "malloc").env("PYTHONHASHSEED", "0").env_remove("PYTHONUNBUFFERED");
    let start = Instant::now();
    let status = command.status().with_context(|| format!("cannot start {program:?}"))?;
    let elapsed = start.elapsed();
    ensure!(status.success(), "{program:?} ended with {status}");
    // SAFETY: `rusage` is plain numbers, which the call fills in.
    let usage = unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    println!("{} {}", elapsed.as_secs_f64() * 1000.0, usage.ru_maxrss as f64 / 1024.0);
    Ok(())
}

/// The interpreter itself, since `python3` may be a version manager's shell script.
fn python() -> String {
    let asked = Command::new("python3").args(["-c", "import sys; print(sys.executable)"]).output();
    asked.map_or("python3".into(), |answer| String::from_utf8_lossy(&answer.stdout).trim().into())
}

fn json_file(options: &Options) -> NamedTempFile {
    let mut random = options.random();
    let mut word =
        |most| (0..random.usize(2..=most)).map(|_| random.lowercase()).collect::<String>();
    let mut text = String::new();
    for id in 0..JSON_RECORDS {
        let (lead, name, note) = (if id == 0 { '[' } else { ',' }, word(24), word(300));
        let (tags, city, street) = ([word(2), word(8), word(12)], word(12), word(40));
        let home = format!(r#"{{"city":"{city}","street":"{street}"}}"#);
        let _ = writeln!(
            text,
            r#"{lead}{{"id":{id},"name":"{name}","tags":{tags:?},"home":{home},"note":"{note}"}}"#
        );
    }
    let file = NamedTempFile::new().expect("a temporary file can be made");
    fs::write(file.path(), text + "]").expect("the temporary file can be written");
    file
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_runs_and_its_sum_follows_the_work_done() {
        let program = build_shapes();
        for name in BENCHMARKS.iter().filter_map(|(path, _)| path.strip_prefix("shapes/")) {
            let sum = |rounds: usize| {
                let output = Command::new(&program).args([name, &rounds.to_string(), "1"]).output();
                String::from_utf8(output.unwrap().stdout).unwrap().trim().parse::<u64>().unwrap()
            };
            let rounds = if name == "buffers" { 2 } else { 100_000 };
            assert!(sum(rounds) == sum(rounds) && sum(rounds) < sum(2 * rounds), "{name}");
        }
    }
}
