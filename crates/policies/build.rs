//! Passes on make's `POLICY`, and says where the list of policies is. Tests bring lists of their own.

use std::env;

fn main() {
    let policy = setting("CLEAVE_POLICY", "buddy");
    println!("cargo::rustc-check-cfg=cfg(policy, values(any()))");
    println!("cargo::rustc-cfg=policy={policy:?}");
    println!("cargo::rustc-env=POLICY={policy}");

    let root = env!("CARGO_MANIFEST_DIR").trim_end_matches("crates/policies");
    let folder = setting("CLEAVE_POLICIES", &format!("{root}policies"));
    println!("cargo::rustc-env=POLICY_LIST={folder}/list.rs");
}

fn setting(name: &str, default: &str) -> String {
    println!("cargo::rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.is_empty()).unwrap_or(default.into())
}
