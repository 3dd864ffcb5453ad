//! Any log gives an error, or a summary and exports that agree with each other.

#![no_main]

use std::collections::HashSet;

use cleave_cli::trace::{self, Format, Options};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|log: &[u8]| {
    let formats = [Format::Html, Format::Perfetto, Format::Mtrace];
    let options = Options {
        skip_damaged: !log.len().is_multiple_of(4),
        boot: log.len().is_multiple_of(7).then_some(1),
        formats: formats.to_vec(),
        ..Options::default()
    };
    let Ok(mut report) = trace::read(log, &options) else { return };
    let summary = report.summary();
    let [page, perfetto, mtrace] = formats.map(|format| {
        let mut out = Vec::new();
        report.export(format, "log", &mut out).unwrap();
        String::from_utf8(out).unwrap()
    });

    serde_json::from_str::<Value>(&perfetto).unwrap();
    let data = page.split_once("application/json\">").unwrap().1.split_once('<').unwrap().0;
    let data: Value = serde_json::from_str(data).unwrap();
    assert_eq!(data["stops"].as_array().unwrap().last().unwrap()[4], data["liveBytes"]);
    assert!(summary.contains(&format!(" live_blocks={} ", leaks(&mtrace))));
});

fn leaks(mtrace: &str) -> usize {
    let mut live = HashSet::new();
    for line in mtrace.lines() {
        let words: Vec<_> = line.split(' ').collect();
        match words[..] {
            ["@", _, "+" | ">", address, _] => assert!(live.insert(address)),
            ["@", _, "-" | "<", address] | ["-", address] => drop(live.remove(address)),
            _ => assert!(line.starts_with("= ")),
        }
    }
    live.len()
}
