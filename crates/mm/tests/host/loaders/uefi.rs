use cleave_mm::MemoryMap;
use uefi_raw::table::boot::{MemoryAttribute as Attribute, MemoryDescriptor, MemoryType as Type};

use super::{reservations, usable};

fn descriptor(ty: Type, phys_start: u64, page_count: u64) -> MemoryDescriptor {
    let att = Attribute::from_bits_retain(0xf);
    MemoryDescriptor { ty, phys_start, page_count, att, ..Default::default() }
}

#[test]
fn types_decide_what_is_free_and_what_comes_later() {
    let mut descriptors = vec![
        descriptor(Type::CONVENTIONAL, 0x10_0000, 0x700),
        descriptor(Type::BOOT_SERVICES_CODE, 0, 8),
        descriptor(Type::BOOT_SERVICES_DATA, 0x8000, 8),
        descriptor(Type::LOADER_CODE, 0x80_0000, 16),
        descriptor(Type::LOADER_DATA, 0x81_0000, 16),
        descriptor(Type::ACPI_RECLAIM, 0x82_0000, 16),
        descriptor(Type::RESERVED, 0x20_0000, 0),
    ];
    for (index, number) in (0..).zip([0, 5, 6, 8, 10, 11, 12, 13, 14, 15, 0x8000_0000]) {
        descriptors.push(descriptor(Type(number), 0x83_0000 + index * 0x1000, 1));
    }
    let map = MemoryMap::from_uefi(&descriptors).unwrap();
    assert_eq!(usable(&map), [0..0x1_0000, 0x10_0000..0x83_0000]);
    assert_eq!(
        reservations(&map),
        [
            ("frame 0", 0..0x1000),
            ("boot services", 0x1000..0x1_0000),
            ("boot loader", 0x80_0000..0x82_0000),
            ("ACPI tables", 0x82_0000..0x83_0000),
        ]
    );
}

#[test]
fn attributes_overrule_the_type() {
    for (att, frames) in [
        (Attribute::WRITE_BACK, 4),
        (Attribute::WRITE_BACK | Attribute::MORE_RELIABLE | Attribute::EXECUTE_PROTECT, 4),
        (Attribute::WRITE_BACK | Attribute::RUNTIME, 0),
        (Attribute::WRITE_BACK | Attribute::SPECIAL_PURPOSE, 0),
        (Attribute::WRITE_BACK | Attribute::NON_VOLATILE, 0),
        (Attribute::UNCACHEABLE | Attribute::WRITE_THROUGH, 0),
    ] {
        for ty in [Type::CONVENTIONAL, Type::BOOT_SERVICES_DATA] {
            let map =
                MemoryMap::from_uefi([&MemoryDescriptor { att, ..descriptor(ty, 0x1000, 4) }]);
            assert_eq!(map.unwrap().usable_frames(), frames, "{ty:?} with {att:?}");
        }
    }
}

#[test]
fn a_page_count_that_overflows_adds_no_ram() {
    let ram = descriptor(Type::CONVENTIONAL, 0x1000, 15);
    for page_count in [(1 << 52) - 1, 1 << 52, (1 << 52) + 1, u64::MAX] {
        for (ty, frames) in [(Type::CONVENTIONAL, 15), (Type::LOADER_DATA, 7), (Type::MMIO, 7)] {
            let map = MemoryMap::from_uefi([&ram, &descriptor(ty, 0x8000, page_count)]).unwrap();
            assert_eq!((map.usable_frames(), map.reserved_frames()), (frames, 0));
        }
    }
}

#[test]
fn memory_above_4_gib_counts_only_on_64_bit_targets() {
    let map = MemoryMap::from_uefi(&[
        descriptor(Type::BOOT_SERVICES_DATA, 0xffff_0000, 32),
        descriptor(Type::CONVENTIONAL, 0x1000_0000_1000, 16),
    ])
    .unwrap();
    let (end, frames) = if usize::BITS == 64 { (0x1_0001_0000, 48) } else { (0xffff_f000, 15) };
    assert_eq!(reservations(&map), [("boot services", 0xffff_0000..end)]);
    assert_eq!(map.usable_frames(), frames);
}
