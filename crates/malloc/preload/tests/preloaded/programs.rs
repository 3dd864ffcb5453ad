//! Real programs give the same output preloaded as not.

use crate::{LIBRARY, PACKAGE, folder, shell, succeed, text};

/// Runs `script` both ways, each time in an empty folder, and gives its output.
fn same_both_ways(name: &str, script: &str) -> String {
    let [plain, preloaded] = ["".as_ref(), LIBRARY.as_os_str()].map(|preload| {
        succeed(shell(script, preload).current_dir(folder(name)).env("SOURCES", PACKAGE))
    });
    // The loader only warns of a library that it cannot preload.
    assert_eq!(text(&preloaded.stderr), text(&plain.stderr));
    assert_eq!(text(&preloaded.stdout), text(&plain.stdout));
    text(&plain.stdout)
}

#[test]
fn python_with_threads_forks_and_subprocesses() {
    let script = r#"PYTHONMALLOC=malloc python3 -c '
import hashlib, json, multiprocessing, subprocess, zlib
from concurrent.futures import ThreadPoolExecutor

def digest(seed: int) -> str:
    records = {str(n * seed): list(range(n % 50)) for n in range(10_000)}
    text = zlib.decompress(zlib.compress(json.dumps(records).encode(), 1))
    return hashlib.sha256(repr(json.loads(text)).encode()).hexdigest()

def shout(seed: int) -> bytes:
    return subprocess.check_output(["tr", "a-f", "A-F"], input=digest(seed).encode())

with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(digest, range(1, 5)))
with ThreadPoolExecutor(4) as threads:
    print(*threads.map(shout, range(5, 13)))
'"#;
    assert_eq!(same_both_ways("python", script).split_whitespace().count(), 12);
}

#[test]
fn gcc() {
    let script = r#"
        for name in edges memory threads; do
            gcc -O2 -w -I"$SOURCES/../include" -c "$SOURCES/tests/c/$name.c"
        done
        ld -r ./*.o -o all
        sha256sum ./*.o all
    "#;
    assert_eq!(same_both_ways("gcc", script).lines().count(), 4);
}

#[test]
fn git() {
    let script = r#"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
        export GIT_AUTHOR_DATE="2020-01-01 00:00Z" GIT_COMMITTER_DATE="2020-01-01 00:00Z"
        git init -q -b main
        git config user.name Tester
        git config user.email tester@example.org
        for step in $(seq 12); do
            seq 1 "$step" 30000 | split -l 1000
            git add .
            git commit -qm "Step $step"
        done
        git -c pack.threads=4 gc -q --aggressive
        git fsck --strict
        git log --patch | sha256sum
        git blame xaa | sha256sum
        git log --format=%s -1
    "#;
    assert!(same_both_ways("git", script).ends_with("Step 12\n"));
}

#[test]
fn sqlite() {
    let script = r#"sqlite3 :memory: "
        CREATE TABLE t AS
            WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
            SELECT i, printf('%x%.*c', i * 2654435761 % 1000003, i % 200, 'x') AS word FROM n;
        CREATE INDEX words ON t(word);
        DELETE FROM t WHERE i % 3 = 0;
        VACUUM;
        SELECT hex(sha3(group_concat(word))) FROM t GROUP BY i % 7;
        SELECT count(*) FROM t;
        PRAGMA integrity_check;
    ""#;
    assert!(same_both_ways("sqlite", script).ends_with("66667\nok\n"));
}
