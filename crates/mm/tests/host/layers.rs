//! The heap's files use only those before them in the reading order that `heap/mod.rs` gives.

use std::fs;
use std::path::Path;

fn reading_order(heap: &Path) -> Vec<String> {
    let text = fs::read_to_string(heap.join("mod.rs")).unwrap();
    let table = text.split("```").nth(1).unwrap();
    let names = table
        .split_whitespace()
        .filter_map(|word| word.strip_suffix(".rs").or(word.strip_suffix('/')));
    names.map(String::from).collect()
}

/// The names that follow `prefix` in code.
fn names_after(source: &str, prefix: &str) -> Vec<String> {
    let mut names = Vec::new();
    for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
        for rest in line.split(prefix).skip(1) {
            names.extend(
                rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().map(String::from),
            );
        }
    }
    names
}

#[test]
fn no_file_of_the_heap_uses_a_later_one() {
    let heap = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/heap");
    let (order, mut uses) = (reading_order(&heap), 0);
    let rank = |name: &str| order.iter().position(|listed| listed == name);
    for entry in fs::read_dir(&heap).unwrap().map(|entry| entry.unwrap().path()) {
        let name = entry.file_stem().unwrap().to_str().unwrap();
        if name == "mod" {
            continue;
        }
        let own = rank(name).unwrap_or_else(|| panic!("`{name}` is not in the reading order"));
        let files = match fs::read_dir(&entry) {
            Ok(folder) => folder.map(|file| file.unwrap().path()).collect(),
            Err(_) => vec![entry.clone()],
        };
        for file in files {
            let source = fs::read_to_string(&file).unwrap();
            let mut used = names_after(&source, "crate::heap::");
            // Further down, `super` is the folder.
            if file == entry || file.ends_with("mod.rs") {
                used.extend(names_after(&source, "super::"));
            }
            for other in used.iter().filter_map(|name| rank(name)) {
                assert!(other <= own, "{} uses `{}`", file.display(), order[other]);
                uses += 1;
            }
        }
    }
    assert!(uses > 100, "only {uses} uses were found");
}
