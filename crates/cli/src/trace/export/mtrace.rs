//! glibc's malloc trace: `@ CALLER OPERATION ADDRESS [SIZE]`, which its `mtrace` script reads.

use std::io::{self, Write};

use super::{Spool, Step};
use crate::trace::blocks::Block;
use crate::trace::ledger::Release;
use crate::trace::sites::{Site, Sites};
use crate::trace::totals::slot;

#[derive(Default)]
pub struct Mtrace {
    body: Spool,
    /// Indexed by site.
    callers: Vec<Option<String>>,
}

impl Mtrace {
    pub fn event(&mut self, step: &Step, sites: &Sites) -> io::Result<()> {
        // The script would call the free of an older block a fault, so it is left out.
        let freed = match step.released {
            Some(Release::Of(block)) => Some(block.granted.addr),
            Some(Release::Unmatched { addr }) => Some(addr),
            Some(Release::OfOlderBlock) | None => None,
        };
        let site = step.now.site;
        let caller = slot(&mut self.callers, site.0).get_or_insert_with(|| caller(&sites[site]));
        let (minus, plus) =
            if freed.is_some() && step.made.is_some() { ('<', '>') } else { ('-', '+') };
        if let Some(addr) = freed {
            writeln!(self.body.0, "@ {caller} {minus} {addr:#x}")?;
        }
        if let Some(block) = step.made {
            writeln!(self.body.0, "@ {caller} {plus} {:#x} {:#x}", block.granted.addr, block.size)?;
        }
        Ok(())
    }

    pub fn vanish(&mut self, block: &Block) -> io::Result<()> {
        writeln!(self.body.0, "- {:#x}", block.granted.addr)
    }

    pub fn write(self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "= Start")?;
        self.body.copy_to(out)?;
        writeln!(out, "= End")
    }
}

/// One word that the script prints as it is. It would hand `PROGRAM:[0x..]` to a shell, and would
/// resolve an address to the innermost inlined function, which is not the user's.
fn caller(site: &Site) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "/.,:_-+".contains(c);
    let word = site.location.as_ref().unwrap_or(&site.function).replace(|c| !is_plain(c), "_");
    if word.is_empty() { "_".to_owned() } else { word }
}
