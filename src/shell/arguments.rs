//! The words after a command's name. A command reads them all before it does anything.

use core::str::SplitAsciiWhitespace;

use super::commands::Command;
use super::reply::{Text, fail};
use crate::units::parse_number;

pub struct Arguments<'a> {
    command: &'a Command,
    pub words: SplitAsciiWhitespace<'a>,
}

impl<'a> Arguments<'a> {
    pub fn new(command: &'a Command, words: SplitAsciiWhitespace<'a>) -> Self {
        Self { command, words }
    }

    pub fn number(&mut self) -> Result<u64, Text> {
        number(self.words.next().ok_or_else(|| self.usage())?)
    }

    /// Reads exactly `N` numbers.
    pub fn numbers<const N: usize>(mut self) -> Result<[u64; N], Text> {
        let mut numbers = [0; N];
        for slot in &mut numbers {
            *slot = self.number()?;
        }
        self.end().map(|()| numbers)
    }

    /// Reads a last number, which may be left out.
    pub fn last_number_or(mut self, default: u64) -> Result<u64, Text> {
        let value = self.words.next().map_or(Ok(default), number)?;
        self.end().map(|()| value)
    }

    /// Reads a last word, which must be `name` if it is there.
    pub fn flag(mut self, name: &str) -> Result<bool, Text> {
        let word = self.words.next();
        if word.is_some_and(|word| word != name) {
            return Err(self.usage());
        }
        self.end().map(|()| word.is_some())
    }

    pub fn end(mut self) -> Result<(), Text> {
        self.words.next().map_or(Ok(()), |_| Err(self.usage()))
    }

    pub fn usage(&self) -> Text {
        fail!("usage: {}", self.command.usage())
    }
}

pub fn number(word: &str) -> Result<u64, Text> {
    parse_number(word)
        .ok_or_else(|| fail!("`{word}` is not a 64-bit number such as 4096, 0x1000 or 4K"))
}
