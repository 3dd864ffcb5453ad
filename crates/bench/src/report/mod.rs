//! Results, and the forms that they take: the terminal, the tables in docs/ and the chart.

mod chart;
mod markdown;
mod row;
mod sweep;

use std::path::Path;
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result};

pub use row::{Cell, Column, Point, Row, Unit};

use crate::options::Options;
use row::Status;

/// The rows of one group.
pub struct Table {
    pub group: &'static str,
    pub rows: Vec<Row>,
}

/// The hardware, the compiler and the settings of this run.
pub fn conditions(options: &Options) -> String {
    let cpu_info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpu_info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("an unknown CPU", |(_, model)| model);
    let cpus = thread::available_parallelism().map_or(1, usize::from);
    let virtual_ = if cpu_info.contains(" hypervisor") { "virtual " } else { "" };
    let rustc = Command::new("rustc").arg("--version").output().map(|answer| answer.stdout);
    let rustc = String::from_utf8(rustc.unwrap_or_default()).unwrap_or_default();
    let version = rustc.split(' ').nth(1).unwrap_or("of unknown version");
    let Options { seed, rounds, .. } = options;
    format!(
        "{model}, {cpus} {virtual_}CPUs, Rust {version}; seed {seed}, median of {rounds} rounds"
    )
}

/// How many targets were met, and which were not.
pub fn summary(tables: &[Table]) -> String {
    let (mut met, mut others) = (0, Vec::new());
    for table in tables {
        for row in &table.rows {
            for verdict in &row.verdicts {
                match verdict.status {
                    Status::Met => met += 1,
                    Status::NoTarget => {}
                    _ => others.push(format!("\n  {}, {}: {verdict}", table.group, row.title)),
                }
            }
        }
    }
    format!("{met} of {} targets met{}", met + others.len(), others.concat())
}

pub fn write_docs(options: &Options, tables: &[Table]) -> Result<()> {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs");
    let path = docs.join("benchmarks.md");
    let mut page = fs::read_to_string(&path).context("cannot read docs/benchmarks.md")?;
    let arguments = env::args().skip(1).collect::<Vec<_>>().join(" ");
    let command = format!("cargo run --release -p cleave-bench -- {arguments}");
    let run = format!("```sh\n{command}\n```\n\n{}.\n", conditions(options));
    page = markdown::replace_section(&page, "run", &run)?;
    for table in tables {
        let is_sweep = table.rows.iter().any(|row| row.point.is_some());
        if is_sweep {
            fs::write(docs.join("sweep.svg"), sweep::draw(&table.rows))
                .context("cannot write docs/sweep.svg")?;
        }
        let text = if is_sweep { sweep::summarise(&table.rows) } else { markdown::render(table) };
        page = markdown::replace_section(&page, table.group, &text)?;
    }
    fs::write(&path, page).context("cannot write docs/benchmarks.md")?;
    fs::write(docs.join("benchmarks.svg"), chart::draw(tables))
        .context("cannot write docs/benchmarks.svg")
}
