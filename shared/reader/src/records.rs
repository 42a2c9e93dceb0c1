//! A stream of CSV records in bounded memory.

use std::io::Read;

use crate::split::{Cell, split};
use crate::{ReadError, Refusal};

/// Low enough that a row, or its reject with every byte escaped, fits in one Kafka message.
pub(crate) const MAX_ROW_BYTES: usize = 1 << 20;

pub(crate) struct Record<'a> {
    /// The line it starts on, from 1.
    pub line: u64,
    pub raw: &'a [u8],
    pub cells: &'a [Cell],
    pub unclosed_quote: bool,
}

impl Record<'_> {
    pub fn is_filled(&self, cell: &Cell) -> bool {
        !cell.bytes(self.raw).trim_ascii().is_empty()
    }

    pub fn is_blank(&self) -> bool {
        !self.unclosed_quote && !self.cells.iter().any(|cell| self.is_filled(cell))
    }
}

pub(crate) struct Records<R> {
    input: R,
    buffer: Vec<u8>,
    start: usize,
    at_end: bool,
    line: u64,
    cells: Vec<Cell>,
}

impl<R: Read> Records<R> {
    pub fn new(input: R) -> Self {
        Self { input, buffer: Vec::new(), start: 0, at_end: false, line: 1, cells: Vec::new() }
    }

    /// What is still to be read: all of it, or more than any row may have.
    pub fn ahead(&mut self) -> std::io::Result<&[u8]> {
        if !self.at_end && self.buffer.len() - self.start <= MAX_ROW_BYTES {
            self.buffer.drain(..self.start);
            self.start = 0;
            let wanted = 2 * MAX_ROW_BYTES;
            self.at_end = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        }
        Ok(&self.buffer[self.start..])
    }

    pub fn next(&mut self, delimiter: u8) -> Result<Option<Record<'_>>, ReadError> {
        let available = self.ahead()?.len();
        if available == 0 {
            return Ok(None);
        }
        let input = &self.buffer[self.start..][..available.min(MAX_ROW_BYTES)];
        let extent = split(input, delimiter, &mut self.cells);
        if extent.exhausted && input.len() < available {
            return Err(Refusal::RowTooLong { line: self.line }.into());
        }
        let line = self.line;
        self.start += extent.next;
        self.line += extent.lines;
        Ok(Some(Record { line, raw: &input[..extent.len], cells: &self.cells, unclosed_quote: extent.unclosed_quote }))
    }
}
