//! One row of a file, split into cells, whatever its syntax.

use std::borrow::Cow;
use std::ops::Range;

use crate::connect::LogicalType;
use crate::typed::TypedRow;

pub(crate) struct Record<'a> {
    /// The line it starts on, from 1. Where lines mean nothing, as in a JSON array, its number.
    pub line: u64,
    pub raw: &'a [u8],
    pub cells: &'a [Cell],
    /// Why the record could not be split.
    pub flaw: Option<SplitError>,
    /// The values of a row of Parquet or Avro. Its `raw` has only the cells that have to be read as text.
    pub typed: Option<TypedRow<'a>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SplitError {
    UnclosedQuote,
    Malformed(String),
}

/// Where a cell lies in its record.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cell {
    pub range: Range<usize>,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Plain,
    /// The cell's range excludes the quotes, as it does for `DoubledQuotes` and `BackslashedQuotes`.
    Quoted,
    DoubledQuotes,
    BackslashedQuotes,
    /// A JSON string with escapes, with its quotes.
    Escaped,
    /// A JSON number.
    Number,
    /// A number or a string whose schema says what it stands for.
    Logical(LogicalType),
    /// The value is in the record's batch, already cast and checked.
    Cast,
}

impl Cell {
    #[inline]
    pub fn bytes<'a>(&self, record: &'a [u8]) -> &'a [u8] {
        &record[self.range.clone()]
    }

    /// Whether the file has it as a number, so that no style of writing applies.
    #[inline]
    pub fn is_number(&self) -> bool {
        matches!(self.kind, Kind::Number | Kind::Logical(LogicalType::Decimal { .. }))
    }

    /// The cell's unescaped text, or `None` if the cell is not UTF-8.
    pub fn text<'a>(&self, record: &'a [u8]) -> Option<Cow<'a, str>> {
        let text = std::str::from_utf8(self.bytes(record)).ok()?;
        Some(match self.kind {
            Kind::Plain | Kind::Quoted | Kind::Number | Kind::Cast => text.into(),
            Kind::Logical(logical) => logical.spell_out(text).map_or(text.into(), Cow::Owned),
            Kind::DoubledQuotes => text.replace("\"\"", "\"").into(),
            Kind::BackslashedQuotes => {
                text.split(r"\\").map(|part| part.replace("\\\"", "\"")).collect::<Vec<_>>().join("\\").into()
            }
            Kind::Escaped => serde_json::from_str::<String>(text).ok()?.into(),
        })
    }

    /// The cell's [text](Self::text), with any invalid bytes written out.
    pub fn shown<'a>(&self, record: &'a [u8]) -> Cow<'a, str> {
        self.text(record).unwrap_or_else(|| tidemark_types::printable(self.bytes(record)).into())
    }
}

impl Record<'_> {
    pub fn is_filled(&self, cell: &Cell) -> bool {
        !cell.bytes(self.raw).trim_ascii().is_empty()
    }

    pub fn filled(&self) -> impl Iterator<Item = &Cell> {
        self.cells.iter().filter(|cell| self.is_filled(cell))
    }
}
