//! NUMA nodes, from the SRAT (who belongs to which) and the SLIT (how far apart they are).
//!
//! ACPI calls a node a proximity domain, and may number them with gaps. Nodes are the domains in
//! ascending order.

use core::fmt;
use core::ops::Range;

use acpi::AcpiTable;
use acpi::sdt::{SdtHeader, Signature};
use cleave_mm::{MemoryMap, NodeId, Topology, TopologyError};

const LOCAL_DISTANCE: u8 = 10;
const REMOTE_DISTANCE: u8 = 20;

#[derive(Debug, PartialEq)]
pub enum NumaError {
    DamagedSrat,
    DamagedSlit,
    Inconsistent(TopologyError),
}

impl fmt::Display for NumaError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::DamagedSrat => f.write_str("an entry of the SRAT has a wrong length"),
            Self::DamagedSlit => f.write_str("the SLIT does not cover every node"),
            Self::Inconsistent(error) => error.fmt(f),
        }
    }
}

/// The nodes of a machine with an SRAT.
pub struct Nodes<'a> {
    entries: &'a [u8],
    domains: heapless::Vec<u32, { NodeId::LIMIT }>,
    pub topology: Topology,
}

enum Member {
    Cpu { apic_id: u32 },
    Memory(Range<u64>),
}

impl<'a> Nodes<'a> {
    /// Takes what follows each table's standard header.
    pub fn parse(srat: &'a [u8], slit: Option<&[u8]>, map: &MemoryMap) -> Result<Self, NumaError> {
        let entries = srat.get(12..).ok_or(NumaError::DamagedSrat)?;
        if split(entries).map(<[u8]>::len).sum::<usize>() != entries.len() {
            return Err(NumaError::DamagedSrat);
        }
        let mut nodes =
            Self { entries, domains: heapless::Vec::new(), topology: Topology::ONE_NODE };
        for (domain, _) in members(entries) {
            if let Err(place) = nodes.domains.binary_search(&domain) {
                let inserted = nodes.domains.insert(place, domain);
                inserted.map_err(|_| NumaError::Inconsistent(TopologyError::PastLimit))?;
            }
        }

        let mut distances = [[0; NodeId::LIMIT]; NodeId::LIMIT];
        for (row, &from) in distances.iter_mut().zip(&nodes.domains) {
            for (cell, &to) in row.iter_mut().zip(&nodes.domains) {
                *cell = distance(slit, from, to).ok_or(NumaError::DamagedSlit)?;
            }
        }
        let memory = members(entries).filter_map(|(domain, member)| match member {
            Member::Memory(range) => Some((range, nodes.node(domain)?)),
            Member::Cpu { .. } => None,
        });
        let distance = |from: NodeId, to: NodeId| distances[from.index()][to.index()];
        let topology = Topology::new(map, nodes.domains.len(), memory, distance);
        nodes.topology = topology.map_err(NumaError::Inconsistent)?;
        Ok(nodes)
    }

    pub fn node_of_cpu(&self, id: u32) -> Option<NodeId> {
        let mut members = members(self.entries);
        let (domain, _) =
            members.find(|(_, it)| matches!(it, Member::Cpu { apic_id } if *apic_id == id))?;
        self.node(domain)
    }

    fn node(&self, domain: u32) -> Option<NodeId> {
        NodeId::new(self.domains.binary_search(&domain).ok()?)
    }
}

/// Reads the firmware's tables. Gives `None` if there is no SRAT.
pub(crate) fn read(map: &MemoryMap) -> Option<Result<Nodes<'static>, NumaError>> {
    let srat = super::table::<Srat>().map(|table| body(&table.0))?;
    Some(Nodes::parse(srat, super::table::<Slit>().map(|table| body(&table.0)), map))
}

/// Cuts the SRAT into entries, and stops at one whose length cannot be right.
fn split(mut entries: &[u8]) -> impl Iterator<Item = &[u8]> {
    core::iter::from_fn(move || {
        let length = usize::from(*entries.get(1)?);
        let least = [16, 40, 24].get(usize::from(entries[0])).unwrap_or(&2);
        entries.split_off(..length).filter(|_| length >= *least)
    })
}

/// The enabled CPUs and memory ranges, with their domains. Offsets are from ACPI 6.5, section 5.2.16.
fn members(entries: &[u8]) -> impl Iterator<Item = (u32, Member)> {
    split(entries).filter_map(|entry| {
        let word = |at: usize| number(&entry[at..at + 4]) as u32;
        let (flags, domain, member) = match entry[0] {
            0 => {
                let domain = u32::from_le_bytes([entry[2], entry[9], entry[10], entry[11]]);
                (word(4), domain, Member::Cpu { apic_id: entry[3].into() })
            }
            1 => {
                let (start, bytes) = (number(&entry[8..16]), number(&entry[16..24]));
                (word(28), word(2), Member::Memory(start..start.saturating_add(bytes)))
            }
            2 => (word(12), word(4), Member::Cpu { apic_id: word(8) }),
            _ => return None,
        };
        (flags & 1 != 0).then_some((domain, member))
    })
}

/// The SLIT is a count of domains, then a square matrix of bytes.
fn distance(slit: Option<&[u8]>, from: u32, to: u32) -> Option<u8> {
    let Some(slit) = slit else {
        return Some(if from == to { LOCAL_DISTANCE } else { REMOTE_DISTANCE });
    };
    let (count, matrix) = slit.split_at_checked(8)?;
    let count = usize::try_from(number(count)).ok().filter(|&count| count > 0)?;
    matrix.chunks_exact(count).nth(from as usize)?.get(to as usize).copied()
}

fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn body(header: &'static SdtHeader) -> &'static [u8] {
    let bytes = (header.length as usize).saturating_sub(size_of::<SdtHeader>());
    let start = core::ptr::from_ref(header).addr() + size_of::<SdtHeader>();
    // SAFETY: the table is mapped for good, and its checksum has been verified over this length.
    unsafe { core::slice::from_raw_parts(start as *const u8, bytes) }
}

macro_rules! raw_table {
    ($name:ident, $signature:ident) => {
        #[repr(transparent)]
        struct $name(SdtHeader);

        // SAFETY: every table starts with the header, and this type holds nothing else.
        unsafe impl AcpiTable for $name {
            const SIGNATURE: Signature = Signature::$signature;

            fn header(&self) -> &SdtHeader {
                &self.0
            }
        }
    };
}
raw_table!(Srat, SRAT);
raw_table!(Slit, SLIT);
