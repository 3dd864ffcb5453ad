fn main() {
    // Our constructor must run before any other library's: see `fork.rs`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,initfirst");
    // Blocks and thread destructors outlive any `dlclose`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
