//! The tour's exercise, `make lab` and `POLICY`, each with a copy of `policies/`.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::browser::visit;
use crate::markdown::{Change, Page, TOUR};
use crate::session::{scratch, text};

const OURS: [&str; 4] = ["buddy", "textbook", "best-fit", "first-fit"];
const FIND: &str = "        for free in lists.blocks(LIST) {\n";
const FREE: &str = "        lists.push(LIST, block);\n";
const IMPL: &str = "unsafe impl Policy for FirstFit {\n";

/// A name, a place in `first_fit.rs`, what is put before that or after `IMPL`, and what the lab must say.
const MISTAKES: [[&str; 4]; 14] = [
    ["overlaps", "return Some(fit);", "let fit = Fit { block: fit.block.start..fit.block.end + 32, ..fit };", "which overlaps memory that is in use"],
    ["misaligns", FIND, "let align = align.min(4096);", "which is misaligned"],
    ["overflows", FREE, "core::hint::black_box(block.start * 1_000_000);", "multiply with overflow"],
    ["short_sighted", FIND, "if lists.blocks(0).any(|it| it.len() >> 28 != 0) { return None; }", "up to 1 GiB"],
    ["doubles", FREE, "lists.push(1, block.clone());", "on the lists twice"],
    ["keeps", FREE, "block.start -= 16;", "is in use"],
    ["lazy", FIND, "if bytes > 0 { return None; }", "so the heap grows in vain"],
    ["hides", IMPL, "fn first_list_for(_: usize) -> usize { 1 }", "`first_list_for` gave 1"],
    ["boasts", IMPL, "const IS_BUDDY: bool = true;", "a buddy block is a power of two"],
    ["panics", FIND, "assert!(bytes < 999, \"<b>big\");", "/panics.rs:"],
    ["crashes", FREE, "unsafe { (8 as *mut u8).write_volatile(0) };", "`free` crashed: segmentation"],
    ["recurses", FREE, "if block.start > 0 { self.free(lists, block.clone()); }", "`free` crashed: it overflowed"],
    ["hangs", FIND, "while core::hint::black_box(bytes) > 999 {}", "`find` hangs"],
    // Only a long trace comes to this, where the lists are walked only now and then.
    [
        "late",
        FREE,
        "use core::sync::atomic::{AtomicU32, Ordering}; static CALLS: AtomicU32 = AtomicU32::new(0);
         if CALLS.fetch_add(1, Ordering::Relaxed) == 50_000 { return; }",
        "event 103,037 of `shell` (free 704 B):\n  `free` of",
    ],
];

/// A copy of `policies/`, in which the tour's exercise has been done.
struct Folder {
    path: String,
    /// `mine.rs` with the mistake that the tour plants.
    planted: String,
}

impl Folder {
    fn new(name: &str) -> Self {
        let mut folder = Self { path: scratch(name), planted: String::new() };
        fs::create_dir_all(format!("{}/policies", folder.path)).unwrap();
        for file in fs::read_dir("policies").unwrap() {
            let file = file.unwrap().path();
            fs::copy(&file, Path::new(&folder.path).join(&file)).unwrap();
        }
        // Whoever runs the tests may have added policies.
        let is_ours = |line: &&str| {
            !line.contains("=>") || OURS.iter().any(|name| line.contains(&format!("{name:?}")))
        };
        let list = String::from_iter(
            folder.read("policies/list.rs").split_inclusive('\n').filter(is_ours),
        );
        folder.write("policies/list.rs", &list);
        let copy = tour_block("sed ");
        assert!(
            Command::new("sh")
                .args(["-c", &copy])
                .current_dir(&folder.path)
                .status()
                .unwrap()
                .success()
        );
        let mut changes = Change::all_in_tour();
        changes.retain(|change| change.file.starts_with("policies/"));
        let mistake = changes.pop().unwrap();
        for change in changes {
            folder.write(&change.file, &change.apply(&folder.read(&change.file)));
        }
        folder.planted = mistake.apply(&folder.read(&mistake.file));
        folder
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(format!("{}/{file}", self.path)).unwrap()
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(format!("{}/{file}", self.path), text).unwrap();
    }

    fn add(&self, name: &str, kind: &str, source: &str) {
        self.write(&format!("policies/{name}.rs"), source);
        let line = format!("    {name:?} => {name}::{kind},\n}}");
        self.write("policies/list.rs", &self.read("policies/list.rs").replace("}", &line));
    }

    /// Runs a command line that starts with `make`, and gives whether it succeeded, and what it printed.
    fn run(&self, line: &str) -> (bool, String) {
        let mut shell = Command::new("timeout");
        shell.args(["900", "sh", "-c", line]).env_remove("MAKEFLAGS").env_remove("MAKELEVEL");
        let output =
            shell.env("CLEAVE_POLICIES", format!("{}/policies", self.path)).output().unwrap();
        (output.status.success(), text(&output))
    }
}

fn tour_block(start: &str) -> String {
    let mut blocks = Page::read(Path::new(TOUR)).blocks.into_iter().map(|(_, text)| text);
    blocks.find(|text| text.starts_with(start)).unwrap()
}

#[test]
fn the_kernel_boots_on_each_policy() {
    let (folder, line) = (Folder::new("boot-policies"), tour_block("make run POLICY=mine"));
    let boot = |policy: &str| {
        let options = format!("POLICY={policy} NAME=cleave-policy MEM=128M");
        folder.run(&line.replace("POLICY=mine", &options))
    };
    for (policy, block) in [
        ("textbook", "-128 B in use"),
        ("best-fit", " 112 B in use"),
        ("first-fit", " 112 B in use"),
        ("mine", " 112 B in use"),
    ] {
        let (passed, text) = boot(policy);
        assert!(passed && text.contains(&format!("placed by the policy {policy}\n")), "{text}");
        assert!(text.lines().any(|line| line.contains(block) && line.ends_with('<')), "{text}");
    }
    let (passed, text) = boot("yours");
    assert!(!passed && text.contains("no line for POLICY=yours; it has buddy textbook"), "{text}");
}

#[test]
fn the_lab_names_each_mistake_and_scores_the_other_policies() {
    let folder = Folder::new("lab-policies");
    folder.add("sound", "NextFit", &folder.read("policies/mine.rs"));
    folder.write("policies/mine.rs", &folder.planted);
    for [name, place, code, _] in MISTAKES {
        let new =
            if place == IMPL { format!("{place}{code}\n") } else { format!("{code}\n{place}") };
        folder.add(name, "FirstFit", &folder.read("policies/first_fit.rs").replace(place, &new));
    }
    let page = format!("{}/lab.html", folder.path);
    let lab = |options: &str| folder.run(&format!("make lab LAB_PAGE={page} {options}"));
    let (passed, text) =
        lab("ONLY='shell toml' LOG=crates/cli/tests/fixtures/traces/release-19c0f42.log");
    assert!(passed && text.contains("\nok policies=20 failed=15\n"), "{text}");
    assert!(text.contains(tour_block("mine fails").split("\n...").next().unwrap()), "{text}");
    for [name, _, _, sentence] in MISTAKES {
        let lines =
            text.lines().skip_while(|line| !line.starts_with(&format!("{name} fails at event ")));
        assert!(Vec::from_iter(lines.take(2)).join("\n").contains(sentence), "{name}: {text}");
    }

    let row = |start: &str| {
        let line = text.lines().find_map(|line| line.trim().strip_prefix(start)).unwrap();
        Vec::from_iter(line.split_whitespace())
    };
    assert_eq!(
        row("buddy"),
        "textbook best-fit first-fit sound talc linked_list_allocator SLUB"
            .split(' ')
            .collect::<Vec<_>>()
    );
    let live = Vec::from_iter(
        row("Linux: shell")
            .iter()
            .map(|cell| cell.trim_matches(['(', ')']).parse::<u32>().unwrap()),
    );
    assert!(
        matches!(live[..], [88..=97, 60..=70, 95..=98, 40..=55, 65..=80, 92, 99, 103]),
        "{text}"
    );
    assert_eq!([row("log").len(), row("toml").len()], [7, 7], "{text}");
    let times = text.lines().rfind(|line| line.trim().starts_with("Linux: shell")).unwrap();
    let figures =
        times.split_whitespace().filter(|word| word.parse::<u32>().is_ok_and(|time| time != 0));
    assert_eq!((times.matches(" / ").count(), figures.count()), (5, 12), "{text}");
    look_at_page(&fs::read_to_string(&page).unwrap());

    for (options, error) in [
        ("LOG=Makefile", "error: Makefile: no trace in it"),
        ("ONLY=shel", "error: no trace is called `shel`; there are boot files shell syn"),
    ] {
        let (passed, text) = lab(options);
        assert!(!passed && text.contains(error), "{text}");
    }
}

fn look_at_page(page: &str) {
    let actions = [["trace", "1"], ["slider", "0"], ["to-peak", ""]];
    let Some(seen) = visit(page, include_str!("../../crates/lab/tests/visitor.js"), &actions)
    else {
        return;
    };
    let [log, peak, start, peak_again] = &seen[..] else { panic!("{seen:?}") };
    assert_eq!(log["traces"], json!(["log", "Linux: shell", "toml"]));
    assert_eq!(log["names"], json!(["buddy", "textbook", "best-fit", "first-fit", "sound"]));
    assert_eq!((log["faults"].as_array().unwrap().len(), &log["injected"]), (15, &json!(0)));
    assert!(
        log["faults"].to_string().contains("<b>big") && log["cells"].to_string().contains("103")
    );

    assert_eq!(peak["position"], "After event 163,899 of 232,694: 1.7 MiB live, the peak");
    assert_eq!(peak, peak_again);
    // Live, rounding and free. The heap is 1.6 times the peak.
    let shares = |seen: &Value, policy: usize| {
        [0, 1, 2].map(|at| seen["shares"][policy][at].as_u64().unwrap())
    };
    assert!(matches!(shares(peak, 1), [61..=65, 30..=35, 3..=7]), "{peak}");
    assert!(matches!(shares(peak, 2), [61..=65, 1..=3, 33..=37]), "{peak}");
    assert!(matches!(shares(start, 2), [1..=12, 1..=3, 85..=99]), "{start}");
    assert!(peak["captions"][3].as_str().unwrap().contains("Out of memory"), "{peak}");
}
