//! Gives each kernel its linker script, and the test kernels a C program.

use std::env;
use std::process::Command;

const C_PROGRAM: &str = "crates/malloc/tests/c/stress.c";
const C_HEADERS: &str = "crates/malloc/include";

fn main() {
    for input in ["linker.ld", C_PROGRAM, C_HEADERS] {
        println!("cargo::rerun-if-changed={input}");
    }
    if env::var("CARGO_CFG_TARGET_OS").as_deref() != Ok("none") {
        return;
    }
    println!("cargo::rustc-link-arg=-T{}/linker.ld", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rustc-link-arg=-zmax-page-size=4096");

    let object = env::var("OUT_DIR").expect("cargo sets it") + "/stress.o";
    let compiled = Command::new("gcc")
        .args(["-O2", "-g", "-ffreestanding", "-mgeneral-regs-only", "-mno-red-zone", "-fno-pic"])
        .args(["-mcmodel=kernel", "-fno-stack-protector", "-fno-omit-frame-pointer"])
        .args(["-I", C_HEADERS, "-c", C_PROGRAM, "-o", &object])
        .status();
    assert!(compiled.is_ok_and(|status| status.success()), "gcc could not compile {C_PROGRAM}");
    // The linker drops it from those that do not call it.
    println!("cargo::rustc-link-arg-tests={object}");
}
