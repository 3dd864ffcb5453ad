//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser};

use crate::{GROUPS, frames, heap, programs};

const LEAST_PUBLISHED_ROUNDS: usize = 7;

/// Measures Cleave's allocators beside their peers.
#[derive(Clone, Parser)]
pub struct Options {
    /// Groups or single benchmarks to run [default: all]
    #[arg(value_name = "BENCHMARK", value_parser = PossibleValuesParser::new(benchmark_names()))]
    filters: Vec<String>,

    /// Run only these contenders
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(contender_names()))]
    only: Vec<String>,

    /// Seed of the random operations
    #[arg(long, default_value_t = 1)]
    pub seed: u64,

    /// Rounds to take the median of
    #[arg(long, default_value_t = LEAST_PUBLISHED_ROUNDS, value_parser = between(1, 1000))]
    pub rounds: usize,

    /// Operations in a round
    #[arg(long, default_value_t = 1_000_000, value_parser = between(10_000, 100_000_000))]
    pub ops: usize,

    /// Block size in pair and cross
    #[arg(long, default_value_t = 64, value_parser = between(16, 64 << 10))]
    pub block_bytes: usize,

    /// Live blocks in churn
    #[arg(long, default_value_t = 10_000, value_parser = between(1, 200_000))]
    pub live: usize,

    /// Slots in wide
    #[arg(long, default_value_t = 4096, value_parser = between(1, 16_384))]
    pub slots: usize,

    /// Heap size in fill
    #[arg(long, default_value_t = 64, value_parser = between(4, 1024))]
    pub fill_mib: usize,

    /// Recordings of Linux's heap to replay as well: every NAME.heap.xz in this folder
    #[arg(long, value_name = "FOLDER")]
    pub linux_traces: Option<PathBuf>,

    /// Cleave's malloc, for the real programs
    #[arg(long, value_name = "FILE", default_value = "build/libcleave_malloc.so")]
    pub preload: PathBuf,

    /// Rewrite the tables and the chart in docs/
    #[arg(long, conflicts_with_all = ["filters", "only"])]
    pub write_docs: bool,

    #[arg(long, hide = true)]
    pub child_count: Option<usize>,

    #[arg(long, hide = true, num_args = 1.., allow_hyphen_values = true)]
    pub child_launch: Vec<OsString>,
}

impl Options {
    pub fn check(&self) -> Result<()> {
        ensure!(!cfg!(debug_assertions), "this build is not optimised: run it with --release");
        ensure!(
            !self.write_docs || self.rounds >= LEAST_PUBLISHED_ROUNDS,
            "--write-docs needs at least {LEAST_PUBLISHED_ROUNDS} rounds"
        );
        Ok(())
    }

    pub fn selects(&self, group: &str, name: &str) -> bool {
        let path = format!("{group}/{name}");
        self.filters.is_empty() || self.filters.iter().any(|asked| asked == group || *asked == path)
    }

    pub fn includes(&self, contender: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|name| name.eq_ignore_ascii_case(contender))
    }

    /// The same numbers for every caller, so that contenders get the same operations.
    pub fn random(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }

    /// For figures without noise, where a round would otherwise only repeat the last.
    pub fn random_for(&self, round: usize) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.random().u64(..).wrapping_add(round as u64))
    }
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn benchmark_names() -> impl Iterator<Item = &'static str> {
    GROUPS.into_iter().flat_map(|(group, benchmarks)| {
        let paths = benchmarks.iter().map(move |(name, _)| &*format!("{group}/{name}").leak());
        std::iter::once(group).chain(paths)
    })
}

fn contender_names() -> std::collections::BTreeSet<&'static str> {
    let heaps = heap::CONTENDERS.iter().map(|(column, _)| column.name);
    let mallocs = programs::PEERS.iter().map(|(column, _)| column.name);
    heaps.chain(frames::CONTENDERS.iter().map(|(column, _)| column.name)).chain(mallocs).collect()
}
