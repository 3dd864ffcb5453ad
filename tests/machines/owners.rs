//! After any command, the frames in use add up to those of their owners.

use crate::session::*;

const OWNERS: [&str; 6] = ["heap", "mapping", "table", "stack", "process", "shell"];

/// Runs a command, which may fail, and then adds up the owners.
fn add_up_after(shell: &mut Session, command: &str) -> Answer {
    let answer = shell.ask(command);
    // `check` comes first, so that it meets the caches as the command left them.
    let check = shell.ask("check").0;
    assert!(check.lines().last() == Some("ok"), "after `{command}`: {check}");
    let stats = shell.ok("stats");
    let owned: u64 = OWNERS.iter().map(|owner| stats.get(&format!("{owner}_frames"))).sum();
    assert_eq!((owned, stats.get("unowned_frames")), (stats.get("in_use_frames"), 0));
    answer
}

/// Runs a command that must succeed.
fn ok(shell: &mut Session, command: &str) -> Answer {
    let answer = add_up_after(shell, command);
    assert!(answer.0.lines().last().unwrap().starts_with("ok"), "{}", answer.0);
    answer
}

fn mix(mut shell: Session) {
    let shell = &mut shell;
    for command in ["stress 1000", "run cow 4", "run grow 8 4", "run malloc 5000", "bench"] {
        ok(shell, command);
    }
    for command in ["trace on", "alloc 100", "stress 20", "trace off", "leak", "alloc 5M"] {
        ok(shell, command);
    }

    let mut block = ok(shell, "alloc 100M").get("addr");
    for size in ["130M", "67M", "1M"] {
        block = ok(shell, &format!("realloc {block:#x} {size}")).get("addr");
    }
    ok(shell, &format!("free {block:#x}"));

    let chunk = ok(shell, "pages alloc 2M").get("addr");
    for command in ["disable", "free", "enable"] {
        ok(shell, &format!("pages {command} {chunk:#x} 2M"));
    }

    // With every other frame taken, a block that the arenas cannot hold is mapped.
    for command in ["drain", "fragment", "alloc 40K", "alloc 3M", "stress 200", "compact"] {
        ok(shell, command);
    }
    for command in ["pages disable 128M 64M", "fragment undo", "drain", "pages enable 128M 64M"] {
        ok(shell, command);
    }

    // These run out of memory halfway.
    add_up_after(shell, "alloc 1G");
    assert_eq!(ok(shell, "run cow 300").get("status"), 137);
}

#[test]
fn the_owners_add_up_on_one_cpu() {
    mix(Session::boot("--mem 256M --cpus 1"));
}

#[test]
fn the_owners_add_up_on_two_nodes() {
    mix(Session::boot("--mem 256M --cpus 4 --nodes 2"));
}

#[test]
fn the_owners_add_up_in_checked_mode() {
    mix(Session::boot_iso(CHECKED_ISO, "--mem 256M --cpus 4"));
}

#[test]
fn each_frame_goes_to_its_own_owner() {
    let mut shell = Session::boot("--mem 256M --cpus 4");
    let at_boot = shell.ok("stats");
    let figures = ["mapping_frames", "stack_frames", "shell_frames"];
    assert_eq!(figures.map(|key| at_boot.get(key)), [0, 3 * 11, 0]);

    shell.ok("alloc 100M");
    shell.ok("pages alloc 1M");
    let fragments = shell.ok("fragment").get("movable_frames");
    let stats = shell.ok("stats");
    assert_eq!(figures.map(|key| stats.get(key)), [100 * 256, 3 * 11, 256 + fragments]);
    assert!(stats.get("table_frames") >= at_boot.get("table_frames") + fragments / 512);
}
