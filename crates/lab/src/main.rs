//! `make lab`: checks each policy in `policies/` against a model, and scores it on real traces.
//!
//! Each file uses only those before it.
//!
//! ```text
//!   child.rs replay.rs     a process for each run, and playing a trace in it
//!   model.rs watched.rs    what is free, and a policy around a policy that compares the lists with that
//!   traces.rs              the calls: Linux's, the libraries', the user's, and random ones
//!   picture.rs check.rs    runs beside the model, and the memory as they leave it
//!   score.rs               the least heap, and the time for a call
//!   entrant.rs             each policy and peer, and what has come of it
//!   meter.rs jobs.rs       the order of it all
//!   report.rs web/         the tables and the page
//! ```

mod check;
mod child;
mod entrant;
mod jobs;
mod meter;
mod model;
mod picture;
mod replay;
mod report;
mod score;
mod traces;
mod watched;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

/// Checks and scores the policies in policies/. Run it as `make lab`.
#[derive(Parser)]
struct Options {
    /// Where the page goes
    #[arg(long, value_name = "OUT")]
    html: PathBuf,
    /// A serial log, whose heap trace is scored too
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Only the traces of these names
    #[arg(long, value_name = "NAME ...", default_value = "")]
    only: String,
}

fn main() -> ExitCode {
    cleave_replay::end_on_closed_pipe();
    let Err(error) = run(&Options::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn run(Options { html, log, only }: &Options) -> Result<()> {
    let only = Vec::from_iter(only.split([' ', ',']).filter(|name| !name.is_empty()));
    let traces = traces::gather(log.as_deref(), &only)?;
    let entrants = jobs::run(&traces)?;
    let tables = report::tables(&entrants, &traces);
    for table in &tables {
        println!("\n{}", table.text().trim_end());
    }
    let write = || {
        html.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(html, report::page(&entrants, &traces, &tables))
    };
    write().with_context(|| format!("cannot write {}", html.display()))?;
    println!("\n{} shows the policies' memory side by side.", html.display());
    let policies = Vec::from_iter(entrants.iter().filter(|entrant| entrant.is_policy));
    let failed = Vec::from_iter(policies.iter().filter(|it| it.fault.is_some()).map(|it| it.name));
    if !failed.is_empty() {
        println!("Not scored, for the faults above: {}.", failed.join(", "));
    }
    println!("ok policies={} failed={}", policies.len(), failed.len());
    Ok(())
}
