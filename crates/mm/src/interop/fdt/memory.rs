//! What a device tree says about memory.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::reader::{Bytes, Cells, Node, Tree};
use crate::MapError::{self, DamagedDeviceTree, NoMemoryNode, UnsupportedDeviceTree};
use crate::boot::listing::{Entry, Listing, Role};

/// What the specification assumes of a root that does not say.
const DEFAULT_CELLS: Cells = Cells { address: 2, size: 1 };
const RESERVATION_CELLS: Cells = Cells { address: 2, size: 2 };

const FIRMWARE: Role = Role::Kept("firmware");

type Visit<'a> = &'a mut dyn FnMut(Entry);

/// A tree, and the two things in RAM that it does not mention.
pub(super) struct Machine<'a> {
    pub(super) tree: Tree<'a>,
    pub(super) tree_addresses: Range<u64>,
    pub(super) kernel: Range<u64>,
}

impl Listing for Machine<'_> {
    fn read(&self, visit: Visit<'_>) -> Result<(), MapError> {
        visit(claim(self.kernel.clone(), Role::Kept("kernel")));
        visit(claim(self.tree_addresses.clone(), Role::Reclaimable("device tree")));

        let mut root = self.tree.root;
        let cells = root.cells(DEFAULT_CELLS)?;
        let (mut has_memory, mut initrd) = (false, 0..0);
        while let Some(node) = root.next_child()? {
            if node.is_named("reserved-memory") {
                read_reserved_memory(node, cells, visit)?;
            } else if node.is_named("chosen") {
                read_memory_limit(&node, cells, visit)?;
                initrd = initrd_of(&node)?;
                visit(claim(initrd.clone(), Role::Reclaimable("initrd")));
            } else if node.property("device_type")? == Some(b"memory\0") && node.is_enabled()? {
                read_memory(&node, cells, visit)?;
                has_memory = true;
            }
        }
        read_reservation_block(self.tree.reservations, initrd, visit)?;
        if has_memory { Ok(()) } else { Err(NoMemoryNode) }
    }
}

/// A claim on whatever RAM lies among `bytes`.
fn claim(bytes: Range<u64>, role: Role) -> Entry {
    Entry { bytes, role, is_ram: false }
}

fn read_memory(node: &Node<'_>, cells: Cells, visit: Visit<'_>) -> Result<(), MapError> {
    let ranges = node.property("linux,usable-memory")?.or(node.property("reg")?);
    let mut ranges = Bytes(ranges.ok_or(DamagedDeviceTree)?);
    while !ranges.is_empty() {
        let bytes = ranges.range(cells)?;
        visit(Entry::area(bytes.start, bytes.end - bytes.start, Role::Free));
    }
    Ok(())
}

fn read_reserved_memory(
    mut parent: Node<'_>,
    root_cells: Cells,
    visit: Visit<'_>,
) -> Result<(), MapError> {
    let cells = parent.cells(root_cells)?;
    let mut translations = Bytes(parent.property("ranges")?.unwrap_or_default());
    while !translations.is_empty() {
        if translations.number(cells.address)? != translations.number(root_cells.address)? {
            return Err(UnsupportedDeviceTree);
        }
        translations.number(cells.size)?;
    }
    while let Some(region) = parent.next_child()? {
        if region.is_enabled()? {
            read_reserved_region(&region, cells, visit)?;
        }
    }
    Ok(())
}

fn read_reserved_region(region: &Node<'_>, cells: Cells, visit: Visit<'_>) -> Result<(), MapError> {
    let mut ranges = match region.property("reg")? {
        Some(reg) if !reg.is_empty() => Bytes(reg),
        // It asks the kernel to find it a place, so nothing is there yet.
        None if region.number("size")?.is_some() => return Ok(()),
        _ => return Err(DamagedDeviceTree),
    };
    let role = if region.property("no-map")?.is_some() { Role::Unusable } else { FIRMWARE };
    while !ranges.is_empty() {
        visit(claim(ranges.range(cells)?, role));
    }
    Ok(())
}

/// A kernel that is started after a crash must keep to one range.
fn read_memory_limit(chosen: &Node<'_>, cells: Cells, visit: Visit<'_>) -> Result<(), MapError> {
    if let Some(value) = chosen.property("linux,usable-memory-range")? {
        let allowed = Bytes(value).range(cells)?;
        visit(claim(0..allowed.start, Role::Unusable));
        visit(claim(allowed.end..u64::MAX, Role::Unusable));
    }
    Ok(())
}

fn initrd_of(chosen: &Node<'_>) -> Result<Range<u64>, MapError> {
    match (chosen.number("linux,initrd-start")?, chosen.number("linux,initrd-end")?) {
        (None, None) => Ok(0..0),
        (Some(start), Some(end)) if start <= end => Ok(start..end),
        _ => Err(DamagedDeviceTree),
    }
}

fn read_reservation_block(
    mut block: Bytes<'_>,
    initrd: Range<u64>,
    visit: Visit<'_>,
) -> Result<(), MapError> {
    loop {
        let bytes = block.range(RESERVATION_CELLS)?;
        if bytes == (0..0) {
            return Ok(());
        }
        // U-Boot lists the initrd here too, which must not keep it from being released.
        if bytes != initrd {
            visit(claim(bytes, FIRMWARE));
        }
    }
}
