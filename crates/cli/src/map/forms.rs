//! The forms in which Linux, Xen and GRUB print one entry of a memory map.
//!
//! Lines arrive in lower case, with single spaces. A type that is in no table here is an error,
//! because it may be a damaged "usable".

use std::ops::Range;

use super::cursor::{Cursor, Parsed};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Usable,
    Reserved,
    /// Linux names the holes between entries since its entries say "System RAM".
    Gap,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub bytes: Range<u64>,
    pub kind: Kind,
    /// Linux numbers EFI's entries from 0.
    pub index: Option<u64>,
}

const E820_USABLE: &[&str] = &["usable", "system ram", "system ram (kernel)"];
const E820_RESERVED: &[&str] = &[
    "reserved",
    "device reserved",
    "soft reserved",
    "acpi data",
    "acpi nvs",
    "unusable",
    "persistent",
    "persistent ram",
];

const GRUB_USABLE: &[&str] = &["available ram", "available"];
const GRUB_RESERVED: &[&str] = &[
    "reserved ram",
    "reserved",
    "acpi reclaimable ram",
    "acpi reclaimable",
    "acpi non-volatile storage ram",
    "acpi non-volatile storage",
    "faulty ram (badram)",
    "badram",
    "persistent ram",
    "ram holding coreboot tables",
    "ram holding firmware code",
    "firmware code",
    "address range not associated with ram",
    "hole",
];

const EFI_USABLE: &[&str] = &[
    "loader code",
    "loader data",
    "boot code",
    "boot data",
    "conventional",
    "conventional memory",
];
const EFI_RESERVED: &[&str] = &[
    "reserved",
    "runtime code",
    "runtime data",
    "unusable",
    "unusable memory",
    "acpi reclaim",
    "acpi reclaim memory",
    "acpi mem nvs",
    "acpi memory nvs",
    "mmio",
    "memory mapped i/o",
    "mmio port",
    "mmio port space",
    "pal code",
    "persistent",
    "persistent memory",
    "unaccepted",
];

/// `[mem FIRST-LAST] TYPE`, `[FIRST, LAST] (TYPE)`, `START - END (TYPE)` or `SIZE @ START (TYPE)`.
pub fn e820(mut line: Cursor) -> Parsed<Entry> {
    let is_gap = line.eat("[gap");
    let bytes = if is_gap || line.eat("[mem") {
        bracketed(&mut line, "-")?
    } else if line.eat("[") {
        bracketed(&mut line, ",")?
    } else if line.rest().split(' ').nth(1) == Some("@") {
        let (length, start) = line.address_pair("@")?;
        sized(start, length)?
    } else {
        let (start, end) = line.address_pair("-")?;
        ordered(start, end)?
    };
    let kind = if is_gap { Kind::Gap } else { e820_type(&mut line)? };
    line.end()?;
    Ok(Entry { bytes, kind, index: None })
}

fn e820_type(line: &mut Cursor) -> Parsed<Kind> {
    if line.eat("type") {
        // Type 1 is printed by name, so this is what is left of a longer number.
        return match line.decimal()? {
            1 => Err(line.missing("the rest of the type")),
            _ => Ok(Kind::Reserved),
        };
    }
    let in_parentheses = line.eat("(");
    let kind = named_type(line, E820_USABLE, E820_RESERVED)?;
    if in_parentheses {
        line.expect(")")?;
    }
    Ok(kind)
}

/// What follows `base_addr`: `= START, length = SIZE, TYPE`.
pub fn lsmmap(mut line: Cursor) -> Parsed<Entry> {
    line.expect("=")?;
    let start = prefixed_hex(&mut line)?;
    for literal in [",", "length", "="] {
        line.expect(literal)?;
    }
    let bytes = sized(start, prefixed_hex(&mut line)?)?;
    line.expect(",")?;
    let kind = if line.eat("type") {
        line.expect("=")?;
        match line.hex()? {
            0 => return Err(line.missing("the rest of the type")),
            1 => Kind::Usable,
            _ => Kind::Reserved,
        }
    } else {
        named_type(&mut line, GRUB_USABLE, GRUB_RESERVED)?
    };
    line.end()?;
    Ok(Entry { bytes, kind, index: None })
}

/// What follows `efi: mem`: `NN: type=N, attr=X, range=[..) (NMB)` or `NN: [NAME|..] range=[..] (NMB)`.
pub fn linux_efi(mut line: Cursor) -> Parsed<Entry> {
    let index = Some(line.decimal()?);
    line.expect(":")?;
    let kind;
    if line.eat("[") {
        kind = efi_type(&mut line)?;
        line.expect("|")?;
        let attributes = line.until(']')?;
        if attributes.contains('[') {
            return Err("its attributes have no end".to_owned());
        }
    } else {
        kind = efi_type(&mut line)?;
        line.expect(", attr=")?;
        line.hex()?;
        line.expect(",")?;
    }
    line.expect("range=[")?;
    let bytes = efi_range(&mut line)?;
    if !line.eat(")") {
        line.expect("]")?;
    }
    line.expect("(")?;
    let (stated_mib, actual_mib) = (line.decimal()?, (bytes.end - bytes.start) >> 20);
    line.expect("mb)")?;
    if stated_mib != actual_mib {
        return Err(format!("it says {stated_mib} MB, but its range holds {actual_mib} MB"));
    }
    line.end()?;
    Ok(Entry { bytes, kind, index })
}

/// `FIRST-LAST type=N attr=X`.
pub fn xen_efi(mut line: Cursor) -> Parsed<Entry> {
    let bytes = efi_range(&mut line)?;
    let kind = efi_type(&mut line)?;
    line.expect("attr=")?;
    if line.hex_digits() != 16 {
        return Err("its attributes are cut off".to_owned());
    }
    line.hex()?;
    line.end()?;
    Ok(Entry { bytes, kind, index: None })
}

fn efi_type(line: &mut Cursor) -> Parsed<Kind> {
    if !line.eat("type=") {
        return named_type(line, EFI_USABLE, EFI_RESERVED);
    }
    // Loader code and data, boot services code and data, and conventional memory.
    Ok(if matches!(line.decimal()?, 1..=4 | 7) { Kind::Usable } else { Kind::Reserved })
}

/// EFI deals in whole pages, so the end itself tells whether it is inclusive.
fn efi_range(line: &mut Cursor) -> Parsed<Range<u64>> {
    let (start, end) = line.address_pair("-")?;
    match (start % 4096, end % 4096) {
        (0, 0) => ordered(start, end),
        (0, 4095) => inclusive(start, end),
        _ => Err("its range is not made of whole pages".to_owned()),
    }
}

fn named_type(line: &mut Cursor, usable: &[&str], reserved: &[&str]) -> Parsed<Kind> {
    let usable = usable.iter().map(|name| (name, Kind::Usable));
    let (name, kind) = usable
        .chain(reserved.iter().map(|name| (name, Kind::Reserved)))
        .filter(|(name, _)| line.rest().starts_with(**name))
        .max_by_key(|(name, _)| name.len())
        .ok_or_else(|| line.missing("a memory type"))?;
    line.eat(name);
    Ok(kind)
}

/// Whether `line` holds what follows the range in an e820 or EFI entry.
pub fn has_entry_ending(line: &str) -> bool {
    let mut endings =
        [E820_USABLE, E820_RESERVED, &["type ", "mb)", " attr=0"]].into_iter().flatten();
    endings.any(|ending| line.contains(ending))
}

fn prefixed_hex(line: &mut Cursor) -> Parsed<u64> {
    line.expect("0x")?;
    line.hex()
}

fn bracketed(line: &mut Cursor, separator: &str) -> Parsed<Range<u64>> {
    let (first, last) = line.address_pair(separator)?;
    line.expect("]")?;
    inclusive(first, last)
}

fn inclusive(first: u64, last: u64) -> Parsed<Range<u64>> {
    // An empty entry is printed as ending just before its start, even at address 0.
    if last.wrapping_add(1) == first {
        return Ok(first..first);
    }
    ordered(first, last.saturating_add(1))
}

fn sized(start: u64, length: u64) -> Parsed<Range<u64>> {
    let end = start.checked_add(length).ok_or("its range passes the last address")?;
    Ok(start..end)
}

fn ordered(start: u64, end: u64) -> Parsed<Range<u64>> {
    if start <= end { Ok(start..end) } else { Err("its range ends before it starts".to_owned()) }
}
