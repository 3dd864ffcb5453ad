//! Writes flattened device trees.

use std::ops::Range;

#[derive(Default)]
pub struct TreeBuilder {
    reservations: Vec<u8>,
    tokens: Vec<u8>,
    strings: Vec<u8>,
    /// Where in `tokens` the names and values lie, as opposed to the structure around them.
    contents: Vec<Range<usize>>,
    /// Whether a NOP goes before every token.
    pub has_nops: bool,
}

fn bytes_of(cells: &[u32]) -> Vec<u8> {
    cells.iter().flat_map(|cell| cell.to_be_bytes()).collect()
}

impl TreeBuilder {
    fn token(&mut self, cells: &[u32], contents: &[u8]) -> &mut Self {
        if self.has_nops {
            self.tokens.extend(bytes_of(&[4]));
        }
        self.tokens.extend(bytes_of(cells));
        let start = self.tokens.len();
        self.tokens.extend(contents);
        self.tokens.resize(self.tokens.len().next_multiple_of(4), 0);
        self.contents.push(start..self.tokens.len());
        self
    }

    pub fn reserve(&mut self, start: u64, bytes: u64) -> &mut Self {
        self.reservations.extend([start, bytes].map(u64::to_be_bytes).as_flattened());
        self
    }

    pub fn begin(&mut self, name: &str) -> &mut Self {
        self.token(&[1], format!("{name}\0").as_bytes())
    }

    pub fn end(&mut self) -> &mut Self {
        self.token(&[2], &[])
    }

    fn property(&mut self, name: &str, value: &[u8]) -> &mut Self {
        let name_offset = self.strings.len() as u32;
        self.strings.extend(name.bytes().chain([0]));
        self.token(&[3, value.len() as u32, name_offset], value)
    }

    pub fn cells(&mut self, name: &str, cells: &[u32]) -> &mut Self {
        self.property(name, &bytes_of(cells))
    }

    pub fn text(&mut self, name: &str, text: &str) -> &mut Self {
        self.property(name, format!("{text}\0").as_bytes())
    }

    pub fn widths(&mut self, address_cells: u32, size_cells: u32) -> &mut Self {
        self.cells("#address-cells", &[address_cells]).cells("#size-cells", &[size_cells])
    }

    /// Opens a memory node.
    pub fn memory(&mut self, reg: &[u32]) -> &mut Self {
        self.begin("memory@0").text("device_type", "memory").cells("reg", reg)
    }

    fn tokens_at(&self) -> usize {
        40 + self.reservations.len() + 16
    }

    /// Whether the byte at `offset` of the finished tree belongs to a token's own cells.
    pub fn is_structure(&self, offset: usize) -> bool {
        let Some(offset) = offset.checked_sub(self.tokens_at()) else { return false };
        offset < self.tokens.len() + 4 && !self.contents.iter().any(|part| part.contains(&offset))
    }

    pub fn finish(&self) -> Vec<u8> {
        let (tokens_at, tokens_bytes) = (self.tokens_at(), self.tokens.len() + 4);
        let strings_at = tokens_at + tokens_bytes;
        let total = strings_at + self.strings.len();
        let header = [
            0xd00d_feed,
            total,
            tokens_at,
            strings_at,
            40,
            17,
            16,
            0,
            self.strings.len(),
            tokens_bytes,
        ];
        let header = bytes_of(&header.map(|field| field as u32));
        [&header, &self.reservations, &[0; 16][..], &self.tokens, &bytes_of(&[9]), &self.strings]
            .concat()
    }
}
