//! Gives the kernel its linker script.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=linker.ld");
    if env::var("CARGO_CFG_TARGET_OS").as_deref() == Ok("none") {
        println!("cargo::rustc-link-arg=-T{}/linker.ld", env!("CARGO_MANIFEST_DIR"));
        println!("cargo::rustc-link-arg=-zmax-page-size=4096");
    }
}
