//! The docs' links, and the tour.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::markdown::{Change, Page, TOUR};
use crate::session::*;

const GENERATED: [&str; 3] = ["build", "node_modules", "target"];
/// In a transcript, any number of lines.
const GAP: &str = "...";

fn find_pages(folder: &Path, pages: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_string_lossy();
        if name.ends_with(".md") {
            pages.push(path);
        } else if path.is_dir() && !name.starts_with('.') && !GENERATED.contains(&&*name) {
            find_pages(&path, pages);
        }
    }
}

/// What is wrong with a link on `page`. None may name a line, since lines move.
fn fault_of_link(page: &Path, text: &str, target: &str) -> Option<String> {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let file = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    if !file.exists() {
        return Some("no such file".into());
    }
    if !anchor.is_empty() {
        let has_heading = target.contains(".md") || target.starts_with('#');
        let is_there = has_heading && Page::read(&file).anchors.contains(&anchor.into());
        return (!is_there).then(|| "no such heading".into());
    }
    // The tour's links to Rust files are all to functions.
    let is_lost = page.ends_with(TOUR)
        && target.ends_with(".rs")
        && !fs::read_to_string(file).unwrap().contains(&format!("fn {text}("));
    is_lost.then(|| format!("no function `{text}`"))
}

#[test]
fn every_link_leads_where_it_says() {
    let (mut pages, mut faults) = (Vec::new(), Vec::new());
    find_pages(Path::new("."), &mut pages);
    assert!(pages.iter().any(|page| page.ends_with(TOUR)));
    for page in &pages {
        for (text, target) in Page::read(page).links {
            // The others lead to the web, or to an item in `cargo doc`.
            if !target.contains(':')
                && let Some(fault) = fault_of_link(page, &text, &target)
            {
                faults.push(format!("{}: {target}: {fault}", page.display()));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn the_readme_lists_every_page() {
    let (links, mut pages) = (Page::read(Path::new("README.md")).links, Vec::new());
    find_pages(Path::new("docs"), &mut pages);
    for page in pages {
        assert!(links.iter().any(|(_, target)| page == Path::new(target)), "{}", page.display());
    }
}

/// A line's words with `#` for each figure, and for each figure whether it is zero.
fn shape(line: &str) -> (String, Vec<bool>) {
    let (mut words, mut zeros) = (String::new(), Vec::new());
    for word in line.split([' ', '=']).filter(|word| !word.is_empty()) {
        if word.starts_with(|first: char| first.is_ascii_digit()) {
            words += "# ";
            zeros.push(word == "0");
        } else {
            words += &format!("{word} ");
        }
    }
    (words, zeros)
}

/// Whether the lines differ only in their figures. What the page shows as happening must happen at least once.
fn is_alike(shown: &str, printed: &str) -> bool {
    let ((shown, shown_zeros), (printed, printed_zeros)) = (shape(shown), shape(printed));
    shown == printed && shown_zeros.iter().zip(printed_zeros).all(|(&shown, is)| shown || !is)
}

fn is_same_but_for_time(shown: &str, printed: &str) -> bool {
    let is_kept = |word: &&str| !word.starts_with("t=");
    shown.split(' ').filter(is_kept).eq(printed.split(' ').filter(is_kept))
}

/// Pairs each line of `shown` with the one of `printed` that it stands for.
fn align<'a>(
    shown: &[&'a str],
    printed: &[&'a str],
    is_match: fn(&str, &str) -> bool,
) -> Option<Vec<(&'a str, &'a str)>> {
    let Some((&first, rest)) = shown.split_first() else {
        return printed.is_empty().then(Vec::new);
    };
    if first == GAP {
        return (0..=printed.len()).find_map(|skipped| align(rest, &printed[skipped..], is_match));
    }
    let (&line, later) = printed.split_first().filter(|(line, _)| is_match(first, line))?;
    let mut pairs = align(rest, later, is_match)?;
    pairs.push((first, line));
    Some(pairs)
}

/// Types a transcript's commands. Text before its first prompt is from the boot.
fn replay(shell: &mut Session, transcript: &str, is_match: fn(&str, &str) -> bool) {
    let mut printed_for = HashMap::new();
    for (index, part) in transcript.split(PROMPT).enumerate().filter(|(_, part)| !part.is_empty()) {
        let shown: Vec<_> = part.lines().collect();
        let output = if index == 0 { shell.report.clone() } else { shell.ok(shown[0]).0 };
        let pairs = align(&shown, &output.lines().collect::<Vec<_>>(), is_match);
        let pairs = pairs.unwrap_or_else(|| panic!("{TOUR} shows:\n{part}\nbut it is:\n{output}"));
        // Figures may vary from run to run, but not between lines that the page shows as equal.
        for (shown, printed) in pairs {
            assert_eq!(printed_for.entry(shown.to_owned()).or_insert(printed.to_owned()), printed);
        }
    }
}

#[test]
fn the_tour_shows_what_the_shell_prints() {
    let blocks = Page::read(Path::new(TOUR)).blocks;
    let options = blocks[0].1.strip_prefix("make run ").expect("the tour starts with a boot");
    let mut shell = Session::boot(&options.replace("MEM=", "--mem ").replace("CPUS=", "--cpus "));
    for (info, transcript) in &blocks {
        match info.as_str() {
            "console" => replay(&mut shell, transcript, |shown, printed| shown == printed),
            "console times-vary" => replay(&mut shell, transcript, is_same_but_for_time),
            "console figures-vary" => replay(&mut shell, transcript, is_alike),
            _ => assert!(!transcript.contains(PROMPT), "not replayed:\n{transcript}"),
        }
    }
    let last_value = |key| {
        let line = shell.log.lines().rfind(|line| line.contains(&format!(" {key}=")));
        value(line.unwrap(), key)
    };
    assert_eq!(last_value("frames"), last_value("free_frames"), "`drain` takes all that is free");
}

#[test]
fn the_tours_changes_fit_the_source() {
    let mut changes = Change::all_in_tour();
    // The lab's tests make those.
    changes.retain(|change| !change.file.starts_with("policies/"));
    assert!(changes.len() >= 3);
    for change in changes {
        change.apply(&fs::read_to_string(&change.file).unwrap());
    }
}
