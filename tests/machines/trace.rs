//! The kernel's trace, as `cleave trace` reads it.

use crate::session::*;

/// What `cleave trace` says about `log`.
fn summary(log: &str) -> String {
    let output = with_input(&mut cleave("trace - --elf build/cleave.elf"), log.as_bytes());
    assert!(output.status.success(), "{}", text(&output));
    text(&output)
}

fn total(summary: &str, key: &str) -> u64 {
    value(summary.lines().last().unwrap(), key)
}

#[test]
fn a_leak_is_traced_from_the_seed_page_to_its_line() {
    let mut shell = Session::boot_iso("build/cleave-trace.iso", "--mem 64M");
    let first = shell.report.lines().find(|line| line.contains(" arena add ")).unwrap();
    assert_eq!((value(first, "size"), value(first, "unit")), (4096, 16));
    shell.ok("leak 1000");
    shell.ok("trace off");

    let summary = summary(&shell.log);
    assert_eq!((total(&summary, "live_blocks"), total(&summary, "live_bytes")), (1, 1000));
    let source = std::fs::read_to_string("src/shell/heap.rs").unwrap();
    let line = 1 + source.lines().position(|line| line.contains("try_reserve_exact")).unwrap();
    assert!(summary.contains(&format!("src/shell/heap.rs:{line}")), "{summary}");

    // The log of a kernel that a loader has moved.
    let moved = shell.log.replace("0xffffffff80", "0xffffffff90");
    assert_ne!(moved, shell.log);
    let mut command = cleave("trace - --elf build/cleave.elf --elf-offset 0x10000000");
    assert_eq!(text(&with_input(&mut command, moved.as_bytes())), summary);
}

#[test]
fn a_trace_of_all_cpus_and_their_handlers_is_whole_and_in_order() {
    let mut shell = Session::boot("--mem 64M");
    shell.ok("trace on");
    assert!(shell.ok("stress 200").get("interrupt_allocs") > 0);
    let end = shell.ok("trace off");
    assert_eq!(end.get("dropped"), 0);

    let events: Vec<_> = shell.log.lines().filter(|line| line.contains(" cpu=")).collect();
    assert_eq!(events.len() as u64, end.get("events"));
    for (number, line) in events.iter().enumerate() {
        assert!(line.starts_with(&format!("@trace {number} t=")) && line.ends_with(" ;"), "{line}");
    }
    assert!((0..4).all(|cpu| events.iter().any(|line| value(line, "cpu") == cpu)));
    let mut live = std::collections::HashSet::new();
    for line in events {
        if line.contains(" heap free ") {
            assert!(live.remove(&value(line, "addr")), "freed before its allocation: {line}");
        } else if line.contains(" heap resize ") {
            assert!(live.remove(&value(line, "old")) && live.insert(value(line, "addr")), "{line}");
        } else if line.contains(" heap alloc ") {
            assert!(live.insert(value(line, "addr")), "allocated twice: {line}");
        }
    }
    assert_eq!((live.len(), total(&summary(&shell.log), "live_blocks")), (0, 0));
}

#[test]
fn the_detailed_level_shows_splits_and_merges() {
    let mut shell = Session::boot("--mem 64M");
    shell.ok("trace on detail");
    let allocated = shell.ok("alloc 100K");
    assert!(allocated.0.contains(" buddy split "), "{}", allocated.0);
    let freed = shell.ok(&format!("free {}", allocated.get("addr")));
    assert!(freed.0.contains(" buddy merge "), "{}", freed.0);
    shell.ok("trace off");
    assert!(!shell.ok("alloc 100K").0.contains("@trace"));
}
