//! Reading a line, with echo and backspace.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::{print, println};

pub const MAX_LINE_BYTES: usize = 256;
const CONTROL_U: u8 = 0x15;
const ESCAPE: u8 = 0x1b;
const DELETE: u8 = 0x7f;

pub type Line = heapless::String<MAX_LINE_BYTES>;

/// Tells the LF of a CRLF from an empty line.
static AFTER_CARRIAGE_RETURN: AtomicBool = AtomicBool::new(false);

/// Reads up to CR, LF or CRLF. Returns `None` if the line is too long. Bytes that are not printable
/// ASCII become `?`, so that they spoil a word and never join two halves into a valid one.
pub fn read_line(read_byte: fn() -> u8) -> Option<Line> {
    let mut line = Line::new();
    let mut excess = 0_usize;
    loop {
        let byte = read_key(read_byte);
        let after_carriage_return = AFTER_CARRIAGE_RETURN.swap(byte == b'\r', Relaxed);
        match byte {
            b'\n' if after_carriage_return => {}
            b'\r' | b'\n' => {
                println!();
                return (excess == 0).then_some(line);
            }
            super::BACKSPACE | DELETE if excess > 0 => excess -= 1,
            super::BACKSPACE | DELETE => erase(&mut line, 1),
            CONTROL_U => {
                excess = 0;
                erase(&mut line, MAX_LINE_BYTES);
            }
            _ => {
                let character = match byte {
                    b'\t' => ' ',
                    b' '..=b'~' => byte.into(),
                    _ => '?',
                };
                match line.push(character) {
                    Ok(()) => print!("{character}"),
                    Err(_) => excess += 1,
                }
            }
        }
    }
}

fn erase(line: &mut Line, count: usize) {
    core::iter::from_fn(|| line.pop()).take(count).for_each(|_| print!("\x08 \x08"));
}

/// The next byte that is not part of an escape sequence, such as an arrow key sends.
fn read_key(read_byte: fn() -> u8) -> u8 {
    let mut byte = read_byte();
    while byte == ESCAPE {
        byte = read_byte();
        if matches!(byte, b'[' | b'O') {
            // Parameters, then one final letter. A line's end is never swallowed.
            byte = read_byte();
            while matches!(byte, b' '..=b'?') {
                byte = read_byte();
            }
            if matches!(byte, b'@'..=b'~') {
                byte = read_byte();
            }
        }
    }
    byte
}
