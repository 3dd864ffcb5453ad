//! How much of a heap its user gets.

use super::contenders::Contender;
use super::{CONTENDERS, fill, replay};
use crate::Benchmark;
use crate::measure::chosen;
use crate::options::Options;
use crate::region::{KIB, MIB};
use crate::report::Column;

const HEAP_SIZES: [usize; 7] = [16 * KIB, 32 * KIB, 100 * KIB, 256 * KIB, MIB, 4 * MIB, 16 * MIB];

pub const BENCHMARKS: &[Benchmark] = &[
    ("fill", |options| {
        HEAP_SIZES.map(|bytes| fill::mean_row(options, &contenders(options), bytes)).into()
    }),
    ("replay", |options| replay::space_rows(options, &contenders(options))),
    ("linux", |options| replay::linux_space_rows(options, &contenders(options))),
];

/// The other buddy allocators round up to powers of two, which puts them out of this race.
fn contenders(options: &Options) -> Vec<(Column, Contender)> {
    use Contender::{Cleave, CleaveBestFit, CleavePortable, Dlmalloc, LinkedList, Rlsf, Talc};
    let mut contenders = chosen(options, CONTENDERS);
    contenders.retain(|(_, heap)| {
        matches!(
            heap,
            Cleave | CleavePortable | CleaveBestFit | Talc | Rlsf | Dlmalloc | LinkedList
        )
    });
    contenders
}
