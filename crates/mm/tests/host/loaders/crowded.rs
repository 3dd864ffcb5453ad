//! Lists that are longer than the map's tables. All loaders share this code; Limine's stands for them.

use cleave_mm::{LimineEntry, MapError, MemoryMap};

use super::{addresses, reservations};
use crate::support::Random;

const FREE: u64 = 0;
const HOLE: u64 = 1;
const ACPI: u64 = 2;
const LOADER: u64 = 5;
const KERNEL: u64 = 6;

/// Entries of so many frames each, side by side from frame 1 on.
fn side_by_side(pieces: impl IntoIterator<Item = (u64, u64)>) -> Vec<LimineEntry> {
    let (mut entries, mut base) = (Vec::new(), 0x1000);
    for (kind, frames) in pieces {
        entries.push(LimineEntry { base, length: frames << 12, kind });
        base += frames << 12;
    }
    entries
}

fn map_of(pieces: impl IntoIterator<Item = (u64, u64)>) -> MemoryMap {
    MemoryMap::from_limine(side_by_side(pieces)).unwrap()
}

#[test]
fn pieces_are_joined_across_the_smallest_gaps() {
    // The gaps are 1 to 100 frames, shuffled. 101 pieces need 53 joins.
    let pieces = (0..100).flat_map(|index| [(LOADER, 2), (FREE, index * 37 % 100 + 1)]);
    let map = map_of(pieces.chain([(LOADER, 2), (FREE, 10_000)]));
    assert_eq!(reservations(&map).len(), 48);
    assert_eq!(map.usable_frames(), 202 + 5050 + 10_000);
    assert_eq!(map.reserved_frames(), 202 + (1..=53).sum::<usize>());
}

#[test]
fn the_smallest_pieces_are_left_out_if_none_can_be_joined() {
    for (kind, between) in [(LOADER, HOLE), (KERNEL, FREE)] {
        let map = map_of((0..60).flat_map(|index| [(kind, index * 7 % 60 + 1), (between, 1)]));
        assert_eq!(reservations(&map).len(), 48);
        assert_eq!(map.reserved_frames(), (13..=60).sum::<usize>());
        assert_eq!(
            map.usable_frames() - map.reserved_frames(),
            if between == FREE { 60 } else { 0 }
        );
    }
}

#[test]
fn a_join_does_not_take_the_ram_that_the_kernel_starts_on() {
    let apart = (0..47).flat_map(|_| [(LOADER, 2), (HOLE, 1)]);
    let map = map_of(apart.chain([(LOADER, 1), (FREE, 10_000), (LOADER, 2)]));
    assert_eq!((map.usable_frames(), map.reserved_frames()), (10_096, 96));
}

#[test]
fn leaving_pieces_out_leaves_the_user_room_to_split_runs() {
    let pieces = (0..200).flat_map(|_| [(LOADER, 1), (FREE, 1), (ACPI, 1), (FREE, 1)]);
    let mut map = map_of(pieces.chain([(FREE, 10_000)]));
    let largest = map.available().last().unwrap();
    assert_eq!(largest.count(), 10_001);
    for index in 1..=16 {
        let start = addresses(largest).start + index * 0x2000;
        assert_eq!(map.reserve(start..start + 1, "mine"), Ok(()));
    }
}

#[test]
fn only_the_final_count_of_runs_matters() {
    let mut entries = side_by_side((0..300).flat_map(|_| [(FREE, 1), (LOADER, 0), (FREE, 1)]));
    entries.sort_by_key(|entry| entry.base & 0x1000);
    assert_eq!(MemoryMap::from_limine(entries).unwrap().usable_frames(), 600);

    let islands = |count| side_by_side((0..count).flat_map(|_| [(FREE, 1), (HOLE, 1)]));
    assert_eq!(MemoryMap::from_limine(islands(256)).unwrap().usable_frames(), 256);
    assert_eq!(MemoryMap::from_limine(islands(257)).err(), Some(MapError::TooManyRuns));
}

#[test]
fn no_frame_in_use_is_ever_free_or_released_for_another_reason() {
    for seed in 0..100 {
        let mut random = Random(seed);
        let mut entries = vec![LimineEntry { base: 0, length: 1000 << 12, kind: FREE }];
        for _ in 0..random.below(200) {
            let kind = [HOLE, ACPI, KERNEL, LOADER, LOADER, LOADER][random.below(6)];
            let (base, length) = (random.below(1000 << 12) as u64, random.below(0x4000) as u64 + 1);
            entries.push(LimineEntry { base, length, kind });
        }
        let map = MemoryMap::from_limine(entries.iter().copied()).unwrap();
        let mut given: Vec<_> = map.available().map(|run| ("free", addresses(run))).collect();
        given.extend(reservations(&map));
        for (reason, range) in given {
            assert_eq!(range.start == 0, reason == "frame 0", "seed {seed}");
            let allowed: &[u64] = match reason {
                "free" => &[FREE],
                "boot loader" => &[FREE, LOADER],
                "ACPI tables" => &[FREE, ACPI],
                "shared" => &[FREE, LOADER, ACPI],
                _ => &[FREE, LOADER, ACPI, KERNEL],
            };
            for entry in &entries {
                let touches = entry.base < range.end && range.start < entry.base + entry.length;
                assert!(
                    !touches || allowed.contains(&entry.kind),
                    "seed {seed}: {entry:?} in {reason}"
                );
            }
        }
    }
}
