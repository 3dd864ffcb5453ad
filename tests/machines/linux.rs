//! Programs that must print the same here as on the Linux host: ours from each toolchain, and three of others'.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::guest::{FOLDER, Machine, build, compile, iso_with};
use crate::session::*;

/// Runs each program with these arguments and `file` on both kernels, and gives the last answer.
fn compare(programs: &[PathBuf], arguments: &[&str], file: &str) -> Answer {
    let name_of = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
    let (file, mut answers) = (Path::new(file), Vec::new());
    let iso = iso_with(&name_of(&programs[0]), &[programs, &[file.into()]].concat());
    let mut machine = Machine::boot(&iso, "--mem 128M --cpus 2");
    for (program, arguments) in
        programs.iter().flat_map(|it| arguments.iter().map(move |arguments| (it, arguments)))
    {
        let mut linux = Command::new(program);
        linux
            .args(arguments.split_whitespace())
            .arg(name_of(file))
            .current_dir(file.parent().unwrap());
        let linux = linux.env_clear().output().unwrap();
        let status = linux.status.code().or(linux.status.signal().map(|signal| 128 + signal));
        let line = format!("{} {arguments} {}", name_of(program), name_of(file));
        let answer = machine.shell.ok(&format!("run {line}"));
        // The kernel's own line about a bad access has no counterpart.
        let mut here = answer.0.lines().skip(1).filter(|line| !line.contains(" at instruction 0x"));
        assert!(!linux.stdout.is_empty(), "{line} prints nothing");
        for (number, expected) in (1..).zip(text(&linux).lines()) {
            assert_eq!(here.next(), Some(expected), "line {number} of {line}");
        }
        assert!(
            here.next().unwrap().starts_with(&format!("ok status={} ", status.unwrap())),
            "{}",
            answer.0
        );
        machine.has_lost_nothing();
        answers.push(answer);
    }
    answers.pop().unwrap()
}

#[test]
fn random_memory_calls_give_the_same_results() {
    let program = compile("calls", "-static tests/programs/calls.c");
    let answer = compare(&[program], &["1 700", "2 700", "3 700"], "./LICENSE-APACHE").0;
    for result in
        ["mmap -13", "mmap -17", "mprotect -12", "mremap -12", "madvise 0", "child 0", "write 1"]
    {
        assert!(answer.contains(&format!("\n{result} ")), "no call gave `{result}`");
    }
}

#[test]
fn files_signals_and_limits_behave_alike_however_a_program_is_linked() {
    let source = "tests/programs/posix.c";
    let programs = [
        compile("posix", &format!("-static {source}")),
        compile("posix-low", &format!("-static -Wl,-Ttext-segment=0x10000 {source}")),
        build("posix-glibc", &format!("gcc -O1 -s -static {source}")),
        build("posix-pie", &format!("gcc -O1 -s -static-pie {source}")),
    ];
    let answer = compare(&programs, &[""], "./LICENSE-APACHE");
    assert!(
        answer.0.contains("abort(): ends with 6\n") && answer.get("status") == 0,
        "{}",
        answer.0
    );
}

#[test]
fn the_libraries_of_rust_and_cpp_start_and_end() {
    let rustc =
        "rustc --edition=2024 -Cstrip=symbols -Ctarget-feature=+crt-static tests/programs/start.rs";
    let programs = [
        build("start-cpp", "g++ -O1 -Wall -Wextra -Werror -s -static tests/programs/start.cpp"),
        build("start-pie", rustc),
        build("start-fixed", &format!("{rustc} -Crelocation-model=static")),
    ];
    let answer = compare(&programs, &[""], "./LICENSE-MIT");
    assert!(answer.0.contains("caught: true\nok status=134 "), "{}", answer.0);
}

#[test]
fn lua_runs_a_script_with_either_malloc() {
    let mut lua = lua_src::Build::new();
    lua.target("x86_64-unknown-linux-musl")
        .host("x86_64-unknown-linux-gnu")
        .opt_level("1")
        .debug(false);
    let lua = lua.out_dir(format!("{FOLDER}/lua-source")).build(lua_src::Lua54);
    let (headers, library) = (lua.include_dir().display(), lua.lib_dir().display());
    let sources =
        format!("-static tests/programs/lua.c -I{headers} -L{library} -l{}", lua.libs()[0]);
    let programs = [
        compile("lua", &sources),
        compile("our-lua", &format!("{sources} build/libcleave_malloc.a")),
    ];
    let has_our_heap =
        |program| String::from_utf8_lossy(&fs::read(program).unwrap()).contains("cleave-malloc");
    assert_eq!(programs.each_ref().map(has_our_heap), [false, true]);
    assert!(
        compare(&programs, &[""], "tests/programs/workload.lua")
            .0
            .contains("\tcaught\nok status=0 ")
    );
}

#[test]
fn sqlite_runs_sql_from_its_modules_own_frames() {
    let program = build("sqlite", "gcc -O1 -s -static tests/programs/sqlite.c -lsqlite3 -lm");
    let answer = compare(&[program], &[""], "tests/programs/workload.sql");
    assert!(answer.0.contains("words=20000 ") && answer.get("status") == 0, "{}", answer.0);
    assert!(answer.get("file_pages") > 200 && answer.get("copied_pages") < 30, "{}", answer.0);
}

#[test]
fn pulldown_cmarks_command_renders_a_page_of_the_docs() {
    // Only a member of the workspace can have features named, and the recorder asks for the command's.
    let mut cargo = Command::new("cargo");
    cargo.args([
        "build",
        "--quiet",
        "-p",
        "cleave-recorder",
        "-p",
        "pulldown-cmark",
        "--bin",
        "pulldown-cmark",
    ]);
    cargo.args(["--target", "x86_64-unknown-linux-gnu", "--target-dir", FOLDER]);
    let output =
        cargo.env("RUSTFLAGS", "-Ctarget-feature=+crt-static -Cstrip=symbols").output().unwrap();
    assert!(output.status.success(), "{}", text(&output));
    let program = format!("{FOLDER}/x86_64-unknown-linux-gnu/debug/pulldown-cmark");
    assert!(
        compare(&[program.into()], &["--enable-tables"], "docs/concurrency.md")
            .0
            .contains("<h1>CPUs and interrupts</h1>")
    );
}
