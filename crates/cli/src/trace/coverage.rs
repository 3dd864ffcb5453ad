//! How much of a boot its trace shows.

use crate::text::format::{count, counted};

#[derive(Default)]
pub struct Coverage {
    /// Events that have a number but no record, whoever lost them.
    pub missing: u64,
    /// Stretches from a `begin` to its `end`.
    pub stretches: u64,
    pub cut_off_line: Option<u64>,
    dropped_by_kernel: u64,
    next_seq: Option<u64>,
    open: Option<Stretch>,
    lacks_begin: bool,
    skipped: u64,
    first_skipped_line: Option<u64>,
}

struct Stretch {
    /// Unknown if the `begin` record is not in the log.
    first_seq: Option<u64>,
}

impl Coverage {
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Opens a stretch at the event `first_seq`, or with `None` at an event that has no `begin`.
    pub fn begin(&mut self, first_seq: Option<u64>) {
        self.stretches += 1;
        self.lacks_begin |= first_seq.is_none();
        self.open = Some(Stretch { first_seq });
        if let Some(seq) = first_seq {
            self.advance_to(seq);
        }
    }

    /// Returns whether events are missing just before this one.
    pub fn event(&mut self, seq: u64) -> bool {
        let has_gap = self.advance_to(seq);
        self.next_seq = Some(seq.saturating_add(1));
        has_gap
    }

    pub fn end(&mut self, events: u64, dropped: u64) {
        let Some(stretch) = self.open.take() else { return };
        self.dropped_by_kernel = self.dropped_by_kernel.saturating_add(dropped);
        if let Some(first_seq) = stretch.first_seq {
            self.advance_to(first_seq.saturating_add(events).saturating_add(dropped));
        }
        // The gaps may lie in a part of the stretch that is not in the log.
        self.missing = self.missing.max(self.dropped_by_kernel);
    }

    pub fn skip(&mut self, line: u64) {
        self.skipped += 1;
        self.first_skipped_line.get_or_insert(line);
    }

    /// If not one record could be read, the first that could not.
    pub fn first_unreadable_line(&self) -> Option<u64> {
        self.first_skipped_line.or(self.cut_off_line).filter(|_| self.stretches == 0)
    }

    fn advance_to(&mut self, seq: u64) -> bool {
        let next_seq = self.next_seq.unwrap_or(seq);
        self.missing = self.missing.saturating_add(seq.saturating_sub(next_seq));
        self.next_seq = Some(seq.max(next_seq));
        seq > next_seq
    }

    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.lacks_begin {
            notes.push(
                "A `@trace begin` is missing, so the start of the trace was cut off.".to_owned(),
            );
        }
        if let Some(line) = self.cut_off_line {
            notes.push(format!("The last record, on line {line}, is cut off and was left out."));
        } else if self.is_open() {
            notes.push("The log stops while tracing is on: it has no `@trace end`.".to_owned());
        }
        if let Some(line) = self.first_skipped_line {
            let records = counted(self.skipped, "damaged record");
            notes.push(format!("Skipped {records}, the first on line {line}."));
        }
        if self.missing > 0 {
            notes.push(format!(
                "Missing: {}, of which the kernel says it dropped {}. A block listed as live may \
                 have been freed by a missing event.",
                counted(self.missing, "event"),
                count(self.dropped_by_kernel),
            ));
        }
        notes
    }
}
