//! Writes traces for the tests.

use std::fmt::Write;

#[derive(Default)]
pub struct Log {
    pub text: String,
    seq: u64,
    first_seq: u64,
    dropped: u64,
}

impl Log {
    /// A boot that starts tracing with `live` granted bytes in older blocks.
    pub fn new(live: u64) -> Self {
        let mut log = Self::default();
        log.begin(live);
        log
    }

    pub fn begin(&mut self, live: u64) -> &mut Self {
        (self.first_seq, self.dropped) = (self.seq, 0);
        writeln!(self.text, "@trace begin version=1 seq={} level=events live={live} ;", self.seq)
            .unwrap();
        self
    }

    pub fn end(&mut self) -> &mut Self {
        let events = self.seq - self.first_seq - self.dropped;
        writeln!(self.text, "@trace end events={events} dropped={} ;", self.dropped).unwrap();
        self
    }

    pub fn event(&mut self, event: &str) -> &mut Self {
        let seq = self.seq;
        let (seconds, micros, cpu) = (seq / 1_000_000, seq % 1_000_000, seq % 2);
        writeln!(self.text, "@trace {seq} t={seconds}.{micros:06} cpu={cpu} {event} ;").unwrap();
        self.seq += 1;
        self
    }

    pub fn drop_events(&mut self, count: u64) -> &mut Self {
        self.seq += count;
        self.dropped += count;
        self
    }

    pub fn heap(&mut self, operation: &str, addr: u64, size: u64, site: &str) -> &mut Self {
        let granted = size.next_multiple_of(16);
        self.event(&format!(
            "heap {operation} addr={addr:#x} size={size} granted={granted} arena=0 site={site}"
        ))
    }

    pub fn alloc(&mut self, addr: u64, size: u64) -> &mut Self {
        self.heap("alloc", addr, size, "0xa110c")
    }

    pub fn free(&mut self, addr: u64, size: u64) -> &mut Self {
        self.heap("free", addr, size, "0xf4ee")
    }
}
