//! Opening a page in headless Chromium. The lab's tests use this file too.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

/// Adds the script `visitor` to `page`, which must raise no error. That finds the `actions` in the element of that
/// name, and leaves what it has seen in an `output`.
pub fn visit(page: &str, visitor: &str, actions: &[[&str; 2]]) -> Option<Vec<Value>> {
    let browser = installed(&["chromium", "chromium-browser", "google-chrome"])?;
    let scratch = tempfile::tempdir().unwrap();
    let visit = format!(
        "<script id=actions type=application/json>{}</script><script>{}</script></body>",
        json!(actions),
        visitor
    );
    let watch =
        "<body><script>onerror = (error) => { document.body.dataset.error = error; };</script>";
    let file = scratch.path().join("page.html");
    std::fs::write(&file, page.replacen("<body>", watch, 1).replace("</body>", &visit)).unwrap();

    let mut chromium = Command::new("timeout");
    chromium.arg("120").arg(browser).args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    // Chromium's sandbox refuses to run as root.
    if Command::new("id").arg("-u").output().unwrap().stdout == b"0\n" {
        chromium.arg("--no-sandbox");
    }
    chromium.args([
        "--window-size=1280,1000",
        &format!("--user-data-dir={}", scratch.path().display()),
    ]);
    let output =
        chromium.args(["--dump-dom", &format!("file://{}", file.display())]).output().unwrap();
    let dom = String::from_utf8(output.stdout).unwrap();
    let seen =
        dom.split_once("<output class=\"\">").and_then(|(_, rest)| rest.split_once("</output>"));
    let (seen, _) =
        seen.unwrap_or_else(|| panic!("no visit: {}", String::from_utf8_lossy(&output.stderr)));
    let seen = seen.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&");
    Some(serde_json::from_str(&seen).unwrap_or_else(|_| panic!("the page failed: {seen}")))
}

/// The first of these programs that is installed. Without one, the test says that it is skipped.
pub fn installed(names: &[&str]) -> Option<PathBuf> {
    let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH")?).collect();
    let mut paths =
        names.iter().flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
    let found = paths.find(|path| path.is_file());
    if found.is_none() {
        skip(&format!("{} is not installed", names[0]));
    }
    found
}

pub fn skip(reason: &str) {
    // Not `eprintln!`, which the test runner hides.
    let test = std::thread::current();
    let line = format!("skipped {}: {reason}\n", test.name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
