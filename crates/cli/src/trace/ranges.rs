//! The arenas that are no buddy allocators, as the trace leaves them: live blocks and free ranges.

use super::atlas::{Arena, Atlas, NEVER};
use super::event::{ArenaId, Span};
use super::ledger::Ledger;
use crate::text::format::{count, counted, size, table};

const MAX_LISTED_ARENAS: usize = 40;

/// A section of the summary, or nothing if there is no such arena.
pub fn describe(atlas: &Atlas, ledger: &Ledger) -> String {
    let mut arenas = Vec::new();
    for (id, arena) in &atlas.arenas {
        let is_there = arena.died == NEVER && !atlas.heirs.contains_key(id);
        if let ArenaId::Numbered(number) = *id
            && is_there
            && arena.unit > 0
            && !arena.has_buddies
        {
            arenas.push((number, arena));
        }
    }
    if arenas.is_empty() {
        return String::new();
    }
    let rest = arenas.split_off(arenas.len().min(MAX_LISTED_ARENAS));
    let headings = [">arena", ">size", ">live blocks", ">free ranges", ">free", ">longest"];
    let rows = arenas.iter().map(|&(number, arena)| row(number, arena, atlas, ledger));
    let mut text = format!("\nArenas that keep free ranges\n{}", table(headings, rows));
    if !rest.is_empty() {
        text += &format!("  and {}\n", counted(rest.len() as u64, "more arena"));
    }
    if arenas.iter().any(|(_, arena)| arena.is_older) {
        text += "  What was taken or returned before the trace counts as free.\n";
    }
    text
}

/// It goes by address, since the blocks of an absorbed arena still have that one's number.
fn row(number: u64, arena: &Arena, atlas: &Atlas, ledger: &Ledger) -> [String; 6] {
    let (start, end) = (arena.span.addr, arena.span.end());
    let is_inside =
        |span: &Span| span.arena != ArenaId::Direct && (start..end).contains(&span.addr);
    let mut taken = Vec::from_iter(ledger.live().map(|block| block.granted).filter(is_inside));
    let blocks = taken.len() as u64;
    taken.extend(atlas.regions().map(|region| region.span).filter(is_inside));
    taken.sort_by_key(|span| span.addr);

    let (mut ranges, mut reached) = (Vec::new(), start);
    for span in taken {
        if reached < span.addr {
            ranges.push(span.addr - reached);
        }
        reached = reached.max(span.end());
    }
    if reached < end {
        ranges.push(end - reached);
    }
    [
        number.to_string(),
        size(arena.span.bytes),
        count(blocks),
        count(ranges.len() as u64),
        size(ranges.iter().sum()),
        size(ranges.iter().copied().max().unwrap_or(0)),
    ]
}
