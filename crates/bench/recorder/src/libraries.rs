//! What each library is asked to do.

use std::hint::black_box;

use fastrand::Rng;
use pulldown_cmark::{Options, Parser, html};

use crate::inputs;

/// A name, what makes the input, and the work that is recorded.
type Case = (&'static str, fn(&mut Rng) -> String, fn(&str));

pub const CASES: [Case; 6] = [
    ("syn", inputs::rust, parse_rust),
    ("serde_json records", inputs::json_records, rewrite_json),
    ("serde_json vectors", inputs::json_vectors, rewrite_json),
    ("regex", inputs::patterns, compile_patterns),
    ("pulldown-cmark", inputs::markdown, render_markdown),
    ("toml", inputs::toml, parse_toml),
];

fn parse_rust(source: &str) {
    black_box(syn::parse_file(source).expect("the input is Rust"));
}

fn rewrite_json(text: &str) {
    let value: serde_json::Value = serde_json::from_str(text).expect("the input is JSON");
    black_box(serde_json::to_string_pretty(&value).expect("a value can be written"));
}

/// All stay compiled to the end, as a program's table of patterns does.
fn compile_patterns(patterns: &str) {
    let mut compiled = Vec::new();
    for pattern in patterns.lines() {
        let regex = regex::Regex::new(pattern).expect("the input is a pattern");
        black_box(regex.captures(pattern));
        compiled.push(regex);
    }
    black_box(compiled);
}

fn render_markdown(text: &str) {
    let mut page = String::new();
    html::push_html(&mut page, Parser::new_ext(text, Options::ENABLE_TABLES));
    black_box(page);
}

fn parse_toml(text: &str) {
    black_box(toml::de::DeTable::parse(text).expect("the input is TOML"));
}
