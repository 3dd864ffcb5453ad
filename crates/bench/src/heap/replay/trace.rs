//! The recorder's output, with its addresses turned into slots.

use std::collections::BTreeMap;

/// Gives a slot's block a new size. An empty slot is allocated, and a size of 0 frees.
#[derive(Clone, Copy)]
pub struct Call {
    pub slot: u32,
    pub bytes: u32,
    pub align: u32,
}

/// It ends with every slot empty, so it can be repeated.
#[derive(Default)]
pub struct Trace {
    pub name: String,
    pub calls: Vec<Call>,
    pub slots: usize,
    /// The most requested bytes that are live at once.
    pub peak_bytes: usize,
    /// The number of calls that lead to the peak.
    pub calls_to_peak: usize,
}

pub fn parse(output: &str) -> Vec<Trace> {
    output.split("# ").skip(1).map(parse_one).collect()
}

fn parse_one(text: &str) -> Trace {
    let (name, lines) = text.split_once('\n').expect("a recording starts with its name");
    let mut trace = Trace { name: name.into(), ..Trace::default() };
    let (mut live, mut live_bytes) = (BTreeMap::<usize, Call>::new(), 0);
    // Slots are reused, so that their table takes little of the cache.
    let mut vacant = Vec::new();
    for line in lines.lines() {
        let fields: Vec<usize> = line.split(' ').flat_map(str::parse).collect();
        let [old, new, bytes, align] = fields[..] else { panic!("not a call: {line}") };
        let slot = if old == 0 {
            vacant.pop().unwrap_or(live.len() as u32)
        } else {
            let before = live.remove(&old).expect("a recording frees only its own blocks");
            live_bytes -= before.bytes as usize;
            before.slot
        };
        let call = Call { slot, bytes: bytes as u32, align: align as u32 };
        trace.calls.push(call);
        if new == 0 {
            vacant.push(slot);
            continue;
        }
        live.insert(new, call);
        live_bytes += bytes;
        trace.slots = trace.slots.max(live.len());
        if live_bytes > trace.peak_bytes {
            (trace.peak_bytes, trace.calls_to_peak) = (live_bytes, trace.calls.len());
        }
    }
    // What a library keeps in statics. The order must not depend on the recorder's addresses.
    let mut kept: Vec<_> = live.into_values().map(|call| Call { bytes: 0, ..call }).collect();
    kept.sort_unstable_by_key(|call| call.slot);
    trace.calls.extend(kept);
    trace
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_keeps_its_slot_when_it_moves_and_what_is_left_is_freed() {
        let traces = parse("# a b\n0 16 10 1\n0 32 20 4\n16 64 50 1\n32 0 0 4\n0 16 5 2\n# c\n");
        let [trace, _] = &traces[..] else { panic!("there are two recordings") };
        let calls: Vec<_> = trace.calls.iter().map(|call| (call.slot, call.bytes)).collect();
        assert_eq!(calls, [(0, 10), (1, 20), (0, 50), (1, 0), (1, 5), (0, 0), (1, 0)]);
        assert_eq!((trace.slots, trace.peak_bytes, trace.calls_to_peak), (2, 70, 3));
    }
}
