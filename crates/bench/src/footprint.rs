//! What a one-region heap adds to a tiny program: the probes in `probe/`, less the null one.

use std::fs;
use std::path::Path;
use std::process::Command;

use elf::ElfBytes;
use elf::endian::AnyEndian;

use crate::measure::{Outcome, cells, chosen};
use crate::options::Options;
use crate::report::{Column, Row, Unit};
use crate::{Benchmark, cargo};

/// A file in `probe/`, and the dependencies in its manifest.
type Probe = (&'static str, &'static str);

const CLEAVE: &str = r#"cleave-mm = { path = "../../../crates/mm" }"#;
const TALC: &str = r#"talc = "5"
spin = { version = "0.12", default-features = false, features = ["spin_mutex", "lock_api"] }"#;

pub const BENCHMARKS: &[Benchmark] = &[
    ("region", |options| {
        let all = added(options, ("cleave", CLEAVE), ("talc", TALC));
        let row =
            |title, unit, figure: fn(&Size) -> f64| Row::new(title, unit, cells(&all, figure));
        vec![
            row("code and constants", Unit::Kibibytes, Size::code_kib).at_most(14.0),
            row("statics", Unit::Bytes, |size| size.statics).at_most(2048.0),
            row("lock file", Unit::Packages, |size| size.packages).at_most(4.0),
        ]
    }),
    ("seed", |options| {
        let all = added(options, ("cleave_seeded", CLEAVE), ("talc_seeded", TALC));
        let cells = cells(&all, Size::code_kib);
        vec![Row::new("code and constants, with `seed`", Unit::Kibibytes, cells).beside_peers()]
    }),
];

#[derive(Clone, Copy)]
struct Size {
    code: f64,
    statics: f64,
    packages: f64,
}

impl Size {
    fn code_kib(&self) -> f64 {
        self.code / 1024.0
    }

    fn over(self, base: Self) -> Self {
        Self {
            code: self.code - base.code,
            statics: self.statics - base.statics,
            packages: self.packages - base.packages,
        }
    }
}

fn added(options: &Options, cleave: Probe, talc: Probe) -> Vec<(Column, Outcome<Size>)> {
    let null = measure(("null", ""));
    let probes = chosen(options, &[(Column::CLEAVE, cleave), (Column::peer("talc"), talc)]);
    let over_null = |probe| Ok(measure(probe)?.over(null?));
    probes.into_iter().map(|(column, probe)| (column, over_null(probe))).collect()
}

/// Leaves the program in `target/footprint/release`.
fn measure(probe @ (name, dependencies): Probe) -> Outcome<Size> {
    let target = cargo::workspace().join("target/footprint");
    let (package, program) = (target.join(name), target.join("release").join(name));
    write_package(&package, probe).map_err(|_| "cannot write to target/")?;
    cargo::run(&package, &["build", "--release", "--target-dir", ".."])?;

    // A heap that does not work might be small for that reason.
    let status = Command::new(&program).status().map_err(|_| "no program")?;
    if !dependencies.is_empty() && !status.success() {
        return Err("does not allocate");
    }
    let image = fs::read(program).map_err(|_| "no program")?;
    let lock = fs::read_to_string(package.join("Cargo.lock")).map_err(|_| "no lock file")?;
    Ok(Size {
        code: section_bytes(&image, &[".text", ".rodata", ".data.rel.ro"]).ok_or("not ELF")?,
        statics: section_bytes(&image, &[".data", ".bss"]).ok_or("not ELF")?,
        packages: lock.matches("[[package]]").count() as f64,
    })
}

/// Each probe is a workspace of its own, so that its lock file holds only what it brings in.
fn write_package(package: &Path, (name, dependencies): Probe) -> std::io::Result<()> {
    let manifest = format!(
        r#"[package]
name = "probe"
edition = "2024"

[workspace]

[[bin]]
name = "{name}"
path = "../../../crates/bench/probe/{name}.rs"

[dependencies]
{dependencies}

[profile.release]
opt-level = "s"
lto = true
codegen-units = 1
panic = "abort"
"#
    );
    fs::create_dir_all(package)?;
    fs::write(package.join("Cargo.toml"), manifest)?;
    // Cargo keeps our versions, and drops the packages that the probe does not need.
    fs::copy(cargo::workspace().join("Cargo.lock"), package.join("Cargo.lock")).map(drop)
}

fn section_bytes(image: &[u8], names: &[&str]) -> Option<f64> {
    let file = ElfBytes::<AnyEndian>::minimal_parse(image).ok()?;
    let mut bytes = 0;
    for name in names {
        bytes += file.section_header_by_name(name).ok()?.map_or(0, |section| section.sh_size);
    }
    Some(bytes as f64)
}
