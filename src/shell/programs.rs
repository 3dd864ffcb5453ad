//! The command that runs a program.

use core::fmt;

use super::arguments::Arguments;
use super::reply::{Outcome, fail, ok};
use crate::firmware::boot_info;
use crate::process;

pub fn run(arguments: Arguments) -> Outcome {
    let words = QuotedWords(arguments.words.remainder().unwrap_or_default());
    let name = words.clone().next().ok_or_else(|| arguments.usage())?;
    let names =
        fmt::from_fn(|f| boot_info::get().files().try_for_each(|(name, _)| write!(f, " {name}")));
    let file = process::File::named(name.as_bytes());
    let file = file.ok_or_else(|| fail!("there is no module `{name}`; there are:{names}"))?;
    let summary = process::run(file, words).map_err(|error| fail!("{name}: {error}"))?;
    ok!(
        status = summary.status,
        processes = summary.processes,
        zeroed_pages = summary.counts.zeroed_pages,
        copied_pages = summary.counts.copied_pages,
        peak_frames = process::peak_frames(),
        file_pages = summary.counts.file_pages,
    )
}

/// A word that starts with `'` or `"` goes on up to the next such mark, and has neither.
#[derive(Clone)]
struct QuotedWords<'a>(&'a str);

impl<'a> Iterator for QuotedWords<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_start();
        let (end, text) = match text.chars().next()? {
            quote @ ('\'' | '"') => (quote, &text[1..]),
            _ => (' ', text),
        };
        let word;
        (word, self.0) = text.split_once(end).unwrap_or((text, ""));
        Some(word)
    }
}
