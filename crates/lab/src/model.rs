//! What is free, kept apart from a policy's lists, and what a policy may therefore do.

use std::collections::BTreeMap;
use std::ops::Range;

use cleave_cli::text::format::count;
use cleave_mm::policy::Fit;

const UNIT_BYTES: usize = 16;
const PAGE_BYTES: usize = 4096;

/// What is wrong, as the rest of a sentence that starts with a method's name.
pub type Verdict = Result<(), String>;

/// Its sentences give addresses as offsets from `origin`, so that they are the same in every run.
#[derive(Default)]
pub struct Model {
    pub origin: usize,
    /// The end of each gap, by its start. No two touch.
    gaps: BTreeMap<usize, usize>,
    pub free_bytes: usize,
}

impl Model {
    pub fn new(origin: usize) -> Self {
        Self { origin, ..Self::default() }
    }

    pub fn gaps(&self) -> impl Iterator<Item = Range<usize>> {
        self.gaps.iter().map(|(&start, &end)| start..end)
    }

    fn gap_around(&self, address: usize) -> Option<Range<usize>> {
        let (&start, &end) = self.gaps.range(..=address).next_back()?;
        (address < end).then_some(start..end)
    }

    pub fn free(&mut self, block: &Range<usize>) {
        let start = self.gap_around(block.start - 1).map_or(block.start, |lower| lower.start);
        let end = self.gaps.remove(&block.end).unwrap_or(block.end);
        self.gaps.insert(start, end);
        self.free_bytes += block.len();
    }

    pub fn allocate(&mut self, part: &Range<usize>) {
        let gap = self.gap_around(part.start).expect("the heap takes only what is free");
        self.gaps.remove(&gap.start);
        for rest in [gap.start..part.start, part.end..gap.end] {
            if !rest.is_empty() {
                self.gaps.insert(rest.start, rest.end);
            }
        }
        self.free_bytes -= part.len();
    }

    pub fn show(&self, range: &Range<usize>) -> String {
        let offset = |address: usize| address.wrapping_sub(self.origin);
        format!("{:#x}..{:#x}", offset(range.start), offset(range.end))
    }

    /// The first address of `range` that is not free.
    fn first_taken(&self, range: &Range<usize>) -> Option<String> {
        let address = self.gap_around(range.start).map_or(range.start, |gap| gap.end);
        (address < range.end).then(|| format!("{:#x}", address.wrapping_sub(self.origin)))
    }

    /// Whether `fit` is a place for that request. Without `pads`, it must be no longer.
    pub fn judge_fit(
        &self,
        Fit { free, block }: &Fit,
        bytes: usize,
        align: usize,
        pads: bool,
    ) -> Verdict {
        let flaw = if let Some(address) = self.first_taken(block) {
            format!("which overlaps memory that is in use, at {address}")
        } else if block.len() < bytes {
            format!("which is shorter than the {} B that it was asked for", count(bytes as u64))
        } else if !block.start.is_multiple_of(align) {
            format!("which is misaligned: it was asked for a multiple of {}", count(align as u64))
        } else if !block.end.is_multiple_of(UNIT_BYTES) {
            format!("whose size is no multiple of {UNIT_BYTES}")
        } else if !pads && block.len() != bytes && bytes < 64 << 10 {
            format!("which is longer than {} B, though `PADS` is false", count(bytes as u64))
        } else if !free.contains(&block.start) || self.first_taken(free).is_some() {
            format!(
                "but its `free`, {}, is not the free block in which that starts",
                self.show(free)
            )
        } else {
            return Ok(());
        };
        Err(format!("chose {}, {flaw}", self.show(block)))
    }

    /// Whether `listed` has each free byte once, and no other.
    pub fn judge_lists(&self, listed: &mut [Range<usize>]) -> Verdict {
        listed.sort_unstable_by_key(|block| block.start);
        for block in &*listed {
            let shown = self.show(block);
            if block.is_empty() || !(block.start | block.end).is_multiple_of(UNIT_BYTES) {
                return Err(format!("left {shown} on a list, which is no block of whole 16 bytes"));
            }
            if let Some(address) = self.first_taken(block) {
                return Err(format!("left {shown} on a list, though {address} is in use"));
            }
        }
        if let Some([lower, upper]) = listed.windows(2).find(|two| two[0].end > two[1].start) {
            let both = upper.start..lower.end.min(upper.end);
            return Err(format!("left {} on the lists twice", self.show(&both)));
        }
        let mut listed = listed.iter().peekable();
        for mut rest in self.gaps() {
            while let Some(block) = listed.next_if(|block| block.start == rest.start) {
                rest.start = block.end;
            }
            rest.end = listed.peek().map_or(rest.end, |next| next.start.min(rest.end));
            if !rest.is_empty() {
                let bytes = count(rest.len() as u64);
                return Err(format!(
                    "lost {}: those {bytes} B are free, but on no list",
                    self.show(&rest)
                ));
            }
        }
        Ok(())
    }
}

/// Whether `memory` is like a new arena in which any policy should find room for that request.
pub fn is_ample(memory: &Range<usize>, bytes: usize, align: usize) -> bool {
    let is_like_an_arena =
        memory.len().is_power_of_two() && memory.start.is_multiple_of(memory.len());
    is_like_an_arena && memory.len() >= bytes.max(align).max(PAGE_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 0x100..0x200 and 0x300..0x400 are free.
    fn model() -> Model {
        let mut model = Model::new(0);
        for block in [0x100..0x180, 0x380..0x400, 0x180..0x380] {
            model.free(&block);
        }
        model.allocate(&(0x200..0x300));
        model
    }

    #[test]
    fn each_flaw_of_a_fit_has_its_sentence() {
        let judge = |free, block| model().judge_fit(&Fit { free, block }, 64, 32, false);
        assert_eq!(judge(0x100..0x200, 0x1c0..0x200), Ok(()));
        for (free, block, flaw) in [
            (0x100..0x200, 0x1e0..0x220, "overlaps memory that is in use, at 0x200"),
            (0x100..0x200, 0x100..0x130, "shorter than the 64 B"),
            (0x100..0x200, 0x110..0x150, "misaligned"),
            (0x100..0x200, 0x100..0x148, "no multiple of 16"),
            (0x100..0x200, 0x100..0x180, "`PADS` is false"),
            (0x300..0x400, 0x100..0x140, "its `free`, 0x300..0x400, is not"),
            (0x100..0x400, 0x100..0x140, "its `free`, 0x100..0x400, is not"),
        ] {
            assert!(judge(free, block).unwrap_err().contains(flaw), "{flaw}");
        }
    }

    #[test]
    fn each_flaw_of_the_lists_has_its_sentence() {
        let judge = |lower: &[Range<usize>]| {
            model().judge_lists(&mut [&[0x340..0x400, 0x300..0x340], lower].concat())
        };
        assert_eq!(judge(&[0x100..0x110, 0x110..0x200]), Ok(()));
        for (lower, flaw) in [
            ([0x100..0x110, 0x120..0x200], "lost 0x110..0x120: those 16 B"),
            ([0x100..0x110, 0x110..0x1c0], "lost 0x1c0..0x200: those 64 B"),
            ([0x100..0x120, 0x110..0x200], "left 0x110..0x120 on the lists twice"),
            ([0x100..0x110, 0x110..0x210], "though 0x200 is in use"),
            ([0x100..0x108, 0x108..0x200], "no block of whole 16 bytes"),
        ] {
            assert!(judge(&lower).unwrap_err().contains(flaw), "{flaw}");
        }
    }
}
