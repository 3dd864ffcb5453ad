//! Switching off through ACPI's sleep state S5.

use core::time::Duration;

use acpi::fadt::Fadt;
use x86_64::instructions::port::Port;

use crate::machine::clock;
use crate::machine::layout::physical_to_pointer;

pub struct PowerSwitch {
    port: u16,
    sleep_type: u8,
}

impl PowerSwitch {
    /// Returns only if the machine is still on a second later.
    pub fn turn_off(self) {
        const SLEEP_ENABLE: u16 = 1 << 13;
        // SAFETY: the firmware names this port and value for switching off.
        unsafe { Port::new(self.port).write(SLEEP_ENABLE | u16::from(self.sleep_type & 7) << 10) };
        clock::delay(Duration::from_secs(1));
    }
}

pub fn power_switch() -> Option<PowerSwitch> {
    let port = super::table::<Fadt>()?.pm1a_control_block().ok()?.address.try_into().ok()?;
    let dsdt = super::tables()?.dsdt().ok()?;
    let start = physical_to_pointer(dsdt.address as u64);
    // SAFETY: the table is mapped, and its checksum has been verified over this length.
    let code = unsafe { core::slice::from_raw_parts(start, dsdt.length as usize) };
    Some(PowerSwitch { port, sleep_type: s5_sleep_type(code)? })
}

/// Firmware declares `_S5_` as a package of constants, which can be read without running any AML.
fn s5_sleep_type(code: &[u8]) -> Option<u8> {
    const PACKAGE: u8 = 0x12;
    const BYTE_FOLLOWS: u8 = 0x0a;
    code.windows(9).find_map(|bytes| match *bytes {
        [b'_', b'S', b'5', b'_', PACKAGE, _length, _count, first, second] => {
            Some(if first == BYTE_FOLLOWS { second } else { first })
        }
        _ => None,
    })
}
