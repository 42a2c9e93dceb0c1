//! Takes an Excel workbook from before 2007 and gives the cells of its sheets. calamine reads a workbook whole, with a
//! copy of its text in every cell and every sheet as a full rectangle, so a small file can ask for gigabytes. We first
//! walk the records to see how much memory it would take.

use std::io::Read;

use calamine::{Data, Range, Reader, Xls, XlsError};

use super::lines::RowWriter;
use super::{HAS_PASSWORD, MAX_IN_MEMORY, SheetEntry};
use crate::container::pipe::DecodeError;
use crate::{Input, Refusal};

const TOO_LARGE: Refusal = Refusal::PieceTooLarge { what: "the xls workbook", limit: MAX_IN_MEMORY };

// The types of record that matter here, from [MS-XLS].
const SHEET: u16 = 0x0085;
const SHARED_TEXTS: u16 = 0x00fc;
const CONTINUATION: u16 = 0x003c;
const SHARED_TEXT_CELL: u16 = 0x00fd;
const ROW_OF_NUMBERS: u16 = 0x00bd;
const OTHER_CELLS: [u16; 6] = [0x0006, 0x00d6, 0x0203, 0x0204, 0x0205, 0x027e];
const END: u16 = 0x000a;

pub(in crate::container) struct Sheets(Vec<(SheetEntry, Range<Data>)>);

impl Sheets {
    pub fn read(file: Input) -> Result<Self, DecodeError> {
        check_size(&records_of(file.clone())?)?;
        let mut workbook = match Xls::new(file) {
            Err(XlsError::Password) => return Err(HAS_PASSWORD.into()),
            opened => opened?,
        };
        let listed: Vec<_> = workbook.sheets_metadata().iter().map(SheetEntry::from).collect();
        let with_cells = |sheet: SheetEntry| workbook.worksheet_range(&sheet.name).map(|cells| (sheet, cells));
        Ok(Self(listed.into_iter().map(with_cells).collect::<Result<_, _>>()?))
    }

    pub(super) fn list(&self) -> Vec<SheetEntry> {
        self.0.iter().map(|(sheet, _)| sheet.clone()).collect()
    }

    pub(super) fn copy(&self, name: &str, lines: &mut RowWriter<'_>) -> Result<(), DecodeError> {
        let Some((_, cells)) = self.0.iter().find(|(sheet, _)| sheet.name == name) else { return Ok(()) };
        let (top, left) = cells.start().unwrap_or_default();
        for (row, column, value) in cells.used_cells() {
            lines.push(top + row as u32, left + column as u32, value)?;
        }
        Ok(())
    }
}

/// The stream within the compound file that holds the workbook.
fn records_of(file: Input) -> Result<Vec<u8>, DecodeError> {
    if file.size() > MAX_IN_MEMORY {
        return Err(TOO_LARGE.into());
    }
    let mut compound = cfb::CompoundFile::open(file)?;
    if compound.is_stream("EncryptedPackage") {
        return Err(HAS_PASSWORD.into());
    }
    let Some(name) = ["Workbook", "Book"].into_iter().find(|name| compound.is_stream(name)) else {
        let advice = "export its table as CSV, xlsx or JSON";
        return Err(Refusal::Unsupported { what: "an Office document, but no workbook", advice }.into());
    };
    let mut bytes = Vec::new();
    compound.open_stream(name)?.take(MAX_IN_MEMORY).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn check_size(workbook: &[u8]) -> Result<(), Refusal> {
    let text_lengths = shared_text_lengths(workbook);
    let mut total = 0;
    for (_, sheet) in records(workbook).filter(|(kind, _)| *kind == SHEET) {
        let start = number::<4>(sheet, 0).unwrap_or(0);
        total += size_of_sheet(workbook.get(start..).unwrap_or_default(), &text_lengths);
        if total > MAX_IN_MEMORY {
            return Err(TOO_LARGE);
        }
    }
    Ok(())
}

/// About the bytes that the sheet takes once it is read.
fn size_of_sheet(sheet: &[u8], text_lengths: &[usize]) -> u64 {
    let mut rows = 0;
    let mut columns = 0;
    let mut bytes = 0;
    for (kind, body) in records(sheet) {
        bytes += 4 + body.len();
        let cells = match kind {
            SHARED_TEXT_CELL => {
                bytes += number::<4>(body, 6).and_then(|index| text_lengths.get(index)).unwrap_or(&0);
                1
            }
            ROW_OF_NUMBERS => body.len() / 6,
            _ if OTHER_CELLS.contains(&kind) => 1,
            _ => continue,
        };
        rows = rows.max(1 + number::<2>(body, 0).unwrap_or(0));
        columns = columns.max(cells + number::<2>(body, 2).unwrap_or(0));
    }
    (bytes + rows * columns * size_of::<Data>()) as u64
}

/// The type and the body of each record, up to the end of the sheet or of the workbook's own records.
fn records(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let kind = number::<2>(bytes, 0)? as u16;
        let (body, rest) = bytes.get(4..)?.split_at_checked(number::<2>(bytes, 2)?)?;
        bytes = rest;
        (kind != END).then_some((kind, body))
    })
}

/// The unsigned number of `N` bytes at an offset.
fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<usize> {
    Some(bytes.get(at..at + N)?.iter().rev().fold(0, |number, byte| number << 8 | usize::from(*byte)))
}

fn shared_text_lengths(workbook: &[u8]) -> Vec<usize> {
    let mut records = records(workbook).skip_while(|(kind, _)| *kind != SHARED_TEXTS);
    let Some(first) = records.next().and_then(|(_, body)| body.get(8..)) else { return Vec::new() };
    let rest = records.take_while(|(kind, _)| *kind == CONTINUATION).map(|(_, body)| body);
    let mut texts = SharedTexts { record: first, rest };
    std::iter::from_fn(|| texts.skip_text()).collect()
}

/// The table of texts, which runs on from one record into the next.
struct SharedTexts<'a, I> {
    record: &'a [u8],
    rest: I,
}

impl<'a, I: Iterator<Item = &'a [u8]>> SharedTexts<'a, I> {
    const IS_WIDE: usize = 1;
    const HAS_PHONETICS: usize = 4;
    const HAS_RUNS: usize = 8;

    /// Moves past the next text, and returns its length in characters.
    fn skip_text(&mut self) -> Option<usize> {
        let length = self.read_number::<2>()?;
        let mut flags = self.read_number::<1>()?;
        let runs = if flags & Self::HAS_RUNS != 0 { self.read_number::<2>()? } else { 0 };
        let phonetics = if flags & Self::HAS_PHONETICS != 0 { self.read_number::<4>()? } else { 0 };
        let mut characters = length;
        while characters > 0 {
            let width = 1 + (flags & Self::IS_WIDE);
            let here = characters.min(self.record.len() / width);
            self.record = &self.record[here * width..];
            characters -= here;
            if characters > 0 {
                // Where characters run on, the next record says anew how wide they are.
                self.record = self.rest.next()?;
                flags = self.read_number::<1>()?;
            }
        }
        for _ in 0..4 * runs + phonetics {
            self.read_number::<1>()?;
        }
        Some(length)
    }

    fn read_number<const N: usize>(&mut self) -> Option<usize> {
        while self.record.is_empty() {
            self.record = self.rest.next()?;
        }
        let value = number::<N>(self.record, 0)?;
        self.record = &self.record[N..];
        Some(value)
    }
}
