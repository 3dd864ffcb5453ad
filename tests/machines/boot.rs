//! The boot report, the machines that boot, and the messages on those that cannot.

use std::time::Duration;

use crate::session::*;

#[test]
fn the_report_shows_the_machine_and_the_ladder() {
    let report = &Session::boot("").report;
    let mut rest = report.as_str();
    for part in [
        "0x00000000000..0x0000009fc00    639 KiB  usable",
        "r-x .text",
        "r-- .rodata",
        "rw- .bss",
        "kernel at 0x100000..",
        "boot information at 0x",
        " 4 KiB at ",
        " 32 KiB at ",
        " 256 KiB at ",
        " 16 MiB at ",
        " 1 GiB at ",
        "cpus=4",
    ] {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("no `{part}` in {report}")).1;
    }
}

#[test]
fn every_firmware_and_chipset_boots() {
    for options in [
        "--firmware bios -- -M pc -cpu qemu64",
        "--firmware uefi -- -M pc",
        "--firmware uefi -- -M q35",
    ] {
        let mut shell = Session::boot(&format!("--mem 256M --cpus 2 {options}"));
        assert_eq!(shell.ok("stats").get("cpus"), 2, "{options}");
        shell.ok("drain");
        shell.ok("stress 500");
        shell.ok("check");
    }
}

#[test]
fn without_acpi_there_is_one_cpu() {
    let output = cleave(&format!("run {ISO} --mem 32M --cmd stats -- -M pc,acpi=off")).output();
    let output = output.unwrap();
    assert!(output.status.success() && text(&output).contains(" cpus=1 "), "{}", text(&output));
}

#[test]
fn cpus_past_the_limit_are_reported() {
    let mut shell = Session::boot("--mem 128M --cpus 66");
    assert!(shell.report.contains("ACPI lists 66; using the first 64"), "{}", shell.report);
    assert_eq!(shell.ok("stats").get("cpus"), 64);
}

#[test]
fn a_machine_that_cannot_boot_says_why() {
    for (options, message) in [
        ("--mem 32M -- -cpu qemu32", "this CPU has no long mode"),
        ("--mem 32M -- -cpu qemu64,-nx", "this CPU has no no-execute bit"),
        ("--mem 6M", "too little RAM: 5.4 MiB is usable, and Cleave needs 8 MiB"),
        ("--mem 2M", "too little RAM to load the kernel. Cleave needs 8 MiB"),
    ] {
        let output = cleave(&format!("run {ISO} --cmd stats {options}")).output().unwrap();
        assert!(!output.status.success() && text(&output).contains(message), "{}", text(&output));
    }
}

#[test]
fn without_a_serial_port_the_report_is_on_the_screen_and_every_cpu_halts() {
    let qemu = bare_qemu("-m 128M -smp 2 -serial none -monitor stdio");
    let mut monitor = Session::start(qemu, "(qemu) ");
    let mut wait_for = |command: &str, is_done: &dyn Fn(&str) -> bool| loop {
        let answer = monitor.ask(command).0;
        if is_done(&answer) {
            break answer;
        }
        std::thread::sleep(Duration::from_millis(200));
    };
    let characters = |dump: &str| -> String {
        let cells = dump.split_whitespace().filter_map(|word| word.strip_prefix("0x07"));
        cells.filter_map(|hex| u8::from_str_radix(hex, 16).ok()).map(char::from).collect()
    };
    let screen = characters(&wait_for("xp /2000hx 0xb8000", &|it| characters(it).contains(PROMPT)));
    for part in ["memory areas", "usable", ".text", "boot information at", "16 MiB at"] {
        assert!(screen.contains(part), "no `{part}` in {screen}");
    }
    wait_for("info registers -a", &|registers| registers.matches("HLT=1").count() == 2);
}
