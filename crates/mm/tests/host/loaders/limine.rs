use cleave_mm::{LimineEntry, MemoryMap};

use super::{reservations, usable};

#[test]
fn entries_that_are_not_free_may_be_unaligned_and_overlap() {
    let entries = [
        (0, 0x5_0000, 5),
        (0x5_0000, 0x4_f000, 0),
        (0x9_fc00, 0x400, 1),
        (0x10_0000, 0x10_0000, 0),
        (0x20_0000, 0x2800, 6),
        (0x20_2800, 0x3800, 2),
        (0x20_4400, 0x40, 3),
        (0x20_6000, 0x1000, 4),
        (0x20_7000, 0x1000, 8),
        (0x20_8000, 0x1000, 99),
        (0x30_0000, 0x1_0000, 5),
        (0xfd00_0000, 0x30_0000, 7),
    ];
    let entries = entries.map(|(base, length, kind)| LimineEntry { base, length, kind });
    let map = MemoryMap::from_limine(entries).unwrap();
    assert_eq!(
        usable(&map),
        [0..0x9_f000, 0x10_0000..0x20_4000, 0x20_5000..0x20_6000, 0x30_0000..0x31_0000]
    );
    assert_eq!(
        reservations(&map),
        [
            ("frame 0", 0..0x1000),
            ("boot loader", 0x1000..0x5_0000),
            ("kernel and modules", 0x20_0000..0x20_3000),
            ("ACPI tables", 0x20_3000..0x20_4000),
            ("ACPI tables", 0x20_5000..0x20_6000),
            ("boot loader", 0x30_0000..0x31_0000),
        ]
    );
}

#[test]
#[cfg(target_pointer_width = "64")]
fn the_crates_types_become_the_protocols_numbers() {
    use limine::memory_map::{Entry, EntryType};

    for (number, kind) in [0, 1, 2, 3, 4, 5, 6, 7, 1].into_iter().enumerate() {
        // SAFETY: the type is a transparent `u64`, which the loader writes.
        let entry_type = unsafe { std::mem::transmute::<usize, EntryType>(number) };
        let entry = Entry { base: 0x1000, length: 0x2000, entry_type };
        assert_eq!(LimineEntry::from(&&entry), LimineEntry { base: 0x1000, length: 0x2000, kind });
    }
}
