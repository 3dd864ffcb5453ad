use bootloader_api::info::MemoryRegionKind::{Bootloader, UnknownBios, UnknownUefi, Usable};
use bootloader_api::info::{MemoryRegion, MemoryRegions};
use cleave_mm::MemoryMap;

use super::{reservations, usable};

#[test]
fn the_loaders_memory_is_kept_and_acpi_tables_are_told_by_the_firmwares_number() {
    let regions = [
        (0, 0x9_fc00, Usable),
        (0x9_fc00, 0xa_0000, UnknownBios(2)),
        (0x10_0000, 0x14_0000, Bootloader),
        (0x14_0000, 0x100_0000, Usable),
        (0x100_0000, 0x120_0000, Bootloader),
        (0x120_0000, 0x7f0_0000, Usable),
        (0x7f0_0000, 0x7f1_0000, UnknownBios(3)),
        (0x7f1_0000, 0x7f2_0000, UnknownUefi(9)),
        (0x7f2_0000, 0x7f3_0000, UnknownBios(9)),
        (0x7f3_0000, 0x7f4_0000, UnknownUefi(3)),
        (0x900_0000, 0x800_0000, Usable),
        (0, 0, Bootloader),
    ];
    let regions = regions.map(|(start, end, kind)| MemoryRegion { start, end, kind });
    let map =
        MemoryMap::from_bootloader_api(&MemoryRegions::from(regions.to_vec().leak())).unwrap();
    assert_eq!(usable(&map), [0..0x9_f000, 0x10_0000..0x7f2_0000]);
    assert_eq!(
        reservations(&map),
        [
            ("frame 0", 0..0x1000),
            ("kernel and modules", 0x10_0000..0x14_0000),
            ("kernel and modules", 0x100_0000..0x120_0000),
            ("ACPI tables", 0x7f0_0000..0x7f2_0000),
        ]
    );
}
