//! What ACPI says about the machine. Without ACPI there is one CPU.

pub mod numa;
mod power;

use core::ptr::NonNull;

use acpi::madt::{Madt, MadtEntry};
use acpi::{AcpiHandler, AcpiTable, AcpiTables, PhysicalMapping};
pub(crate) use power::power_switch;

use super::boot_info;
use crate::machine::layout::physical_to_pointer;

/// Finds tables in the window onto physical memory, where they are mapped for good.
#[derive(Clone)]
struct Window;

impl AcpiHandler for Window {
    unsafe fn map_physical_region<T>(&self, start: usize, size: usize) -> PhysicalMapping<Self, T> {
        let pointer = NonNull::new(physical_to_pointer(start as u64)).expect("the window is high");
        // SAFETY: the window holds the first 4 GiB and every range that is marked as ACPI's.
        unsafe { PhysicalMapping::new(start, pointer, size, size, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}

fn tables() -> Option<AcpiTables<Window>> {
    let (revision, address) = boot_info::get().acpi_root()?;
    // SAFETY: the boot loader copied the address from the firmware, and its checksum holds.
    unsafe { AcpiTables::from_rsdt(Window, revision, address) }.ok()
}

/// The table of this type, if there is one with a correct checksum.
fn table<T: AcpiTable>() -> Option<&'static T> {
    let mapping = tables()?.find_table::<T>().ok()?;
    // SAFETY: tables stay mapped, and their memory is never handed out.
    Some(unsafe { mapping.virtual_start().as_ref() })
}

/// The APIC ids of the CPUs that are present, each once.
pub(crate) fn cpus() -> impl Iterator<Item = u32> {
    // Some firmware lists a CPU both as an APIC and as an x2APIC.
    let is_first = |&(index, id): &(usize, u32)| !listed_cpus().take(index).any(|seen| seen == id);
    listed_cpus().enumerate().filter(is_first).map(|(_, id)| id)
}

fn listed_cpus() -> impl Iterator<Item = u32> {
    const ENABLED: u32 = 1;
    let madt = table::<Madt>().map(core::pin::Pin::static_ref);
    madt.into_iter().flat_map(Madt::entries).filter_map(|entry| match entry {
        MadtEntry::LocalApic(cpu) if cpu.flags & ENABLED != 0 => Some(cpu.apic_id.into()),
        MadtEntry::LocalX2Apic(cpu) if cpu.flags & ENABLED != 0 => Some(cpu.x2apic_id),
        _ => None,
    })
}
