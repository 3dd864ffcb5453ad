//! A list of calls, in which a *slot* stands for a block's address.

use std::collections::HashMap;

/// Gives a slot's block a new size. An empty slot is allocated, and a size of 0 frees.
#[derive(Clone, Copy)]
pub struct Call {
    pub slot: u32,
    pub bytes: u32,
    pub align_log2: u8,
    /// Only frames can be.
    pub is_movable: bool,
}

#[derive(Default)]
pub struct Trace {
    pub name: String,
    /// The recorded calls, and then a free for each block that they leave. So it can be repeated.
    pub calls: Vec<Call>,
    pub recorded_calls: usize,
    pub slots: usize,
    /// The most requested bytes that are live at once, and how many calls lead there.
    pub peak_bytes: usize,
    pub calls_to_peak: usize,
    /// The most that Linux's own allocator held for these calls.
    pub slub_bytes: Option<usize>,
}

impl Trace {
    pub fn recorded(&self) -> &[Call] {
        &self.calls[..self.recorded_calls]
    }
}

/// A trace in the making. Blocks go by *keys*, such as their addresses.
#[derive(Default)]
pub struct Recording {
    trace: Trace,
    live: HashMap<u64, Call>,
    /// Slots are reused, so that their table takes little of the CPU's cache.
    vacant: Vec<u32>,
    pub live_bytes: usize,
}

impl Recording {
    pub fn is_live(&self, key: u64) -> bool {
        self.live.contains_key(&key)
    }

    pub fn allocate(&mut self, key: u64, bytes: u32, align: u32, is_movable: bool) {
        let slot = self.vacant.pop().unwrap_or(self.live.len() as u32);
        self.enter(key, Call { slot, bytes, align_log2: align.ilog2() as u8, is_movable });
    }

    /// With `None`, no block has the `old` key.
    pub fn resize(&mut self, old: u64, new: u64, bytes: u32) -> Option<()> {
        let call = self.leave(old)?;
        self.enter(new, Call { bytes, ..call });
        Some(())
    }

    pub fn free(&mut self, key: u64) -> Option<()> {
        let call = self.leave(key)?;
        self.vacant.push(call.slot);
        self.trace.calls.push(Call { bytes: 0, ..call });
        Some(())
    }

    fn enter(&mut self, key: u64, call: Call) {
        let (trace, call) = (&mut self.trace, Call { bytes: call.bytes.max(1), ..call });
        assert!(self.live.insert(key, call).is_none(), "two live blocks have one key");
        trace.calls.push(call);
        trace.slots = trace.slots.max(self.live.len());
        self.live_bytes += call.bytes as usize;
        if self.live_bytes > trace.peak_bytes {
            (trace.peak_bytes, trace.calls_to_peak) = (self.live_bytes, trace.calls.len());
        }
    }

    fn leave(&mut self, key: u64) -> Option<Call> {
        let call = self.live.remove(&key)?;
        self.live_bytes -= call.bytes as usize;
        Some(call)
    }

    pub fn finish(self, name: &str) -> Trace {
        let mut trace =
            Trace { name: name.into(), recorded_calls: self.trace.calls.len(), ..self.trace };
        trace.calls.extend(self.live.into_values().map(|call| Call { bytes: 0, ..call }));
        // Their order must not depend on the keys.
        trace.calls[trace.recorded_calls..].sort_unstable_by_key(|call| call.slot);
        trace
    }
}
