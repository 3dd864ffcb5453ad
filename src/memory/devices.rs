//! Mapping the devices that the floors below drive.

use cleave_mm::{Caching, FRAME_BYTES, PageError, PhysAddr};

use super::mappings;
use crate::console::{self, Display};
use crate::machine::apic;

pub fn map_apic() -> Result<(), PageError> {
    // SAFETY: the page has only these registers, and is uncached in the window too. It is leaked.
    unsafe {
        let registers =
            mappings().map_device(PhysAddr(apic::address()), FRAME_BYTES, Caching::Uncached)?;
        apic::attach(registers.leak().as_ptr().cast());
    }
    Ok(())
}

pub fn map_frame_buffer(display: Display) -> Result<(), PageError> {
    let (start, bytes) = (PhysAddr(display.memory().start), display.memory().count());
    // SAFETY: it is a frame buffer, which the window leaves out. It is leaked.
    unsafe {
        let memory = mappings().map_device(start, bytes, Caching::WriteCombining)?;
        console::attach_screen(display, memory.leak().as_ptr().cast());
    }
    Ok(())
}
