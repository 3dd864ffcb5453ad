//! Freeing many blocks at once, order by order.
//!
//! For scattered frees, whether a buddy is free is a coin toss, and a branch on it costs more than
//! all the rest. Here there is no such branch.

use super::{Block, Buddy};

impl Buddy<'_> {
    /// Frees blocks of one order, given by their numbers: `start >> order`. It overwrites `numbers`.
    pub(crate) fn free_many(&mut self, mut numbers: &mut [usize], mut order: u32) {
        while order < self.top_order() && !numbers.is_empty() {
            let mut pass = Pass { numbers, done: 0, merged: 0 };
            loop {
                let level = &self.levels[order as usize];
                let bitmap = &mut self.words[level.position(0)..][..level.words as usize];
                let Some((number, word)) =
                    pass.run(bitmap, level.first_word, level.block_shift.into())
                else {
                    break;
                };
                let block = Block { start: number << order, order };
                if bitmap[word] == 0 { self.unlist(block, word) } else { self.list(block, word) }
            }
            let level = &mut self.levels[order as usize];
            level.free_blocks =
                level.free_blocks + (pass.done - pass.merged) as u32 - pass.merged as u32;
            (numbers, order) = (&mut pass.numbers[..pass.merged], order + 1);
        }
        numbers.iter().for_each(|&number| self.insert(Block { start: number << order, order }));
    }
}

/// One order's work. The first `merged` numbers become those of the next order.
struct Pass<'a> {
    numbers: &'a mut [usize],
    done: usize,
    merged: usize,
}

impl Pass<'_> {
    /// Goes on until a block makes its word zero or non-zero, and returns both. It calls nothing, so
    /// that all it needs stays in registers.
    #[inline(never)]
    fn run(
        &mut self,
        bitmap: &mut [u64],
        first_word: usize,
        block_shift: u32,
    ) -> Option<(usize, usize)> {
        let (numbers, mask) = (&mut *self.numbers, (1 << block_shift) - 1);
        let (mut done, mut merged, mut turned) = (self.done, self.merged, None);
        while let Some(&number) = numbers.get(done) {
            let (word, bit) = ((number >> block_shift) - first_word, number & mask);
            let before = bitmap[word];
            let merges = (before >> (bit ^ 1)) as usize & 1;
            // Either clears the buddy's bit or sets the block's own.
            let after = before ^ 1 << (bit ^ merges);
            bitmap[word] = after;
            numbers[merged] = number / 2;
            (done, merged) = (done + 1, merged + merges);
            if before == 0 || after == 0 {
                turned = Some((number, word));
                break;
            }
        }
        (self.done, self.merged) = (done, merged);
        turned
    }
}
