//! The shell's commands, its line editing, and input that is wrong.

use crate::session::*;

const SMALL: &str = "--mem 32M --cpus 2";

#[test]
fn every_report_ends_in_one_ok() {
    let mut shell = Session::boot(SMALL);
    for (command, shown) in [
        ("help", "pages alloc SIZE"),
        ("map", "page bookkeeping"),
        ("stats", "page_metadata_bytes="),
        ("arenas", "smallest=4096"),
        ("buddyinfo", "node 0 dma "),
        ("slabinfo", "class"),
        ("locks", "page pool"),
    ] {
        assert!(shell.ok(command).0.contains(shown), "{}", shell.log);
    }
}

#[test]
fn the_caches_can_be_switched_off_and_on() {
    let mut shell = Session::boot("--mem 128M --cpus 2");
    let measure = |shell: &mut Session| {
        let before = pool_locks(shell);
        shell.ok("run grow 4 4");
        let locks = pool_locks(shell) - before;
        (0..100).for_each(|_| drop(shell.ok("alloc 64")));
        let caches = shell.ok("caches");
        (caches.get("on"), caches.get("cached_frames"), caches.get("cached_blocks"), locks)
    };
    assert!(matches!(measure(&mut shell), (1, 1.., 1.., ..1000)), "{}", shell.log);
    // Saying it twice must not take two to undo.
    for _ in 0..2 {
        assert_eq!(shell.ok("caches off").get("cached_frames"), 0);
    }
    shell.ok("stress 2000");
    shell.ok("check");
    assert!(matches!(measure(&mut shell), (0, 0, 0, 8000..)), "{}", shell.log);
    shell.refuses("caches of", "usage: caches [off|on]");
    shell.ok("caches on");
    assert!(matches!(measure(&mut shell), (1, 1.., 1.., ..1000)), "{}", shell.log);
    shell.ok("check");
}

fn pool_locks(shell: &mut Session) -> u64 {
    let locks = shell.ok("locks").0;
    let line = locks.lines().find_map(|line| line.strip_prefix("page pool")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn heap_blocks_are_counted_aligned_and_freed_once() {
    let mut shell = Session::boot(SMALL);
    let before = shell.ok("stats").get("heap_live_bytes");
    let address = shell.ok("alloc 1 8KiB").get("addr");
    assert_eq!(address % 8192, 0);
    let grown = shell.ok(&format!("realloc {address:#x} 0x100k"));
    assert_eq!(grown.get("size"), 256 << 10);
    let address = grown.get("addr");
    shell.refuses(&format!("realloc {address} 1G"), "out of memory");
    assert_eq!(shell.ok("stats").get("heap_live_bytes"), before + (256 << 10));
    shell.refuses(&format!("free {}", address + 16), "not allocated");
    shell.ok(&format!("free {address}"));
    shell.refuses(&format!("free {address}"), "not allocated");
    assert_eq!(shell.ok("stats").get("heap_live_bytes"), before);
}

#[test]
fn help_explains_every_command_and_names_its_keys() {
    let mut shell = Session::boot(SMALL);
    let list = shell.ok("help").0;
    let entries = list.lines().filter_map(|line| line.strip_prefix("  "));
    for entry in entries.filter(|entry| !entry.starts_with(' ')) {
        let usage = entry.split("  ").next().unwrap();
        let name = usage.split(|it: char| it == '[' || it.is_uppercase()).next().unwrap().trim();
        let text = shell.ok(&format!("help {name}")).0;
        assert!(text.contains(&format!("\n{usage}\n")) && text.lines().count() > 3, "{text}");
        assert!(text.lines().all(|line| line.len() < 80), "{text}");
    }
    assert!(shell.ok("help pages").0.contains("\npages query ADDR\n"));

    for line in ["alloc 1", "stats", "arenas", "tree", "pages alloc 1", "stress 9", "run cow 1"] {
        let name = line.trim_end_matches([' ', '1', '9']).trim_end_matches(" cow");
        let (answer, help) = (shell.ok(line).0, shell.ok(&format!("help {name}")).0);
        for pair in answer.lines().last().unwrap().split(' ').skip(1) {
            assert!(help.contains(pair.split('=').next().unwrap()), "no `{pair}` in {help}");
        }
    }
}

#[test]
fn the_tree_follows_the_latest_block_in_80_columns() {
    let mut shell = Session::boot("--mem 4G --cpus 2");
    let marked = |tree: Answer| -> Vec<String> {
        assert!(tree.0.lines().all(|line| line.len() <= 80), "{}", tree.0);
        let labels = tree.0.lines().filter_map(|line| line.rsplit_once('-')?.1.strip_suffix(" <"));
        labels.map(String::from).collect()
    };
    assert_eq!(shell.ok("tree").get("arena"), 0);
    let small = shell.ok("alloc 100").get("addr");
    assert_eq!(marked(shell.ok("tree")), ["64 B in use a", "32 B in use a", "16 B in use a"]);

    let large = shell.ok(&format!("alloc {}", 32 * MIB + 16)).get("addr");
    assert_eq!(marked(shell.ok("tree")), ["32 MiB in use a", "16 B in use a"]);
    assert_eq!(marked(shell.ok(&format!("tree {:#x}", small + 99))).len(), 3);
    assert_eq!(shell.ok("tree 0").get("used_bytes"), 112);
    shell.ok(&format!("free {large}"));
    assert!(shell.ok("tree").0.contains("\n0x00000000 1 GiB free <\nok arena=4 "));

    let mapped = shell.ok("alloc 100M").get("addr");
    assert!(shell.ok("tree").0.contains(&format!("at {mapped:#x}, is in no arena\narena 0")));
}

#[test]
fn the_arrow_keys_recall_and_edit_lines() {
    let sequence = |key: char| match key {
        '^' => "\x1b[A".into(),
        'v' => "\x1bOB".into(),
        '>' => "\x1b[C".into(),
        '<' => "\x1b[D".into(),
        '[' => "\x1b[H".into(),
        ']' => "\x1b[4~".into(),
        '#' => "\x1b[3~".into(),
        _ => key.to_string(),
    };
    let mut shell = Session::boot(SMALL);
    let mut size_after =
        |keys: &str| shell.ok(&String::from_iter(keys.chars().map(sequence))).get("size");
    for (keys, size) in [
        ("^valloc 1", 1),
        ("alloc 2", 2),
        ("^", 2),
        ("^^", 1),
        ("^^^^^^^v", 2),
        ("alloc 3^^vvv4", 34),
        ("^<5>>6", 3546),
        ("^[<\x7f#a]<<\x7f#", 36),
    ] {
        assert_eq!(size_after(keys), size, "{keys}");
    }
    // Six characters too many, which are not shown, and then room is made.
    assert_eq!(
        size_after(&format!("{}alloc 7{}[{}", "x".repeat(9), " ".repeat(246), "#".repeat(9))),
        7
    );
    for size in 100..140 {
        size_after(&format!("alloc {size}"));
    }
    assert_eq!(size_after(&"^".repeat(40)), 108);
}

#[test]
fn pages_are_allocated_disabled_and_enabled() {
    let mut shell = Session::boot(SMALL);
    assert_eq!(shell.ok("pages alloc 15000").get("size"), 16384);
    assert!(shell.ok("pages alloc 64K dma").get("addr") < 16 * MIB);
    shell.refuses("pages alloc 64M", "out of memory");
    assert!(shell.ok("pages alloc 64M partial").get("size") <= 8 * MIB);

    let chunk = shell.ok("pages alloc 5500");
    let address = chunk.get("addr");
    assert_eq!((chunk.get("size"), address % 8192), (8192, 0));
    let mut state_after = |command: &str| {
        shell.ok(&format!("pages {command} {address:#x} 8K"));
        let state = shell.ok(&format!("pages query {address:#x}"));
        (state.get("enabled"), state.get("allocated"))
    };
    assert_eq!(state_after("disable"), (0, 1));
    assert_eq!(state_after("free"), (0, 0));
    assert_eq!(state_after("enable"), (1, 0));
    shell.refuses(&format!("pages free {address:#x} 8K"), "not allocated");
    shell.ok("check");
}

#[test]
fn wrong_input_is_refused_and_changes_nothing() {
    let mut shell = Session::boot(SMALL);
    let before = shell.ok("drain").get("frames");
    for (line, cause) in [
        ("bogus", "unknown command"),
        ("pages", "unknown command `pages`; try `help pages`"),
        ("stats now", "usage: stats"),
        ("alloc", "usage: alloc SIZE [ALIGN]"),
        ("alloc 1 2 3", "usage"),
        ("alloc 0", "size is 0"),
        ("alloc -1", "not a 64-bit number"),
        ("alloc 1\u{e9}2", "not a 64-bit number"),
        ("alloc 17179869184G", "not a 64-bit number"),
        ("alloc 16 3", "power of two"),
        ("alloc 0x7ffffffffffffff0", "out of memory"),
        ("alloc 0xffffffffffffffff", "too large"),
        ("alloc 1 0x4000000000000000", "out of memory"),
        ("free 0", "not allocated"),
        ("realloc 0x100000 8", "not allocated"),
        ("leak 0xffffffffffffffff", "out of memory"),
        ("pages alloc 0", "size is 0"),
        ("pages alloc 0xffffffffffffffff", "too large"),
        ("pages alloc 4K node=999", "no such node"),
        ("pages alloc 4K high", "usage"),
        ("pages free 0x100000 4K", "not allocated"),
        ("pages free 0x100001 4K", "not aligned"),
        ("pages free 0xa0000 4K", "not RAM"),
        ("pages free 0xfffffffffffff000 8K", "not RAM"),
        ("pages enable 0xa0000 4K", "not RAM"),
        ("pages enable 0xffffffffffffffff 0xffffffffffffffff", "not RAM"),
        ("trace on loud", "usage"),
        ("tree 99", "no arena"),
        ("tree 0xffffffffffffffff", "no arena"),
        ("tree 0 0", "usage: tree [ARENA]"),
        ("help pages take", "unknown command `pages take`"),
        (&"a".repeat(5000), "longer than 256"),
    ] {
        shell.refuses(line, cause);
    }
    shell.ok("pages enable 0x100000 1M");
    assert_eq!(shell.ok("drain").get("frames"), before);
    shell.ok("check");
}

#[test]
fn the_shell_works_without_any_memory() {
    let mut shell = Session::boot(SMALL);
    let frames = shell.ok("drain").get("frames");
    shell.ok("pages disable 0 0xffffffffffffffff");
    assert_eq!(shell.ok("drain").get("frames"), 0);
    for command in ["alloc 1M", "pages alloc 4K", "fragment", "bench"] {
        shell.refuses(command, "out of memory");
    }
    for command in
        ["help", "map", "stats", "arenas", "tree", "slabinfo", "compact", "stress 200", "check"]
    {
        shell.ok(command);
    }
    shell.ok("pages enable 0 0x9f000");
    shell.ok("pages enable 1M 0x1edf000");
    assert_eq!(shell.ok("drain").get("frames"), frames);
}

#[test]
fn input_from_before_the_boot_is_kept_and_edited() {
    let edits = "alloc 1\ralloc 2\nalloc 3\r\n\r\nallocx\x7f 5\x084\nno\x15alloc\t\x1b[15~5\n";
    let paste = "pages query 0x100000\r\n".repeat(400);
    let input = format!("{edits}{paste}exit\n");
    let output = with_input(&mut bare_qemu("-m 32M -serial stdio"), input.as_bytes());
    assert!(output.status.success(), "`exit` did not switch off: {}", text(&output));
    let text = text(&output);
    let closing: Vec<_> = text.lines().filter(|line| is_closing(line)).collect();
    assert_eq!(closing.len(), 5 + 400 + 1, "{text}");
    let sizes: Vec<_> = closing[..5].iter().map(|line| value(line, "size")).collect();
    assert_eq!(sizes, [1, 2, 3, 4, 5]);
    assert!(closing[5..405].iter().all(|line| line.contains("allocated=1")), "{text}");
}

#[test]
fn the_runner_fails_when_a_command_fails_or_time_runs_out() {
    let run = |options: &str, commands: &str| {
        let mut command = cleave(&format!("run {ISO} {SMALL} {options}"));
        let output = command.args(["--cmd", commands]).output().unwrap();
        (output.status.success(), text(&output))
    };
    assert!(run("", "stats; check").0);
    let (passed, text) = run("", "free 1; stats");
    assert!(
        !passed && text.contains("usable_frames=") && text.contains("failed: free 1"),
        "{text}"
    );
    let (passed, text) = run("--timeout 1", "stress 1G");
    assert!(!passed && text.contains("no end after 1 s"), "{text}");
}
