//! Every size of machine keeps every frame, under stress too.

use crate::session::*;

fn stress(shell: &mut Session, ops: u64, cpus: u64) {
    let result = shell.ok(&format!("stress {ops}"));
    assert_eq!((result.get("cpus"), result.get("leaked_bytes")), (cpus, 0));
    assert!(result.get("interrupt_allocs") > 0, "{}", result.0);
    assert_eq!(result.get("remote_frees") > 0, cpus > 1, "{}", result.0);
    shell.ok("check");
}

#[test]
fn drain_gets_all_but_the_kernels_own_frames() {
    for mib in [8, 16, 128, 500, 1536, 4096, 5120] {
        let mut shell = Session::boot(&format!("--mem {mib}M"));
        stress(&mut shell, 2000, 4);
        let usable = shell.ok("stats").get("usable_frames");
        assert!((mib * 256 - 256..mib * 256).contains(&usable), "{usable} frames in {mib} MiB");
        let kept_bytes = (usable - shell.ok("drain").get("frames")) * 4096;
        assert!(kept_bytes <= 4 * MIB + mib * MIB / 500, "{kept_bytes} bytes of {mib} MiB");
        shell.ok("alloc 1M");
        shell.ok("check");
    }
}

#[test]
fn stress_passes_on_every_count_of_cpus() {
    for memory in ["32M", "4G"] {
        for cpus in [1, 2, 4, 8] {
            stress(&mut Session::boot(&format!("--mem {memory} --cpus {cpus}")), 10_000, cpus);
        }
    }
    stress(&mut Session::boot("--mem 128M --cpus 64"), 1000, 64);
}

#[test]
fn stress_passes_while_eight_cpus_steal_and_compact() {
    let mut shell = Session::boot("--mem 16M --cpus 8");
    for command in ["pages alloc 4M", "pages alloc 4M", "fragment"] {
        shell.ok(command);
    }
    assert!(shell.ok("stress 2000").get("steals") > 0);
    shell.ok("compact");
    shell.ok("check");
}

#[test]
fn checked_mode_finds_no_fault_in_correct_use() {
    let mut shell = Session::boot_iso(CHECKED_ISO, "--mem 64M");
    assert!(shell.report.contains("checked mode"), "{}", shell.report);
    stress(&mut shell, 2000, 4);
    for command in ["drain", "fragment", "compact", "check"] {
        shell.ok(command);
    }
}

#[test]
fn a_terabyte_boots_within_its_bookkeeping_budget() {
    // Without 1 GiB pages, the page tables alone take 4 MiB.
    for cpu in ["max", "qemu64"] {
        let mut shell = Session::boot(&format!("--mem 1T -- -cpu {cpu},phys-bits=46"));
        let stats = shell.ok("stats");
        let usable = stats.get("usable_frames");
        assert!(usable > (1 << 28) - 256, "{usable}");
        assert!(stats.get("page_metadata_bytes") <= usable * 5 / 8 + (256 << 10), "{}", stats.0);
        assert!(shell.ok("pages alloc 1G").get("addr") >= 4 << 30);
        stress(&mut shell, 500, 4);
    }
}

#[test]
fn three_gib_fit_in_four() {
    let mut shell = Session::boot("--mem 4G");
    let before = shell.ok("stats").get("heap_live_bytes");
    for _ in 0..2 {
        let address = shell.ok("alloc 3G").get("addr");
        shell.refuses("alloc 3G", "out of memory");
        shell.ok(&format!("free {address:#x}"));
    }
    assert_eq!(shell.ok("stats").get("heap_live_bytes"), before);
    shell.ok("check");
}

#[test]
fn compact_undoes_fragment() {
    let mut shell = Session::boot("--mem 256M");
    let fragmented = shell.ok("fragment");
    assert!(fragmented.get("movable_frames") > 30_000, "{}", fragmented.0);
    assert!(fragmented.get("free_2m_blocks") <= 1, "{}", fragmented.0);
    let blocks = shell.ok("compact").get("free_2m_blocks");
    let free_frames = shell.ok("stats").get("free_frames");
    assert!(blocks * 512 * 10 >= free_frames * 9, "{blocks} blocks, {free_frames} free frames");

    shell.ok("fragment");
    let address = shell.ok("alloc 64M").get("addr");
    shell.ok(&format!("free {address:#x}"));
    shell.ok("pages alloc 4M");
    shell.ok("check");
}

#[test]
fn nodes_can_be_seen_and_insisted_on() {
    let mut shell = Session::boot("--mem 128M --nodes 2");
    assert_eq!(shell.ok("stats").get("nodes"), 2);
    assert!(shell.ok("buddyinfo").0.contains("node 1 dma32"));
    assert_eq!(shell.ok("pages alloc 4K").get("node"), 0);
    let remote = shell.ok("pages alloc 16M node=1");
    assert!(remote.get("node") == 1 && remote.get("addr") >= 64 * MIB, "{}", remote.0);
    shell.ok("pages disable 64M 64M");
    shell.refuses("pages alloc 4K node=1", "out of memory");
    shell.refuses("pages alloc 4K node=2", "no such node");
    stress(&mut shell, 2000, 4);
}
