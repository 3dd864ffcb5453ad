//! What the direct mappings hold for their own use.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::space::Space;
use super::tables::{Level, Table, next_entry};
use super::{DirectMappings, Mmu};
use crate::bookkeeping::Carver;
use crate::{FRAME_BYTES, Platform};

/// The frames that [`DirectMappings`] hold for their own use. Those behind a mapping are its owner's to
/// count. The figures are exact if no other CPU is using the mappings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MappingStats {
    /// The page tables that lead from the root into the window. That includes any that
    /// [`new`](DirectMappings::new) found there and kept.
    pub table_frames: usize,
    /// The record of which addresses are free.
    pub bookkeeping_frames: usize,
}

impl<P: Platform, M: Mmu> DirectMappings<P, M> {
    /// Counts the page tables, by walking them under the lock.
    pub fn stats(&self) -> MappingStats {
        let space = self.space.lock();
        let bookkeeping_bytes = Carver::measure(|carver| Space::new(space.free.units(), carver));
        MappingStats {
            table_frames: self.count_tables_under(&self.root(), self.window.clone()),
            bookkeeping_frames: bookkeeping_bytes.div_ceil(FRAME_BYTES),
        }
    }

    fn count_tables_under(&self, table: &Table<M>, mut addresses: Range<usize>) -> usize {
        if table.level == Level::LEAF {
            return 0;
        }
        let mut tables = 0;
        while let Some(part) = next_entry(&mut addresses, table.level) {
            if let Some(child) = self.child(table, part.start) {
                tables += 1 + self.count_tables_under(&child, part);
            }
        }
        tables
    }
}
