//! Numbers and tables for people.

/// `1234567` as `1,234,567`.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (index, digit) in digits.char_indices() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// `1 block`, `2 blocks`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// `100 B`, `4 KiB`, `1.5 GiB`. A size without a decimal point is exact.
pub fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let name = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    let unit = 1 << (10 * power);
    if bytes.is_multiple_of(unit) {
        format!("{} {name}", bytes / unit)
    } else {
        format!("{:.1} {name}", bytes as f64 / unit as f64)
    }
}

/// At most `limit` characters of text from a user's file, none of which can steer a terminal.
pub fn excerpt(text: &str, limit: usize) -> String {
    let mut characters = text.chars().map(|c| if c.is_control() { '?' } else { c });
    let mut excerpt: String = characters.by_ref().take(limit).collect();
    if characters.next().is_some() {
        excerpt.push('…');
    }
    excerpt
}

/// An indented table. A heading that starts with `>` aligns its column to the right.
pub fn table<'a>(
    headings: impl AsRef<[&'a str]>,
    rows: impl IntoIterator<Item = impl Into<Vec<String>>>,
) -> String {
    let headings = headings.as_ref();
    let titles = headings.iter().map(|heading| heading.trim_start_matches('>').to_owned());
    let rows =
        Vec::from_iter([titles.collect()].into_iter().chain(rows.into_iter().map(Into::into)));
    let width =
        |column: usize| rows.iter().map(|row: &Vec<String>| row[column].chars().count()).max();
    let widths = Vec::from_iter((0..headings.len()).flat_map(width));
    let mut text = String::new();
    for row in &rows {
        let mut line = String::new();
        for ((cell, width), heading) in row.iter().zip(&widths).zip(headings) {
            line += &match heading.starts_with('>') {
                true => format!("  {cell:>width$}"),
                false => format!("  {cell:width$}"),
            };
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers() {
        assert_eq!([0, 999, 1000, 1234567].map(count), ["0", "999", "1,000", "1,234,567"]);
        let sizes = [0, 1023, 4096, 4097, 3 << 29, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "1023 B", "4 KiB", "4.0 KiB", "1.5 GiB", "16.0 EiB"]);
    }
}
