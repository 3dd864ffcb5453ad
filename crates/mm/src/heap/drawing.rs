//! An arena in text: as a tree if it is a buddy allocator, and otherwise as a row of ranges.
//!
//! ```text
//!   0x00 256 B split
//!   0x00 |-128 B split
//!   0x00 | |-64 B in use a
//!   0x40 | `-64 B split
//!   0x40 |   |-32 B in use a
//!   0x60 |   `-32 B free
//!   0x80 `-128 B free
//! ```
//!
//! Each free leaf is one block of a free list. A block is split if a free or a live one ends inside it.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Range;

use super::address::{UNIT_BYTES, first_aligned_block};
use super::arenas::Piece;
use super::backend::Backend;
use super::policy::Policy;
use super::report::ArenaStats;
use super::source::Source;
use crate::Platform;
use crate::frame::overlap;

const COLUMNS: usize = 80;
/// Apart from its unit, what follows the branches is at most as long as this.
const LABEL_COLUMNS: usize = "512  in use a <".len();
/// A tree with more than this leaves out the smallest, and a longer row joins neighbours.
const MOST_SPLITS: usize = 48;

/// An arena's pieces, one at a time in address order.
struct Pieces<'a, P, S, A> {
    backend: &'a Backend<P, S, A>,
    arena_id: u64,
    span: Range<usize>,
    kind: Piece,
    addresses: Range<usize>,
    /// How far the search for the end of free memory has come.
    ahead: usize,
    /// The live blocks so far, this one included.
    blocks: usize,
}

impl<'a, P: Platform, S: Source, A: Policy> Pieces<'a, P, S, A> {
    fn new(backend: &'a Backend<P, S, A>, arena: &ArenaStats) -> Self {
        // The caller can have changed these.
        let unit = |address: usize| address & !(UNIT_BYTES - 1);
        let span = unit(arena.address)..unit(arena.address.saturating_add(arena.bytes));
        let addresses = span.start..span.start;
        Self {
            backend,
            arena_id: arena.id,
            span,
            kind: Piece::Hole,
            addresses,
            ahead: 0,
            blocks: 0,
        }
    }

    fn advance(&mut self) {
        let start = self.addresses.end;
        let (kind, mut end) = self.look_at(start);
        while kind == Piece::Hole && end < self.span.end {
            let (Piece::Hole, further) = self.look_at(end) else { break };
            end = further;
        }
        (self.kind, self.addresses) = (kind, start..end.min(self.span.end));
        self.blocks += usize::from(kind == Piece::Block);
    }

    fn look_at(&mut self, address: usize) -> (Piece, usize) {
        loop {
            let mut state = self.backend.store.lock();
            let arenas = &mut state.arenas();
            let found =
                [arenas.directory.given_from(address), arenas.directory.grown_around(address)];
            let Some(arena) = found.into_iter().flatten().find(|arena| arena.id == self.arena_id)
            else {
                return (Piece::Hole, self.span.end);
            };
            if let Some(piece) = arenas.piece_at(arena, address, &mut self.ahead) {
                return piece;
            }
        }
    }
}

/// Goes through the tree from the top, lower halves first.
pub(super) struct Lines<'a, P, S, A> {
    pieces: Pieces<'a, P, S, A>,
    /// A span that is no aligned power of two has several roots, one after the other.
    root: Range<usize>,
    block: Range<usize>,
    marked: Range<usize>,
    /// Blocks up to this size are split only on the way to what is marked.
    folded_bytes: usize,
    /// In a row, this many pieces share a line.
    joined_pieces: usize,
}

impl<'a, P: Platform, S: Source, A: Policy> Lines<'a, P, S, A> {
    pub(super) fn new(
        backend: &'a Backend<P, S, A>,
        arena: &ArenaStats,
        mark: Option<usize>,
    ) -> Self {
        let mut survey = Pieces::new(backend, arena);
        let mut marked = mark.map_or(0..0, |address| address..address.saturating_add(1));
        let (mut splits, mut count) = ([0; usize::BITS as usize], 0usize);
        while survey.addresses.end < survey.span.end {
            survey.advance();
            count += 1;
            count_splits(&survey.addresses, survey.span.end, &mut splits);
            if survey.kind == Piece::Block && !overlap(&survey.addresses, &marked).is_empty() {
                marked = survey.addresses.clone();
            }
        }
        let pieces = Pieces::new(backend, arena);
        let (root, block) = (pieces.addresses.clone(), pieces.addresses.clone());
        let joined_pieces = count.div_ceil(2 * MOST_SPLITS);
        Self { pieces, root, block, marked, folded_bytes: bytes_to_fold(&splits), joined_pieces }
    }

    /// The next line of a row. What is marked has one to itself.
    fn next_range(&mut self) -> Option<Line> {
        let (span, start) = (self.pieces.span.clone(), self.block.end);
        let (mut used_bytes, mut count, mut is_marked) = (0, 0, false);
        let mut last = State::Split;
        while self.block.end < span.end && count < self.joined_pieces && !is_marked {
            if self.pieces.addresses.end == self.block.end {
                self.pieces.advance();
            }
            is_marked = !overlap(&self.pieces.addresses, &self.marked).is_empty();
            if is_marked && count != 0 {
                break;
            }
            used_bytes +=
                if self.pieces.kind == Piece::Block { self.pieces.addresses.len() } else { 0 };
            self.block = start..self.pieces.addresses.end;
            count += 1;
            last = State::Whole { kind: self.pieces.kind, number: self.pieces.blocks, is_marked };
        }
        let state = if count > 1 { State::Folded { used_bytes } } else { last };
        (count != 0).then(|| Line { span, root_bytes: None, block: self.block.clone(), state })
    }

    /// Goes past all of `block`, and adds up its live bytes.
    fn pass(&mut self, block: &Range<usize>) -> usize {
        let mut used_bytes = 0;
        loop {
            if self.pieces.kind == Piece::Block {
                used_bytes += overlap(&self.pieces.addresses, block).len();
            }
            if self.pieces.addresses.end >= block.end {
                return used_bytes;
            }
            self.pieces.advance();
        }
    }
}

impl<P: Platform, S: Source, A: Policy> Iterator for Lines<'_, P, S, A> {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        if !A::IS_BUDDY {
            return self.next_range();
        }
        if self.block.start == self.root.end {
            let rest = Some(self.root.end..self.pieces.span.end).filter(|rest| !rest.is_empty())?;
            self.root = first_aligned_block(&rest);
            self.block = self.root.clone();
        }
        let (block, span) = (self.block.clone(), self.pieces.span.clone());
        if self.pieces.addresses.end == block.start {
            self.pieces.advance();
        }
        let is_marked = !overlap(&block, &self.marked).is_empty();
        let state = if self.pieces.addresses.end >= block.end {
            State::Whole { kind: self.pieces.kind, number: self.pieces.blocks, is_marked }
        } else if is_marked || block.len() > self.folded_bytes {
            State::Split
        } else {
            State::Folded { used_bytes: self.pass(&block) }
        };
        self.block = match state {
            State::Split => block.start..block.start + block.len() / 2,
            _ if block.end == self.root.end => block.end..block.end,
            _ => first_aligned_block(&(block.end..self.root.end)),
        };
        Some(Line { span, root_bytes: Some(self.root.len()), block, state })
    }
}

/// Counts, by order, the blocks that the end of `piece` is the first to split.
fn count_splits(piece: &Range<usize>, span_end: usize, splits: &mut [usize]) {
    for order in piece.end.trailing_zeros() + 1..usize::BITS {
        let start = piece.end >> order << order;
        if start < piece.start || span_end - start < 1 << order {
            return;
        }
        splits[order as usize] += 1;
    }
}

fn bytes_to_fold(splits: &[usize]) -> usize {
    let mut shown = 0;
    for (order, count) in splits.iter().enumerate().rev() {
        shown += count;
        if shown > MOST_SPLITS {
            return 1 << order;
        }
    }
    0
}

#[derive(Clone, Copy)]
enum State {
    Split,
    Folded { used_bytes: usize },
    Whole { kind: Piece, number: usize, is_marked: bool },
}

pub(super) struct Line {
    span: Range<usize>,
    /// `None` in a row.
    root_bytes: Option<usize>,
    block: Range<usize>,
    state: State,
}

impl Line {
    /// The branches that lead to a block of a tree, and its size.
    fn write_branches(
        &self,
        f: &mut fmt::Formatter<'_>,
        root_bytes: usize,
        columns: usize,
    ) -> fmt::Result {
        let order = self.block.len().ilog2();
        // Beyond 1 GiB, the branches nearest to the root have no room.
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][order as usize / 10];
        let most_levels = (columns - LABEL_COLUMNS - unit.len()) as u32 / 2;
        for level in (order..root_bytes.ilog2().min(order + most_levels)).rev() {
            let is_lower_half = self.block.start >> level & 1 == 0;
            f.write_str(match (level == order, is_lower_half) {
                (true, true) => "|-",
                (true, false) => "`-",
                (false, true) => "| ",
                (false, false) => "  ",
            })?;
        }
        write!(f, "{} {unit} ", 1 << (order % 10))
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let offset_columns = "0x0".len() + (self.span.len() - 1).ilog2() as usize / 4;
        write!(f, "{:#0offset_columns$x} ", self.block.start - self.span.start)?;
        match self.root_bytes {
            Some(root_bytes) => self.write_branches(f, root_bytes, COLUMNS - offset_columns - 1)?,
            None => write!(f, "{} B ", self.block.len())?,
        }
        let (kind, number, is_marked) = match self.state {
            State::Split => return f.write_str("split"),
            State::Folded { used_bytes } => {
                // Only a block with nothing in use may read as 0%.
                let percent = (used_bytes as u128 * 100 / self.block.len() as u128)
                    .max((used_bytes != 0).into());
                return write!(f, "{percent}% used");
            }
            State::Whole { kind, number, is_marked } => (kind, number, is_marked),
        };
        match kind {
            Piece::Free => f.write_str("free"),
            Piece::Hole => f.write_str("returned"),
            Piece::Block => write!(f, "in use {}", char::from(b'a' + ((number - 1) % 26) as u8)),
        }?;
        f.write_str(if is_marked { " <" } else { "" })
    }
}
