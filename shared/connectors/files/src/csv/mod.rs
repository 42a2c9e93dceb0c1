//! Takes delimited text and gives its records, each split into cells.

mod split;

use split::split;

use crate::record::{Cell, Record, SplitError};
use crate::text::LookaheadBuffer;
use crate::{Limits, ReadError, Refusal};

/// If several fit a stream equally well, the first wins. 0x01 is Hive's delimiter, and 0x1f is ASCII's unit separator.
const DELIMITERS: [u8; 6] = [b',', b';', b'\t', b'|', 0x01, 0x1f];
/// What DOS ends a file with.
const END_OF_FILE: &[u8] = b"\x1a";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Csv {
    pub delimiter: u8,
    /// With false, a quote is a character like any other.
    pub quotes: bool,
    /// Whether the first line is Excel's `sep=;`.
    pub is_announced: bool,
}

/// Says whether a line, split into these cells, is a valid row of the stream. It serves only to detect
/// [stray quotes](swallows_rows), and `|_, _| false` turns that off.
pub(crate) type IsRow<'a> = &'a dyn Fn(&[u8], &[Cell]) -> bool;

impl Csv {
    /// The ways in which a text might be delimited.
    pub fn candidates(head: &[u8], delimiter: Option<u8>, quotes: Option<bool>) -> Vec<Self> {
        let first_line = head.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let announced = announced_delimiter(first_line);
        // A file of one column may have values like `1,5`, which must not be split. So if the header has no comma, the
        // tab is tried even where there is none: it leaves each line as one cell.
        let is_tried = |delimiter: u8| delimiter == b',' || (delimiter == b'\t' && is_one_name(first_line));
        let occurs = |delimiter: &u8| is_tried(*delimiter) || memchr::memchr(*delimiter, head).is_some();
        let delimiters: Vec<u8> = match announced.or(delimiter) {
            Some(only) => vec![only],
            None => DELIMITERS.into_iter().filter(occurs).collect(),
        };
        let quotes = quotes.unwrap_or(true);
        let is_announced = announced.is_some();
        delimiters.into_iter().map(|delimiter| Self { delimiter, quotes, is_announced }).collect()
    }
}

/// The delimiter that a line like Excel's `sep=;` names.
fn announced_delimiter(line: &[u8]) -> Option<u8> {
    match line.strip_prefix(b"\"").unwrap_or(line) {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', named, rest @ ..]
            if named.is_ascii() && rest.iter().all(|byte| [*named, b'"', b',', b' '].contains(byte)) =>
        {
            Some(*named)
        }
        _ => None,
    }
}

fn is_one_name(line: &[u8]) -> bool {
    !line.contains(&b',') && line.first().is_some_and(|first| !first.is_ascii_digit())
}

/// Reads CSV records one at a time, in bounded memory.
pub(crate) struct Records {
    window: LookaheadBuffer,
    csv: Csv,
    limits: Limits,
    line: u64,
    cells: Vec<Cell>,
}

impl Records {
    pub fn new(mut window: LookaheadBuffer, csv: Csv, limits: Limits) -> std::io::Result<Self> {
        let mut cells = Vec::new();
        if csv.is_announced {
            let next = split(window.ahead()?, Csv { quotes: false, ..csv }, &mut cells).next;
            window.take(next);
        }
        Ok(Self { window, csv, limits, line: 1 + u64::from(csv.is_announced), cells })
    }

    #[inline(always)]
    pub fn next(&mut self, is_row: IsRow<'_>) -> Result<Option<Record<'_>>, ReadError> {
        let line = self.line;
        let ahead = self.window.ahead()?;
        if ahead.is_empty() || ahead == END_OF_FILE {
            return Ok(None);
        }
        let input = &ahead[..ahead.len().min(self.limits.row_bytes)];
        let mut extent = split(input, self.csv, &mut self.cells);
        if extent.exhausted && input.len() < ahead.len() {
            return Err(Refusal::RowTooLong { line, limit: self.limits.row_bytes }.into());
        }
        if extent.lines > 1 && swallows_rows(&input[..extent.len], self.csv, is_row) {
            extent = split(input, Csv { quotes: false, ..self.csv }, &mut self.cells);
            extent.unclosed_quote = true;
        }
        if self.cells.len() > self.limits.columns {
            return Err(Refusal::TooManyColumns { line, limit: self.limits.columns }.into());
        }
        self.line += extent.lines;
        let raw = &self.window.take(extent.next)[..extent.len];
        let flaw = extent.unclosed_quote.then_some(SplitError::UnclosedQuote);
        Ok(Some(Record { line, raw, cells: &self.cells, flaw, typed: None }))
    }
}

/// Whether a record of several lines is really several rows, joined by two stray quotes: one that opens a cell, and an
/// unrelated one many lines later that seems to close it. That is assumed if the first and the last line of the record
/// are each a valid row by themselves.
fn swallows_rows(record: &[u8], csv: Csv, is_row: IsRow<'_>) -> bool {
    let mut lines = record.split(|byte| b"\r\n".contains(byte));
    let mut cells = Vec::new();
    [lines.next(), lines.next_back()].into_iter().flatten().all(|line| {
        split(line, Csv { quotes: false, ..csv }, &mut cells);
        is_row(line, &cells)
    })
}
