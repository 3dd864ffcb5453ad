fn main() {
    println!("cargo::rustc-link-arg-bins=-T{}/linker.ld", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rerun-if-changed=linker.ld");
}
