//! No part of the library uses one that comes later: in `lib.rs`'s groups of modules, or in the reading order
//! that a folder's `mod.rs` gives for its files.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    let Ok(folder) = fs::read_dir(path) else { return vec![path.to_owned()] };
    let files = folder.flat_map(|entry| files_in(&entry.unwrap().path()));
    files.filter(|file| file.extension().is_some_and(|extension| extension == "rs")).collect()
}

fn stem(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The names that follow `prefix` in a file's code, alone or in braces.
fn names_after(file: &Path, prefix: &str) -> Vec<String> {
    let source = fs::read_to_string(file).unwrap();
    let code = String::from_iter(source.lines().filter(|line| !line.trim().starts_with("//")));
    let mut names = Vec::new();
    for rest in code.split(prefix).skip(1) {
        let list = rest.strip_prefix('{').map_or(rest, |list| list.split('}').next().unwrap());
        let count = if rest.starts_with('{') { usize::MAX } else { 1 };
        names.extend(words(list).take(count).map(String::from));
    }
    names
}

#[test]
fn no_module_uses_one_of_its_own_group_or_a_later_one() {
    let root = fs::read_to_string(source_folder().join("lib.rs")).unwrap();
    // For each module and each name that it exports: the module, and its group.
    let mut homes = HashMap::new();
    for (group, text) in root.split("\n\n").enumerate() {
        for line in text.lines().filter(|line| line.ends_with(';')) {
            if let Some(module) = words(line).skip_while(|&word| word != "mod").nth(1) {
                homes.insert(module, (module, group));
            }
        }
    }
    for export in root.split("pub use ").skip(1) {
        let names = Vec::from_iter(words(export.split(';').next().unwrap()));
        let home = homes[names[0]];
        homes.extend(names.into_iter().map(|name| (name, home)));
    }
    let mut uses = 0;
    for file in files_in(&source_folder()).iter().filter(|file| stem(file) != "lib") {
        let top = file.strip_prefix(source_folder()).unwrap().iter().next().unwrap();
        let (own, own_group) = homes[stem(Path::new(top))];
        for name in names_after(file, "crate::") {
            let Some(&(module, group)) = homes.get(name.as_str()) else { continue };
            assert!(module == own || group < own_group, "{} uses `{name}`", file.display());
            uses += 1;
        }
    }
    assert!(uses > 300, "only {uses} uses were found");
}

#[test]
fn no_file_of_the_heap_the_pages_or_the_caches_uses_a_later_one() {
    for (name, least_uses) in [("heap", 100), ("pages", 80), ("cache", 1)] {
        let folder = source_folder().join(name);
        let text = fs::read_to_string(folder.join("mod.rs")).unwrap();
        let table = text.split("```").nth(1).unwrap().split_whitespace();
        let order = Vec::from_iter(
            table.filter_map(|word| word.strip_suffix(".rs").or(word.strip_suffix('/'))),
        );
        let place = |name: &str| order.iter().position(|&listed| listed == name);
        // A name that `mod.rs` imports stands for its file.
        let mut homes = HashMap::new();
        for import in text.split("use ").skip(1).map(|rest| rest.split(';').next().unwrap()) {
            let home = words(import).next().and_then(place).filter(|_| !import.contains("//"));
            homes.extend(words(import).filter_map(|name| Some((name, home?))));
        }
        let rank = |name: &str| place(name).or(homes.get(name).copied());
        let mut uses = 0;
        for entry in fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()) {
            if stem(&entry) == "mod" {
                continue;
            }
            let own = rank(stem(&entry)).unwrap_or_else(|| panic!("{entry:?} is not in the order"));
            for file in files_in(&entry) {
                let mut used = names_after(&file, &format!("crate::{name}::"));
                // Further down, `super` is the folder.
                if file == entry || file.ends_with("mod.rs") {
                    used.extend(names_after(&file, "super::"));
                }
                for other in used.iter().filter_map(|name| rank(name)) {
                    assert!(other <= own, "{} uses `{}`", file.display(), order[other]);
                    uses += 1;
                }
            }
        }
        assert!(uses >= least_uses, "only {uses} uses were found in {name}");
    }
}
