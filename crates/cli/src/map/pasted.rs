//! One map as it was pasted, and the signs that some of it is missing.

use std::fmt;
use std::ops::RangeInclusive;

use super::cursor::Parsed;
use super::forms::{Entry, Kind};
use super::recognise::Source;
use crate::text::Line;
use crate::text::format::excerpt;

/// Physical addresses have 52 bits.
const ADDRESS_LIMIT: u64 = 1 << 52;
const LOW_MEMORY_END: u64 = 1 << 20;

/// A line that keeps a map from being used.
#[derive(Clone, Debug)]
pub struct Damage {
    pub line: u64,
    message: String,
}

impl Damage {
    pub fn new(line: Line, cause: &str) -> Self {
        let mut message = format!("{cause}\n    {}", excerpt(line.text, 160));
        if line.text.ends_with('=') || line.text.contains("=3D") {
            message +=
                "\nThis looks like a raw e-mail (quoted-printable); copy it from a mail reader.";
        }
        Self { line: line.number, message }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "line {} is a damaged map line: {}", self.line, self.message)
    }
}

#[derive(Clone, Debug)]
pub struct Row {
    pub line: u64,
    pub entry: Entry,
}

#[derive(Clone, Debug)]
pub struct PastedMap {
    pub source: Source,
    pub lines: RangeInclusive<u64>,
    pub rows: Vec<Row>,
    /// The first damaged line.
    pub damage: Option<Damage>,
    /// Where other messages stand between two entries.
    pub interruptions: Vec<u64>,
}

impl PastedMap {
    pub(super) fn new(source: Source, first: Line) -> Self {
        let lines = first.number..=first.number;
        Self { source, lines, rows: Vec::new(), damage: None, interruptions: Vec::new() }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.rows.iter().map(|row| &row.entry).filter(|entry| entry.kind != Kind::Gap)
    }

    /// Every PC's map starts there, so one that does not is an excerpt.
    pub fn has_low_memory(&self) -> bool {
        self.entries().any(|entry| entry.bytes.start < LOW_MEMORY_END)
    }

    pub fn has_ram_above_low_memory(&self) -> bool {
        self.entries().any(is_high_ram)
    }

    pub(super) fn spoil(&mut self, damage: Damage) {
        if self.damage.as_ref().is_none_or(|first| damage.line < first.line) {
            self.damage = Some(damage);
        }
    }

    pub(super) fn add(&mut self, line: Line, entry: Parsed<Entry>) {
        self.lines = *self.lines.start()..=line.number;
        match entry.and_then(|entry| self.check_next(entry)) {
            Ok(entry) => self.rows.push(Row { line: line.number, entry }),
            Err(cause) => self.spoil(Damage::new(line, &cause)),
        }
    }

    fn check_next(&self, entry: Entry) -> Parsed<Entry> {
        let expected = self.rows.len() as u64;
        if self.damage.is_none() && entry.index.is_some_and(|index| index != expected) {
            return Err(format!("entry mem{expected:02} should come here, so lines are missing"));
        }
        if entry.kind == Kind::Usable && entry.bytes.end > ADDRESS_LIMIT {
            return Err("it has RAM beyond the 52 bits of a physical address".to_owned());
        }
        Ok(entry)
    }

    /// Parts the maps of several boots, which `grep` leaves with nothing in between.
    pub(super) fn finish(self) -> Vec<Self> {
        let mut maps = Vec::new();
        let mut starts = self.restarts().into_iter().peekable();
        let mut first_line = *self.lines.start();
        while let Some(start) = starts.next() {
            let next = starts.peek().copied();
            let rows = self.rows[start..next.unwrap_or(self.rows.len())].to_vec();
            let last_line = next.map_or(*self.lines.end(), |next| self.rows[next - 1].line);
            let lines = first_line..=last_line;
            let from = self.interruptions.partition_point(|&line| line < first_line);
            let to = self.interruptions.partition_point(|&line| line <= last_line);
            let interruptions = self.interruptions[from..to].to_vec();
            // Only the first damage is on record, so the maps after it cannot be trusted either.
            let next_line = next.map_or(u64::MAX, |next| self.rows[next].line);
            let damage = self.damage.clone().filter(|damage| damage.line < next_line);
            let mut map = Self { source: self.source, lines, rows, damage, interruptions };
            map.check_gaps();
            maps.push(map);
            first_line = next_line;
        }
        maps
    }

    /// The rows at which a map starts. Entries may be unsorted and may overlap, so a return to the
    /// first address is a new map only if the RAM above 1 MiB is then described a second time.
    fn restarts(&self) -> Vec<usize> {
        let mut starts = vec![0];
        let mut candidate = None;
        let mut first_ram = None;
        for (position, Row { entry, .. }) in self.rows.iter().enumerate() {
            let bytes = &entry.bytes;
            if entry.index.is_some() || bytes.is_empty() {
                continue;
            }
            if is_high_ram(entry) {
                let ram = first_ram.get_or_insert(bytes);
                if let Some(start) = candidate.take()
                    && bytes.start == ram.start
                {
                    starts.push(start);
                }
            } else if first_ram.is_some() && bytes.start == self.rows[0].entry.bytes.start {
                candidate.get_or_insert(position);
            }
        }
        starts
    }

    /// A map that names its gaps leaves no address out, and never ends with a gap.
    fn check_gaps(&mut self) {
        let is_gap = |row: &Row| row.entry.kind == Kind::Gap;
        if self.damage.is_some() || !self.rows.iter().any(is_gap) {
            return;
        }
        let mut pairs = self.rows.array_windows();
        let after_hole = pairs.find(|[a, b]| a.entry.bytes.end < b.entry.bytes.start);
        let missing = after_hole.map(|[_, row]| (row.line, "before"));
        let cut = self.rows.last().filter(|row| is_gap(row)).map(|row| (row.line, "after"));
        if let Some((line, side)) = missing.or(cut) {
            self.spoil(Damage { line, message: format!("the entry {side} it is missing") });
        }
    }
}

fn is_high_ram(entry: &Entry) -> bool {
    entry.kind == Kind::Usable && entry.bytes.end > LOW_MEMORY_END
}
