//! Cleave's allocators beside their peers. docs/benchmarks.md describes the method.

// Each module uses only those above it, and a test keeps it so. First, what all benchmarks share.
mod options;
mod row;

mod measure;
mod scripts;

mod threads;

// The contenders.
mod frame_allocators;
mod peers;

mod heaps;

// The benchmarks.
mod cross;
mod footprint;
mod frames;
mod instructions;
mod programs;
mod space;

mod speed;

mod linux;

mod docs;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{CommandFactory, FromArgMatches};

use measure::Benchmark;
use options::Options;

/// The replays come last of the timed heaps, since their large blocks move glibc's thresholds for good.
const BENCHMARKS: [&[Benchmark]; 6] = [
    speed::BENCHMARKS,
    linux::BENCHMARKS,
    space::BENCHMARKS,
    frames::BENCHMARKS,
    programs::BENCHMARKS,
    footprint::BENCHMARKS,
];

fn main() -> Result<()> {
    cleave_replay::end_on_closed_pipe();
    let options = parse_options()?;
    if let [contender, trace] = &options.child_count[..] {
        return instructions::count_in_child(&options, contender, trace);
    }
    if !options.child_launch.is_empty() {
        return programs::launch(&options.child_launch);
    }
    println!("{}", docs::conditions(&options));
    ensure!(!cfg!(debug_assertions), "this build is not optimised: run it with --release");
    ensure!(!options.write_docs || options.rounds >= 7, "--write-docs needs at least 7 rounds");

    let mut rows = Vec::new();
    for (path, run) in BENCHMARKS.concat() {
        if options.filters.is_empty() || options.filters.iter().any(|name| docs::is_in(path, name))
        {
            for row in run(&options)? {
                println!("\n[{path}] {row}");
                rows.push((path, row));
            }
        }
    }
    let (mut floors, mut others) = (0, String::new());
    for (path, row) in &rows {
        for verdict in row.verdicts.iter().filter(|verdict| !verdict.floor.is_empty()) {
            floors += 1;
            if verdict.is_met != Some(true) {
                others += &format!("\n  [{path}] {}: {verdict}", row.title);
            }
        }
    }
    println!("\n{} of {floors} floors hold{others}", floors - others.matches('\n').count());
    if options.write_docs { docs::write(&options, &rows) } else { Ok(()) }
}

/// Only here are all benchmarks and contenders known by name.
fn parse_options() -> Result<Options> {
    let paths = BENCHMARKS.concat().into_iter().map(|(path, _)| path);
    let filters = paths.flat_map(|path| [path.split('/').next().unwrap_or(path), path]);
    let contenders = [heaps::NAMES, frame_allocators::NAMES, &programs::PEERS.map(|peer| peer.0)];
    let one_of = |mut names: Vec<&'static str>| {
        names.sort_unstable();
        names.dedup();
        PossibleValuesParser::new(names)
    };
    let command = Options::command()
        .mut_arg("filters", |filter| filter.value_parser(one_of(filters.collect())))
        .mut_arg("only", |only| only.value_parser(one_of(contenders.concat())));
    Ok(Options::from_arg_matches(&command.get_matches())?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_module_uses_a_later_one() {
        let lines = include_str!("main.rs").lines();
        let names =
            Vec::from_iter(lines.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')));
        for (index, name) in names.iter().enumerate() {
            let source = std::fs::read_to_string(format!("src/{name}.rs")).unwrap();
            for path in source.split("crate::").skip(1) {
                let end = path.find(if path.starts_with('{') { &['}'][..] } else { &[':', ';'] });
                for used in path[..end.unwrap()].trim_start_matches('{').split(", ") {
                    assert!(names[..index].contains(&used), "{name} uses {used}");
                }
            }
        }
    }
}
