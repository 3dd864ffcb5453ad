//! The ways in which people save and paste a log.

/// `text` in each of those ways, by name. The lines keep their order.
pub fn forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let each_line = |before: &str, after: &str| -> String {
        text.lines().map(|line| format!("{before}{line}{after}")).collect()
    };
    let windows = each_line("", "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{windows}");
    vec![
        ("CRLF", windows.clone().into()),
        ("CR", each_line("", "\r").into()),
        ("double spacing", each_line("", "\r\r\n\n").into()),
        ("no last newline", text.trim_end().into()),
        ("byte-order mark", marked.clone().into()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 without a mark", utf16(&windows, u16::to_le_bytes)),
        (
            "UTF-16 after UTF-8",
            [b"older text\r\n".to_vec(), utf16(&windows, u16::to_le_bytes)].concat(),
        ),
        (
            "colours",
            each_line("\x1b[32m", "\x1b[0m\x1b[K\n")
                .replace(": ", ": \x1b[1;33m")
                .replace('=', "\x1b[m=")
                .into(),
        ),
        ("e-mail quoting", each_line("> > ", "\n>\n").into()),
        ("timestamps", each_line("[2026-03-01 10:15:00.123] ", "\n").into()),
        ("journal", each_line("Mar 01 10:15:00 desk kernel: ", "   \n").into()),
        ("grep -n", each_line("boot.log:17:", "\n").into()),
        ("no-break spaces", text.replace(' ', "\u{a0}").into()),
        ("full-width brackets", text.replace('(', "（").replace(')', "）").into()),
        ("code fence", format!("Here it is:\n```\n{text}```\nThanks!\n").into()),
        (
            "binary noise",
            [b"\xff\0\x80\x1b[2J\xc9\xcd\xbb caf\xe9\n\0\0", text.as_bytes(), b"\0\0\x1a"].concat(),
        ),
    ]
}
