//! The screen: VGA text under BIOS, and the same text drawn in pixels under UEFI.

use core::ops::Range;

use font8x8::legacy::BASIC_LEGACY as FONT;

use super::BACKSPACE;

const COLUMNS: usize = 80;
const TEXT_MODE_ROWS: usize = 25;
const MAX_ROWS: usize = 50;
const GLYPH_WIDTH: usize = 8;
const GLYPH_HEIGHT: usize = 16;
const VGA_TEXT: u64 = 0xb8000;

/// Zero is a blank.
type Grid = [[u8; COLUMNS]; MAX_ROWS];

#[derive(Clone, Copy)]
pub enum Display {
    VgaText,
    /// A frame buffer of 32-bit pixels at physical `address`, `pitch` bytes to a line.
    Pixels {
        address: u64,
        pitch: usize,
        height: usize,
    },
}

impl Display {
    /// Returns `None` if a line of text does not fit.
    pub fn pixels(address: u64, pitch: usize, width: usize, height: usize) -> Option<Self> {
        let fits = width >= COLUMNS * GLYPH_WIDTH && height >= TEXT_MODE_ROWS * GLYPH_HEIGHT;
        fits.then_some(Self::Pixels { address, pitch, height })
    }

    /// The physical memory that must be mapped before drawing.
    pub fn memory(self) -> Range<u64> {
        match self {
            Self::VgaText => VGA_TEXT..VGA_TEXT + (2 * COLUMNS * TEXT_MODE_ROWS) as u64,
            Self::Pixels { address, pitch, height } => address..address + (pitch * height) as u64,
        }
    }

    fn rows(self) -> usize {
        match self {
            Self::VgaText => TEXT_MODE_ROWS,
            Self::Pixels { height, .. } => MAX_ROWS.min(height / GLYPH_HEIGHT),
        }
    }

    /// # Safety
    /// The display's memory is mapped at `memory`.
    unsafe fn draw(self, memory: usize, row: usize, column: usize, character: u8) {
        let Self::Pixels { pitch, .. } = self else {
            let grey_on_black = u16::from_le_bytes([character.max(b' '), 0x07]);
            let cells = memory as *mut u16;
            // SAFETY: the cell lies in the text buffer, which is mapped and is not RAM.
            return unsafe { cells.add(row * COLUMNS + column).write_volatile(grey_on_black) };
        };
        for y in 0..GLYPH_HEIGHT {
            let bits = FONT[usize::from(character)][y / 2];
            let pixels = (memory + (row * GLYPH_HEIGHT + y) * pitch) as *mut u32;
            for x in 0..GLYPH_WIDTH {
                let colour = if bits >> x & 1 == 1 { 0x00aa_aaaa } else { 0 };
                // SAFETY: `pixels` and `rows` keep the grid inside the mapped frame buffer.
                unsafe { pixels.add(column * GLYPH_WIDTH + x).write_volatile(colour) };
            }
        }
    }
}

pub struct Screen {
    display: Option<Display>,
    /// Where its memory is mapped.
    memory: usize,
    /// The latest lines; the cursor is in line `row`.
    text: Grid,
    /// What the display shows. Video memory is slow, so only what differs is drawn.
    shown: Grid,
    row: usize,
    column: usize,
}

impl Screen {
    pub const fn new() -> Self {
        let blank = [[0; COLUMNS]; MAX_ROWS];
        Self { display: None, memory: 0, text: blank, shown: blank, row: 0, column: 0 }
    }

    /// # Safety
    /// The display's memory is mapped at `memory`, for good.
    pub unsafe fn attach(&mut self, display: Display, memory: *mut u8) {
        (self.display, self.memory) = (Some(display), memory as usize);
        match display {
            // Zeroes would also hide the cursor, so every cell is drawn instead.
            Display::VgaText => self.shown.as_flattened_mut().fill(u8::MAX),
            // SAFETY: that is the frame buffer, which is mapped.
            Display::Pixels { pitch, height, .. } => unsafe {
                memory.write_bytes(0, pitch * height)
            },
        }
        self.redraw();
    }

    pub fn write(&mut self, text: &[u8]) {
        for &byte in text {
            match byte {
                b'\n' => self.new_line(),
                BACKSPACE => self.column = self.column.saturating_sub(1),
                b' ' => self.put(0),
                b'!'..=b'~' => self.put(byte),
                _ => self.put(b'?'),
            }
        }
        self.redraw();
    }

    fn put(&mut self, character: u8) {
        if self.column == COLUMNS {
            self.new_line();
        }
        self.text[self.row][self.column] = character;
        self.column += 1;
    }

    fn new_line(&mut self) {
        self.column = 0;
        if self.row + 1 < MAX_ROWS {
            self.row += 1;
        } else {
            self.text.copy_within(1.., 0);
            self.text[self.row].fill(0);
        }
    }

    fn redraw(&mut self) {
        let Some(display) = self.display else { return };
        let top = (self.row + 1).saturating_sub(display.rows());
        let lines = self.text[top..].iter().zip(&mut self.shown).take(display.rows());
        for (row, (text, shown)) in lines.enumerate().filter(|(_, (text, shown))| text != shown) {
            for column in (0..COLUMNS).filter(|&column| text[column] != shown[column]) {
                // SAFETY: `attach` was promised that.
                unsafe { display.draw(self.memory, row, column, text[column]) };
            }
            *shown = *text;
        }
    }
}
