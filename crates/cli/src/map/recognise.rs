//! Telling map lines from the rest of a log, whatever stands in front of them.

use super::cursor::{Cursor, Parsed};
use super::forms::{self, Entry};

/// Who printed a map. The order is that of preference: closest to what GRUB hands over first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Firmware,
    Efi,
    /// Changed by Linux or made up by a hypervisor.
    Edited,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Source {
    pub name: &'static str,
    pub origin: Origin,
}

pub const LINUX_EFI: Source = Source { name: "EFI", origin: Origin::Efi };
const XEN_EFI: Source = Source { name: "Xen's EFI", origin: Origin::Efi };
const XEN: Source = Source { name: "Xen's e820", origin: Origin::Firmware };
const GRUB: Source = Source { name: "GRUB's lsmmap", origin: Origin::Firmware };

const E820_LABELS: [(&str, Source); 7] = [
    ("bios-e820:", Source { name: "BIOS-e820", origin: Origin::Firmware }),
    ("bios-e801:", Source { name: "BIOS-e801", origin: Origin::Firmware }),
    ("bios-88:", Source { name: "BIOS-88", origin: Origin::Firmware }),
    ("user:", Source { name: "user-defined e820", origin: Origin::Edited }),
    ("modified:", Source { name: "modified e820", origin: Origin::Edited }),
    ("reserve setup_data:", Source { name: "extended e820", origin: Origin::Edited }),
    ("xen:", Source { name: "Xen guest's e820", origin: Origin::Edited }),
];

/// The line as the other functions here take it: lower case, single spaces, no e-mail quoting.
pub fn normalise(line: &str, normal: &mut String) {
    normal.clear();
    for word in line.trim_start_matches(['>', ' ']).split_ascii_whitespace() {
        if !normal.is_empty() {
            normal.push(' ');
        }
        normal.push_str(word);
    }
    normal.make_ascii_lowercase();
}

/// If the line is meant to be an entry: whose, and the entry or what is wrong with it.
pub fn entry(line: &str) -> Option<(Source, Parsed<Entry>)> {
    let after = |label: &str| {
        // `contains` is much faster than a search for the place, and most lines hold no label.
        let (before, rest) = line.contains(label).then(|| line.split_once(label))??;
        (!before.contains("grep")).then(|| Cursor::new(rest))
    };
    for (label, source) in E820_LABELS {
        let Some(rest) = after(label) else { continue };
        let has_range = rest.hex_digits() >= 12 || { rest }.eat("[mem") || { rest }.eat("[gap");
        // The other labels are everyday words, and this one may turn up in a sentence.
        let is_sentence =
            rest.rest().starts_with(char::is_alphabetic) && !rest.rest().contains('0');
        if has_range || (source.origin == Origin::Firmware && !is_sentence) {
            return Some((source, forms::e820(rest)));
        }
    }
    if let Some(rest) = after("efi: mem").filter(|rest| { *rest }.decimal().is_ok()) {
        return Some((LINUX_EFI, forms::linux_efi(rest)));
    }
    if let Some(rest) = after("base_addr").filter(|rest| rest.rest().starts_with("= "))
        && (line.contains("length") || line.starts_with("base_addr"))
    {
        return Some((GRUB, forms::lsmmap(rest)));
    }
    xen_entry(after("(xen)")?)
}

/// Xen's entries have no label of their own, so their first address has to give them away.
fn xen_entry(mut rest: Cursor) -> Option<(Source, Parsed<Entry>)> {
    let mut timestamp = rest;
    if timestamp.eat("[") && timestamp.until(']').is_ok_and(|time| !time.contains(',')) {
        rest = timestamp;
    }
    let mut address = rest;
    let in_brackets = address.eat("[");
    let digits = address.hex_digits();
    address.hex().ok()?;
    match digits {
        16 if address.eat(if in_brackets { "," } else { "- " }) => Some((XEN, forms::e820(rest))),
        13 if address.eat("-") => Some((XEN_EFI, forms::xen_efi(rest))),
        _ => None,
    }
}

/// Whether the line announces a map.
pub fn is_heading(line: &str) -> bool {
    line.contains("ram map:") || line.contains("memory map:") || line.ends_with("> lsmmap")
}

/// Whether a line that is no entry, but stands next to the entry `neighbour`, is what is left of one.
pub fn is_remnant(line: &str, neighbour: &str) -> bool {
    let mask = |byte: u8| if byte.is_ascii_digit() { b'0' } else { byte };
    let same_start = line.bytes().zip(neighbour.bytes()).take_while(|&(a, b)| mask(a) == mask(b));
    let is_start = same_start.count() == line.len()
        && line.contains(|c: char| c.is_alphanumeric() || "[(".contains(c));
    is_start || resembles_entry(line)
}

/// Whether the line holds the numbers of an entry, and is not one of Linux's remarks on its map.
pub fn resembles_entry(line: &str) -> bool {
    if ["update", "remov", "==>", "grep"].iter().any(|word| line.contains(word)) {
        return false;
    }
    let has_address = line.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() >= 12);
    let is_lsmmap = ["base_addr", ", length = 0x", ", type = 0x", "available ram", "reserved ram"]
        .iter()
        .any(|part| line.contains(part));
    let is_cut = line.contains("(xen) [0000") || line.contains("(xen) 0000");
    is_lsmmap || is_cut || (has_address && forms::has_entry_ending(line))
}

/// Whether the line is someone's mark for lines left out.
pub fn is_omission(line: &str) -> bool {
    let word = line.trim_matches(|c: char| c.is_ascii_punctuation() || c == ' ' || c == '…');
    let has_dots = line.contains("..") || line.contains('…');
    matches!(word, "snip" | "snipped" | "cut" | "truncated") || (has_dots && word.is_empty())
}
