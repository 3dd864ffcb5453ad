//! The tables of docs/benchmarks.md and of the README, which all come from one run.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use anyhow::{Context, Result};

use crate::options::Options;
use crate::row::{BEST_FIT, CLEAVE, Row};

/// The README has the rows of these benchmarks.
const README_ROWS: [&str; 6] =
    ["linux/frames", "linux/region", "linux/full", "space/linux", "space/fill", "heap/churn-2"];
const README_COLUMNS: [&str; 6] = [CLEAVE, BEST_FIT, "talc", "rlsf", "dlmalloc", "mimalloc"];

/// Whether `name` is that benchmark's, or its group's.
pub fn is_in(path: &str, name: &str) -> bool {
    path.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The hardware, the compiler and the settings of this run.
pub fn conditions(Options { seed, rounds, .. }: &Options) -> String {
    let cpu_info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpu_info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("an unknown CPU", |(_, model)| model);
    let cpus = thread::available_parallelism().map_or(1, usize::from);
    let kind = if cpu_info.contains(" hypervisor") { "virtual CPUs" } else { "CPUs" };
    let rustc = Command::new("rustc").arg("--version").output().map(|answer| answer.stdout);
    let rustc = String::from_utf8(rustc.unwrap_or_default()).unwrap_or_default();
    let version = rustc.split(' ').nth(1).unwrap_or("of unknown version");
    format!("{model}, {cpus} {kind}, Rust {version}; seed {seed}, median of {rounds} rounds")
}

pub fn write(options: &Options, rows: &[(&str, Row)]) -> Result<()> {
    let section = |names: &str| match names {
        "run" => format!("{}.\n", conditions(options)),
        "readme" => readme(rows),
        _ => {
            let rows_of = |name| rows.iter().filter(move |(path, _)| is_in(path, name));
            table(&Vec::from_iter(names.split(' ').flat_map(rows_of).map(|(_, row)| row)))
        }
    };
    for file in ["docs/benchmarks.md", "README.md"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(file);
        let page = fs::read_to_string(&path).with_context(|| format!("cannot read {file}"))?;
        let page =
            fill_in(&page, section).with_context(|| format!("a table in {file} has no end"))?;
        fs::write(path, page).with_context(|| format!("cannot write {file}"))?;
    }
    Ok(())
}

/// Replaces what stands between each `<!-- begin NAMES -->` and `<!-- end -->`.
fn fill_in(mut rest: &str, section: impl Fn(&str) -> String) -> Option<String> {
    let mut page = String::new();
    while let Some((before, after)) = rest.split_once("<!-- begin ") {
        let names = after.split_once(" -->")?.0;
        _ = write!(page, "{before}<!-- begin {names} -->\n{}\n<!-- end -->", section(names));
        rest = after.split_once("<!-- end -->")?.1;
    }
    Some(page + rest)
}

fn heading(row: &Row) -> String {
    format!("{} ({})", row.title, row.unit)
}

fn line(first: &str, columns: &[&str], cell: impl Fn(&str) -> String) -> String {
    format!("| {first} | {} |", Vec::from_iter(columns.iter().map(|name| cell(name))).join(" | "))
}

fn table(rows: &[&Row]) -> String {
    let mut columns = Vec::new();
    for &(name, _) in rows.iter().flat_map(|row| &row.cells) {
        if !columns.contains(&name) {
            columns.push(name);
        }
    }
    let mut text = line("", &columns, str::to_owned) + " ratio (floor) |\n";
    text += &(line("---", &columns, |_| "---:".into()) + " --- |\n");
    for row in rows {
        let verdicts = Vec::from_iter(row.verdicts.iter().map(ToString::to_string)).join("<br>");
        _ = writeln!(text, "{} {verdicts} |", line(&heading(row), &columns, |name| row.text(name)));
    }
    text
}

/// Chosen rows, and those in which Cleave trails most: of the mean times, and of all that count time.
fn readme(rows: &[(&str, Row)]) -> String {
    let mut text = line("", &README_COLUMNS, str::to_owned) + "\n";
    text += &(line("---", &README_COLUMNS, |_| "---:".into()) + "\n");
    let mut add = |title: &str, row: &Row| {
        _ = writeln!(text, "{}", line(title, &README_COLUMNS, |name| row.text(name)));
    };
    for name in README_ROWS {
        for (_, row) in rows.iter().filter(|(path, _)| *path == name) {
            add(&heading(row), row);
        }
    }
    for (title, units) in
        [("the worst mean time", &["ns"][..]), ("the worst row", &["ns", "µs", "instructions"])]
    {
        let timed = rows.iter().map(|(_, row)| row).filter(|row| units.contains(&row.unit));
        let ratios = timed.filter_map(|row| Some((row.ratio(CLEAVE, &README_COLUMNS[2..])?, row)));
        if let Some(((ratio, peer), row)) =
            ratios.max_by(|one, other| one.0.0.total_cmp(&other.0.0))
        {
            add(&format!("**{title},** {ratio:.1}× {peer}: {}", heading(row)), row);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_readme_names_the_worst_rows() {
        let row = |title, unit, ours| {
            ("", Row::new(title, unit, vec![(CLEAVE, Ok(ours)), ("talc", Ok(2.0))]))
        };
        let text = readme(&[
            row("a", "ns", 4.0),
            row("b", "ns", 6.0),
            row("c", "µs", 8.0),
            row("d", "%", 99.0),
        ]);
        assert!(
            text.contains("time,** 3.0× talc: b (ns)") && text.contains("row,** 4.0× talc: c (µs)"),
            "{text}"
        );
    }

    #[test]
    fn only_the_marked_sections_change() {
        let page = |text| format!("a\n<!-- begin x y -->\n{text}\n<!-- end -->\nb\n").repeat(2);
        assert_eq!(fill_in(&page("old"), str::to_uppercase), Some(page("X Y")));
        assert_eq!(fill_in("<!-- begin x -->\n", str::to_uppercase), None);
    }
}
