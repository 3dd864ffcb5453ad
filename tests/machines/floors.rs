//! The kernel's folders use only those below them. It reads the source, and boots nothing.

use std::fs;
use std::path::Path;

/// Lowest first. `print` and `println` are the console's.
const FLOORS: [&[&str]; 8] = [
    &["machine", "units"],
    &["console", "print", "println"],
    &["firmware"],
    &["memory"],
    &["smp"],
    &["process"],
    &["shell", "workloads", "testing"],
    &["interrupts", "panic", "stub", "lib", "main"],
];

fn floor_of(name: &str) -> usize {
    let floor = FLOORS.iter().position(|floor| floor.contains(&name));
    floor.unwrap_or_else(|| panic!("`{name}` is on no floor"))
}

/// The first name of each path that starts at the crate's root. Macros for other crates are left out.
fn roots_of_paths(source: &str) -> Vec<&str> {
    let mut roots = Vec::new();
    for (at, _) in source.match_indices("crate::").filter(|&(at, _)| !source[..at].ends_with('$')) {
        let path = &source[at + "crate::".len()..];
        let list = path.strip_prefix('{').map(|list| list.split_once('}').unwrap().0);
        for path in list.map_or(vec![path], |list| list.split(',').collect()) {
            roots.extend(path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next());
        }
    }
    roots
}

/// Returns how many paths it has checked.
fn check(path: &Path, floor: usize) -> usize {
    if let Ok(folder) = fs::read_dir(path) {
        return folder.map(|entry| check(&entry.unwrap().path(), floor)).sum();
    }
    let source = fs::read_to_string(path).unwrap();
    assert!(!source.contains("super::super"), "{} leaves its folder by `super`", path.display());
    let roots = roots_of_paths(&source);
    for root in &roots {
        let is_below = FLOORS[..=floor].iter().any(|names| names.contains(root));
        assert!(is_below, "{} uses `{root}`, which is on no floor below it", path.display());
    }
    roots.len()
}

#[test]
fn no_floor_uses_one_above_it() {
    let mut paths = 0;
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        paths += check(&path, floor_of(path.file_stem().unwrap().to_str().unwrap()));
    }
    assert!(paths > 100, "only {paths} paths were found");
}
