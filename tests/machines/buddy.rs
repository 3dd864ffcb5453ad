//! The kernel's heap beside a textbook buddy allocator, which shares no code with it.

use std::collections::HashSet;
use std::ops::Range;

use crate::session::*;

const LEAST_ORDER: usize = 4;
const MOST_ORDER: usize = 22;
const CALLS: usize = 1200;

/// One stack of free blocks for each order, which all arenas share.
struct Textbook {
    arenas: Vec<(u64, Range<u64>)>,
    lists: Vec<Vec<u64>>,
    /// What the detailed trace should say, since it was last compared.
    events: Vec<String>,
}

impl Textbook {
    /// From what `arenas` prints of a heap that nobody has used.
    fn new(listing: &str) -> Self {
        let mut model = Self { arenas: Vec::new(), lists: vec![Vec::new(); 64], events: vec![] };
        for line in listing.lines().filter(|line| line.contains(" 0x")) {
            let words: Vec<_> = line.split_whitespace().collect();
            let start = u64::from_str_radix(&words[2][2..], 16).unwrap();
            let power = ["B", "KiB", "MiB", "GiB"].iter().position(|&unit| unit == words[4]);
            let bytes = words[3].parse::<u64>().unwrap() << (10 * power.unwrap());
            assert!(bytes.is_power_of_two() && start.is_multiple_of(bytes), "{line}");
            assert_eq!(words[7], "0", "it is in use: {line}");
            model.arenas.push((words[0].parse().unwrap(), start..start + bytes));
            model.lists[bytes.ilog2() as usize].push(start);
        }
        model
    }

    fn allocate(&mut self, wanted: usize) -> Option<u64> {
        let mut order = (wanted..self.lists.len()).find(|&order| !self.lists[order].is_empty())?;
        let block = self.lists[order].pop()?;
        while order > wanted {
            order -= 1;
            self.lists[order].push(block + (1 << order));
            self.note("split", block, order + 1);
        }
        Some(block)
    }

    fn free(&mut self, mut block: u64, mut order: usize) {
        let (_, arena) = self.arena_of(block);
        loop {
            let buddy = block ^ (1 << order);
            let place = self.lists[order].iter().position(|&free| free == buddy);
            let Some(place) = place.filter(|_| arena.contains(&buddy)) else { break };
            self.lists[order].remove(place);
            (block, order) = (block.min(buddy), order + 1);
            self.note("merge", block, order);
        }
        self.lists[order].push(block);
    }

    fn arena_of(&self, block: u64) -> (u64, Range<u64>) {
        self.arenas.iter().find(|(_, arena)| arena.contains(&block)).unwrap().clone()
    }

    fn note(&mut self, step: &str, block: u64, order: usize) {
        let ((id, arena), mut counts) = (self.arena_of(block), Vec::new());
        for (order, list) in self.lists.iter().enumerate() {
            let count = list.iter().filter(|free| arena.contains(free)).count();
            if count > 0 {
                let unit = ["", "K", "M", "G"][order / 10];
                counts.push(format!("{count}x{}{unit}", 1 << (order % 10)));
            }
        }
        let free = if counts.is_empty() { "none".into() } else { counts.join(",") };
        let size = 1_u64 << order;
        self.events.push(format!("{step} addr={block:#x} size={size} arena={id} free={free} ;"));
    }
}

/// Runs a command, whose splits and merges must be those that the model has just made.
fn expect_steps(shell: &mut Session, model: &mut Textbook, command: &str) -> Answer {
    let answer = shell.ok(command);
    let traced = answer.0.lines().filter_map(|line| Some(line.split_once(" buddy ")?.1));
    assert_eq!(Vec::from_iter(traced), std::mem::take(&mut model.events), "at `{command}`");
    answer
}

fn follow_the_textbook(options: &str, mut seed: u64) {
    let mut below = |limit: usize| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 33) as usize % limit
    };
    let mut shell = Session::boot(options);
    let unused = shell.ok("arenas").0;
    let mut model = Textbook::new(&unused);
    // A traced heap has no caches, so each call reaches the lists.
    shell.ok("trace on detail");

    let (mut live, mut arenas_used, mut call) = (Vec::new(), HashSet::new(), 0);
    while call < CALLS || !live.is_empty() {
        // Use rises and falls in waves, so that lists grow long and arenas become whole again.
        let allocations_in_ten = if call / 200 % 2 == 0 { 7 } else { 3 };
        let is_allocation = call < CALLS && (live.is_empty() || below(10) < allocations_in_ten);
        call += 1;
        if !is_allocation {
            let (block, order) = live.swap_remove(below(live.len()));
            model.free(block, order);
            expect_steps(&mut shell, &mut model, &format!("free {block:#x}"));
            continue;
        }
        let most = if below(4) == 0 { MOST_ORDER } else { 11 };
        let order = LEAST_ORDER + below(most + 1 - LEAST_ORDER);
        // Where the textbook has no block, the heap would grow.
        let Some(block) = model.allocate(order) else { continue };
        let answer = expect_steps(&mut shell, &mut model, &format!("alloc {}", 1 << order));
        assert_eq!(answer.get("addr"), block, "not {block:#x}: {}", answer.0);
        arenas_used.insert(model.arena_of(block).0);
        live.push((block, order));
    }

    assert_eq!(shell.ok("trace off").get("dropped"), 0);
    let [splits, merges] =
        [" buddy split ", " buddy merge "].map(|step| shell.log.matches(step).count());
    assert!(splits > CALLS / 4 && splits == merges, "{splits} splits, {merges} merges");
    assert!(arenas_used.len() >= 4, "only arenas {arenas_used:?} were used");
    assert_eq!(shell.ok("arenas").0, unused);
    shell.ok("check");
}

#[test]
fn a_textbook_buddy_allocator_predicts_every_address_split_and_merge() {
    follow_the_textbook("--mem 64M --cpus 2", 1);
    follow_the_textbook("--mem 4G --cpus 1", 2);
}
