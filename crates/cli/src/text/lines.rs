//! The one place where bytes become lines.
//!
//! All that the readers look for is ASCII, so no code page has to be guessed.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

const MAX_LINE_BYTES: usize = 16 << 20;
const ESCAPE: char = '\x1b';
const BELL: char = '\x07';

const NOT_TEXT: [(&[u8], &str); 7] = [
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"BZh91AY", "compressed with bzip2; unpack it first"),
    (b"PK\x03\x04", "a zip archive; unpack it first"),
    (b"\x7fELF", "an ELF program, not a log"),
    (b"LPKSHHRH", "a binary journal; print it with `journalctl --file`"),
];

/// A line that is not blank, without colour codes or control characters.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub number: u64,
    pub text: &'a str,
}

/// Streams the lines of `source`, which may be UTF-8, UTF-16 or a code page, with any line ending.
pub fn for_each_line(source: impl Read, mut visit: impl FnMut(Line) -> Result<()>) -> Result<()> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    let mut reader = BufReader::with_capacity(64 << 10, decoded);
    let mut raw = Vec::new();
    let (mut line_feeds, mut returns) = (0, 0);
    loop {
        // Editors count line feeds, unless there are none.
        let number = 1 + if line_feeds > 0 { line_feeds } else { returns };
        let ending = read_line(&mut reader, &mut raw)?;
        if number == 1
            && let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| raw.starts_with(magic))
        {
            bail!("this file is {what}");
        }
        ensure!(raw.len() <= MAX_LINE_BYTES, "line {number} is longer than the limit of 16 MiB");

        let cleaned;
        let text = match str::from_utf8(&raw) {
            Ok(text) if is_printable_ascii(&raw) => text.trim_ascii(),
            _ => {
                cleaned = clean(&mut raw);
                cleaned.trim_ascii()
            }
        };
        if !text.is_empty() {
            visit(Line { number, text })?;
        }
        match ending {
            Some(b'\n') => line_feeds += 1,
            Some(_) => returns += 1,
            None => return Ok(()),
        }
    }
}

/// Returns the byte that ended the line. Gives up on a line once it is past the limit.
fn read_line(reader: &mut impl BufRead, line: &mut Vec<u8>) -> Result<Option<u8>> {
    line.clear();
    while line.len() <= MAX_LINE_BYTES {
        let buffer = reader.fill_buf()?;
        if buffer.is_empty() {
            break;
        }
        let end = memchr::memchr2(b'\n', b'\r', buffer);
        let ending = end.map(|end| buffer[end]);
        let length = end.unwrap_or(buffer.len());
        line.extend_from_slice(&buffer[..length]);
        reader.consume(length + usize::from(ending.is_some()));
        if ending.is_some() {
            return Ok(ending);
        }
    }
    Ok(None)
}

fn is_printable_ascii(bytes: &[u8]) -> bool {
    // Without an early exit, this loop is vectorised.
    bytes.iter().fold(true, |all, byte| all & (b' '..=b'~').contains(byte))
}

fn clean(raw: &mut Vec<u8>) -> String {
    // This also reads UTF-16 that has no byte-order mark, or was appended to another encoding.
    raw.retain(|&byte| byte != 0);
    let mut characters = raw.utf8_chunks().flat_map(|chunk| {
        let latin1 = chunk.invalid().iter().map(|&byte| char::from(byte));
        chunk.valid().chars().chain(latin1)
    });
    let mut text = String::with_capacity(raw.len());
    while let Some(character) = characters.next() {
        match character {
            ESCAPE => text.extend(skip_escape_sequence(&mut characters)),
            '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{ad}' => {}
            // Word processors and blogs put dashes in place of hyphens.
            '\u{2010}'..='\u{2015}' | '\u{2212}' => text.push('-'),
            // The full-width forms of ASCII, from East Asian input methods.
            '\u{ff01}'..='\u{ff5e}' => text.extend(char::from_u32(character as u32 - 0xfee0)),
            _ if character.is_whitespace() => text.push(' '),
            _ if character.is_control() => {}
            _ => text.push(character),
        }
    }
    text
}

/// Skips what follows an escape character (ECMA-48). An `@` is handed back: no logger ends a
/// sequence with one, so it starts a trace record that follows a sequence cut off by a reset.
fn skip_escape_sequence(rest: &mut impl Iterator<Item = char>) -> Option<char> {
    let last = match rest.next()? {
        '[' => rest.find(|character| !(' '..='?').contains(character))?,
        ']' => match rest.find(|&character| character == BELL || character == ESCAPE)? {
            ESCAPE => rest.next()?,
            bell => bell,
        },
        ' '..='/' => rest.next()?,
        last => last,
    };
    (last == '@').then_some(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: &[u8]) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for_each_line(bytes, |line| {
            lines.push(format!("{}:{}", line.number, line.text));
            Ok(())
        })?;
        Ok(lines)
    }

    #[test]
    fn every_line_ending_gives_the_editors_line_numbers() {
        for ending in ["\n", "\r\n", "\r", "\r\r\n", "\n\r"] {
            let text = ["a", "", "b", "c"].join(ending);
            assert_eq!(lines(text.as_bytes()).unwrap(), ["1:a", "3:b", "4:c"], "{ending:?}");
        }
    }

    #[test]
    fn terminal_codes_and_odd_spaces_go() {
        let text = "\x1b]0;title\x07\x1b[1;32ma\x1b(B\x1b[m\u{a0}b\tc\u{200b}\x1bc\x1b[@trace";
        assert_eq!(lines(text.as_bytes()).unwrap(), ["1:a b c@trace"]);
        assert_eq!(lines(b"caf\xe9\xa0x").unwrap(), ["1:café x"]);
    }

    #[test]
    fn what_is_not_text_is_named() {
        assert!(lines(b"\x1f\x8b\x08\0").unwrap_err().to_string().contains("gzip"));
        let endless = for_each_line(std::io::repeat(b'x'), |_| Ok(())).unwrap_err();
        assert_eq!(endless.to_string(), "line 1 is longer than the limit of 16 MiB");
    }
}
