//! Traces that the library writes during the test.

use std::alloc::Layout;
use std::cell::RefCell;
use std::ptr::{self, NonNull};

use cleave_mm::trace::{Event, Level};
use cleave_mm::{CpuId, Heap, Platform};
use serde_json::{Value, json};

use crate::command::{cleave, export};
use crate::logs::Log;
use crate::page::look;

const REGION_BYTES: usize = 8192;

thread_local!(static LOG: RefCell<Log> = RefCell::new(Log::new(0)));

struct Logged;

// SAFETY: it names no CPU, so nothing is shared without a lock.
unsafe impl Platform for Logged {
    fn cpu() -> Option<CpuId> {
        None
    }

    fn trace(event: &Event<'_>) {
        LOG.with_borrow_mut(|log| {
            log.event(&event.to_string());
        });
    }
}

/// A traced heap, and memory for three regions that touch.
struct Traced {
    heap: Heap<Logged>,
    memory: *mut u8,
}

impl Traced {
    fn new(level: Level) -> Self {
        let memory = vec![0_u128; 3 * REGION_BYTES / 16].leak().as_mut_ptr().cast();
        let heap = Heap::empty();
        heap.set_trace(level);
        Self { heap, memory }
    }

    fn add_region(&self, index: usize) {
        let start = self.memory.wrapping_add(index * REGION_BYTES);
        // SAFETY: the memory is leaked, and each region is added once.
        unsafe { self.heap.add_region(ptr::slice_from_raw_parts_mut(start, REGION_BYTES)) }
            .unwrap();
    }

    fn allocate(&self, size: usize) -> NonNull<u8> {
        self.heap.allocate(layout(size)).unwrap()
    }
}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn finish() -> String {
    LOG.with_borrow_mut(|log| log.end().text.clone())
}

/// What the page shows after each event of `log`.
fn look_at_each_event(log: &str) -> Option<Vec<Value>> {
    let mut actions = vec![["#slider", "0"]];
    actions.extend(log.matches(" cpu=").map(|_| ["#forward", ""]));
    Some(look(&export("--html", &[], log), &actions)?.split_off(2))
}

#[test]
fn an_absorbed_arenas_blocks_move_to_the_arena_that_grew() {
    let traced = Traced::new(Level::Events);
    traced.add_region(2);
    let (kept, freed) = (traced.allocate(100), traced.allocate(200));
    traced.add_region(0);
    traced.add_region(1);
    // SAFETY: both are live, with these sizes.
    unsafe {
        traced.heap.deallocate(freed, layout(200));
        assert_eq!(traced.heap.reallocate(kept, layout(100), 300), Some(kept));
    }
    let log = finish();
    let run = cleave(&["trace", "-"], &log);
    run.says("2 joins, 1 absorbed").says("No faults");
    assert_eq!(
        run.last_line(),
        "ok events=8 live_blocks=1 live_bytes=300 peak_bytes=300 dropped=0"
    );
    assert!(!run.report().contains("does not know"));

    let perfetto: Value = serde_json::from_str(&export("--perfetto", &[], &log)).unwrap();
    let events = perfetto["traceEvents"].as_array().unwrap();
    let join = &events.iter().rfind(|event| event["name"] == "arena join").unwrap()["args"];
    assert_eq!([&join["arena"], &join["from"]], [1, 0]);

    let Some(seen) = look_at_each_event(&log) else { return };
    let row = |arena: u64, event: usize, live: u64| {
        let size = seen[event]["caption"].as_str().unwrap().split_once("size=").unwrap().1;
        let kib = size.split(' ').next().unwrap().parse::<f64>().unwrap() / 1024.0;
        // JavaScript rounds a tie up.
        let kib = if kib.fract() == 0.0 { format!("{kib}") } else { format!("{:.1}", kib + 1e-6) };
        format!("Arena {arena}, {kib} KiB{live} B live")
    };
    assert_eq!(seen[3]["arenas"], json!([row(0, 0, 300), row(1, 3, 0)]));
    assert_eq!(seen[4]["arenas"], json!([row(0, 0, 300), row(1, 4, 0)]));
    assert_eq!(seen[5]["arenas"], json!([row(1, 5, 300)]));
    assert_eq!(seen[6]["arenas"], json!([row(1, 5, 100)]));
    assert_eq!(seen[7]["arenas"], json!([row(1, 5, 300)]));
    assert_eq!(seen[5]["blocks"], json!([format!("{kept:p}"), format!("{freed:p}")]));
}

#[test]
fn a_join_that_makes_no_sense_is_refused() {
    for (from, error) in [("0", "`from` is the arena itself"), ("x", "from is `x`")] {
        let mut log = Log::new(0);
        log.event(&format!("arena join addr=0x1000 size=4096 arena=0 from={from}")).end();
        cleave(&["trace", "-"], &log.text).fails_with(error);
    }
}

#[test]
fn the_tree_has_the_free_blocks_that_each_split_and_merge_lists() {
    let traced = Traced::new(Level::Detail);
    traced.add_region(2);
    let mut blocks = [40, 700, 230, 1000].map(|size| (traced.allocate(size), size));
    traced.add_region(0);
    traced.add_region(1);
    for (round, new_size) in [500, 90, 1500, 20, 30, 2100, 210, 900].into_iter().enumerate() {
        let (block, size) = blocks[round % 4];
        // SAFETY: it is live, with this size.
        let resized = unsafe { traced.heap.reallocate(block, layout(size), new_size) };
        blocks[round % 4] = (resized.unwrap(), new_size);
    }
    for (block, size) in blocks {
        // SAFETY: as above.
        unsafe { traced.heap.deallocate(block, layout(size)) };
    }
    let log = finish();
    assert!(log.contains("buddy split") && log.contains("buddy merge"));
    let Some(seen) = look_at_each_event(&log) else { return };
    for (line, seen) in log.lines().skip(1).zip(&seen) {
        let Some((_, list)) = line.trim_end_matches(" ;").split_once(" free=") else { continue };
        let mut listed = Vec::new();
        for (count, size) in list.split(',').filter_map(|entry| entry.split_once('x')) {
            let bytes = size.trim_end_matches('K').parse::<u64>().unwrap();
            let bytes = if size.ends_with('K') { bytes << 10 } else { bytes };
            listed.extend(vec![bytes; count.parse().unwrap()]);
        }
        // The list leaves out the block that is being worked on, which the tree shows.
        if line.contains("buddy merge") {
            let size = line.split_once("size=").unwrap().1.split(' ').next().unwrap();
            listed.push(size.parse().unwrap());
        }
        let mut free = seen["free"].as_array().unwrap().clone();
        for bytes in listed {
            let index = free.iter().position(|cell| *cell == bytes);
            free.swap_remove(
                index.unwrap_or_else(|| panic!("{line}: the tree has {}", seen["free"])),
            );
        }
    }
}
