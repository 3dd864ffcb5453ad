//! Unmodified programs on glibc's malloc, on mimalloc and on Cleave.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, fs, mem};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::Benchmark;
use crate::measure::{Outcome, chosen, interleave, medians_at};
use crate::options::Options;
use crate::report::{Column, Row, Unit};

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
    ("python3", |options| {
        let (python, input) = (python(), json_file(options));
        let command = [&python, "-m", "json.tool", "--sort-keys", "--compact"].map(OsStr::new);
        rows(options, "python3", &[&command[..], &[input.path().as_os_str()]].concat())
    }),
    ("jq", |options| {
        let input = json_file(options);
        rows(options, "jq", &["jq".as_ref(), JQ_FILTER.as_ref(), input.path().as_os_str()])
    }),
    ("sqlite3", |options| rows(options, "sqlite3", &["sqlite3", ":memory:", SQL].map(OsStr::new))),
];

fn rows(options: &Options, name: &str, command: &[&OsStr]) -> Vec<Row> {
    let cleave = std::path::absolute(&options.preload).unwrap_or_default();
    let libraries = [
        (Column::CLEAVE, cleave.as_path()),
        (Column::reference("glibc"), Path::new("")),
        (Column::reference("mimalloc"), Path::new("libmimalloc.so.2")),
    ];
    let mut expected = None;
    let all = interleave(options, &chosen(options, &libraries), |library, _| {
        let (figures, output) = run(library, command)?;
        let first = expected.get_or_insert_with(|| output.clone());
        assert!(*first == output, "{name} gives different output with LD_PRELOAD={library:?}");
        Ok(figures)
    });
    vec![
        Row::new(format!("{name}: time"), Unit::Milliseconds, medians_at(&all, 0))
            .within(1.0, "glibc"),
        Row::new(format!("{name}: peak resident"), Unit::Mebibytes, medians_at(&all, 1))
            .within(1.25, "glibc"),
    ]
}

/// Gives milliseconds, peak MiB and the program's output.
///
/// Linux starts a child's peak at its parent's, so the parent is a fresh copy of this program.
fn run(library: &Path, command: &[&OsStr]) -> Outcome<([f64; 2], Vec<u8>)> {
    let output = NamedTempFile::new().map_err(|_| "no temporary file")?;
    let launcher = Command::new(env::current_exe().expect("the benchmark knows its own path"))
        .arg("--child-launch")
        .args([library, output.path()])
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
