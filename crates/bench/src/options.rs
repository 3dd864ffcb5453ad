//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;
use clap::builder::RangedU64ValueParser;

/// Measures Cleave's allocators beside their peers.
#[derive(Parser)]
pub struct Options {
    /// Groups or single benchmarks to run [default: all]
    #[arg(value_name = "BENCHMARK")]
    pub filters: Vec<String>,

    /// Run only these contenders
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', ignore_case = true)]
    only: Vec<String>,

    /// Seed of the random calls
    #[arg(long, default_value_t = 1)]
    pub seed: u64,

    /// Rounds to take the median of
    #[arg(long, default_value_t = 7, value_parser = between(1, 1000))]
    pub rounds: usize,

    /// Calls in a round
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

    /// Recordings of Linux, in place of the project's own: each NAME.heap.xz and NAME.pages.xz there
    #[arg(long, value_name = "FOLDER", hide_default_value = true)]
    #[arg(default_value = cleave_replay::recordings::LINUX_FOLDER)]
    pub linux_traces: PathBuf,

    /// Cleave's malloc, for the real programs
    #[arg(long, value_name = "FILE", default_value = "build/libcleave_malloc.so")]
    pub preload: PathBuf,

    /// Rewrite the tables of docs/benchmarks.md and the README
    #[arg(long, conflicts_with_all = ["filters", "only", "ops", "linux_traces"])]
    #[arg(conflicts_with_all = ["block_bytes", "live", "slots", "fill_mib"])]
    pub write_docs: bool,

    #[arg(long, hide = true, num_args = 2)]
    pub child_count: Vec<String>,

    #[arg(long, hide = true, num_args = 1.., allow_hyphen_values = true)]
    pub child_launch: Vec<OsString>,
}

impl Options {
    /// The contenders that the command line leaves in.
    pub fn among(&self, names: &[&'static str]) -> impl Iterator<Item = &'static str> {
        let is_named = |name: &str| self.only.iter().any(|only| only.eq_ignore_ascii_case(name));
        names.iter().copied().filter(move |name| self.only.is_empty() || is_named(name))
    }

    /// The same numbers for every caller, so that contenders get the same operations.
    pub fn random(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}
