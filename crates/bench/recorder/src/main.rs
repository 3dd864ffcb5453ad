//! Runs real libraries on generated input, and prints every call that they make to the allocator.
//!
//! It is a program of its own so that the benchmarks keep their plain global allocator.
//!
//! A line `# NAME` starts a recording. Each line after it is a call: the old address, the new
//! address, the new size and the alignment. An allocation has no old address and a free has no new
//! one, which is written as 0.

mod inputs;
mod libraries;
mod log;

use std::env;
use std::io::{self, BufWriter, Write};

use fastrand::Rng;

fn main() -> io::Result<()> {
    let Some(seed) = env::args().nth(1).and_then(|seed| seed.parse().ok()) else {
        return Err(io::Error::other("usage: cleave-recorder SEED"));
    };
    let mut out = BufWriter::new(io::stdout().lock());
    for (name, generate, work) in libraries::CASES {
        let input = generate(&mut Rng::with_seed(seed));
        writeln!(out, "# {name}")?;
        for [old, new, bytes, align] in log::record(|| work(&input)) {
            writeln!(out, "{old} {new} {bytes} {align}")?;
        }
    }
    out.flush()
}
