//! Harts and their timer handlers allocate blocks, and free each other's.

use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use cleave_mm::{CpuId, Lock};

use crate::platform::{Harts, cpu_number};
use crate::println;

/// Each hart goes on until it has had this many of both.
const ROUNDS: usize = 10_000;
const TICKS: usize = 100;

/// Each block is filled with the number of the CPU that allocated it. A `Lock` masks interrupts, so a
/// handler never waits for the code that it interrupted.
static SLOTS: [Lock<Vec<u8>, Harts>; 61] = [const { Lock::new("slot", Vec::new()) }; _];

static TICKS_BY_CPU: [AtomicUsize; CpuId::LIMIT] = [const { AtomicUsize::new(0) }; _];
static FOREIGN_FREES: AtomicUsize = AtomicUsize::new(0);

fn own_ticks() -> &'static AtomicUsize {
    &TICKS_BY_CPU[usize::from(cpu_number())]
}

/// Puts a new block in a slot, and frees the one that was there.
fn swap_block(round: usize) {
    let new = vec![cpu_number(); 1 + round * 97 % 3000];
    let old = core::mem::replace(&mut *SLOTS[round % SLOTS.len()].lock(), new);
    let Some(&owner) = old.first() else { return };
    assert!(old.iter().all(|&byte| byte == owner), "a block was overwritten");
    if owner != cpu_number() {
        FOREIGN_FREES.fetch_add(1, Relaxed);
    }
}

pub fn on_tick() {
    swap_block(own_ticks().fetch_add(1, Relaxed));
}

/// The timer must be running.
pub fn take_part() {
    let mut round = 0;
    while round < ROUNDS || own_ticks().load(Relaxed) < TICKS {
        swap_block(round);
        round += 1;
    }
}

/// Frees the last blocks.
pub fn finish(cpus: usize) {
    for slot in &SLOTS {
        *slot.lock() = Vec::new();
    }
    let ticks: usize = TICKS_BY_CPU.iter().map(|ticks| ticks.load(Relaxed)).sum();
    let foreign_frees = FOREIGN_FREES.load(Relaxed);
    println!("handlers allocated {ticks} blocks, and harts freed {foreign_frees} of each other's");
    assert!(ticks >= cpus * TICKS);
    assert_eq!(foreign_frees > 0, cpus > 1);
}
