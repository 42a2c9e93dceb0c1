//! Parses a chunk's cells into one column for each field, and rejects the rows with a bad cell or a bad shape.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use arrow::array::ArrayRef;
use arrow::error::ArrowError;
use tidemark_plan::{Field, Stream};
use tidemark_schema::RejectCode;
use tidemark_types::{Builder, ColumnView, Parser, Style, Value};

use super::{RawChunk, Rejection};
use crate::plan::{ReadPlan, Syntax};
use crate::record::{Cell, Kind, Record, SplitError};
use crate::text::excerpt;

const MIN_ROWS_TO_CLONE_PATTERN: usize = 1024;
const NOT_UTF8: &str = "is not in the encoding of the rest of the file; save all of it as UTF-8";
const GUESSED_CENTURY: &str = "; if it is read in the wrong century, set the field's `two_digit_years`";
const BARE_DAYS: &str = "may count days from 1970, as Debezium does, or from 1900, as a spreadsheet does; give the field \
    `format: epoch_days` or `format: spreadsheet`";

/// Where a cell lies in its chunk.
#[derive(Clone, Copy)]
pub(super) struct CellSpan {
    start: u32,
    end: u32,
    /// `None` if the row has no such cell.
    kind: Option<Kind>,
}

impl CellSpan {
    /// `record_start` is the offset of the cell's record in the chunk.
    pub fn of(cell: Option<&Cell>, record_start: usize) -> Self {
        let (range, kind) = cell.map_or((0..0, None), |cell| (cell.range.clone(), Some(cell.kind)));
        Self { start: (record_start + range.start) as u32, end: (record_start + range.end) as u32, kind }
    }

    fn cell(self) -> Option<Cell> {
        self.kind.map(|kind| Cell { range: self.start as usize..self.end as usize, kind })
    }

    /// The fast path. `None` if the cell needs a [`CellReader`].
    #[inline(always)]
    fn read_plain<'a>(self, field: &Field, chunk: &'a str, style: Option<Style>) -> Option<Value<'a>> {
        let style = match self.kind? {
            Kind::Plain | Kind::Quoted => style,
            Kind::Number => Some(Style::DecimalPoint),
            Kind::DoubledQuotes | Kind::BackslashedQuotes | Kind::Escaped | Kind::Logical(_) | Kind::Cast => {
                return None;
            }
        };
        field.read_plain(chunk.get(self.start as usize..self.end as usize)?, style)
    }
}

pub(super) struct ParsedColumns {
    /// A column for each field. Rejected rows are still in them, with placeholder values.
    pub values: Vec<ArrayRef>,
    pub currencies: BTreeMap<String, BTreeSet<String>>,
}

/// The slow path: reads the cells of one field, in one segment, that [`CellSpan::read_plain`] cannot.
struct CellReader<'a> {
    field: &'a Field,
    texts: &'a [u8],
    style: Option<Style>,
    /// Whether the text was converted from an encoding other than UTF-8.
    is_decoded: bool,
    has_spreadsheet_days: bool,
}

pub(super) fn read(chunk: &mut RawChunk) -> Result<ParsedColumns, ArrowError> {
    let RawChunk { stream, segments, texts, rejections, spans, .. } = chunk;
    // UTF-8 is checked for the whole chunk. If that fails, or a decoder has replaced a byte, each cell is checked.
    let valid_text =
        std::str::from_utf8(texts).ok().filter(|text| text.is_ascii() || !text.contains(char::REPLACEMENT_CHARACTER));
    let mut parsed = ParsedColumns { values: Vec::with_capacity(stream.fields.len()), currencies: BTreeMap::new() };
    for (index, (field, spans)) in stream.fields.iter().zip(spans.iter()).enumerate() {
        // A regex is fastest on the first thread that uses it, so a large chunk gets its own copy of the field's
        // `pattern`. For a small chunk, the copy would cost more than it saves.
        let field_copy = (field.pattern.is_some() && spans.len() >= MIN_ROWS_TO_CLONE_PATTERN).then(|| field.clone());
        let field = field_copy.as_ref().unwrap_or(field);
        let mut values = Builder::with_capacity(field.column.ty, spans.len());
        let mut currencies = BTreeSet::new();
        for segment in segments.iter() {
            let reader = CellReader::new(field, index, segment.plan.as_deref(), texts);
            let cast = match segment.batch.as_ref().and_then(|(batch, _)| batch.cast(index)) {
                Some(column) => Some(ColumnView::new(column)?),
                None => None,
            };
            let segment_spans = &spans[segment.rows.clone()];
            let segment_rejections = &mut rejections[segment.rows.clone()];
            for ((row, span), rejection) in segment.rows.clone().zip(segment_spans).zip(segment_rejections) {
                if let Some(value) = valid_text.and_then(|text| span.read_plain(field, text, reader.style)) {
                    values.push(&value)?;
                } else if let (Some(Kind::Cast), Some(cast), Some(typed)) = (span.kind, cast, segment.typed_row(row)) {
                    values.push(&cast.get(typed.index))?;
                } else if rejection.is_some() {
                    values.push(&Value::Null)?;
                } else {
                    let value = reader.read(span.cell(), &mut currencies).map_err(|found| *rejection = Some(found));
                    values.push(&value.unwrap_or(Value::Null))?;
                }
            }
        }
        parsed.values.push(values.finish());
        if !currencies.is_empty() {
            parsed.currencies.insert(field.column.name.clone(), currencies);
        }
    }
    Ok(parsed)
}

impl<'a> CellReader<'a> {
    fn new(field: &'a Field, index: usize, plan: Option<&ReadPlan>, texts: &'a [u8]) -> Self {
        Self {
            field,
            texts,
            style: plan.and_then(|plan| plan.styles[index]),
            is_decoded: plan.is_some_and(|plan| plan.text.encoding != encoding_rs::UTF_8),
            has_spreadsheet_days: plan.is_some_and(ReadPlan::has_spreadsheet_days),
        }
    }

    /// Parses a cell, and adds the currency beside a number to `currencies`.
    fn read(&self, cell: Option<Cell>, currencies: &mut BTreeSet<String>) -> Result<Value<'a>, Box<Rejection>> {
        let Self { field, texts, style, .. } = *self;
        let cell = cell.as_ref();
        let rejection = |code, reason| {
            let value = cell.map(|cell| excerpt(cell.shown(texts).as_bytes()));
            Box::new(Rejection { code, column: Some(field.column.name.clone()), value, reason })
        };
        let text = cell.map_or(Some(Cow::Borrowed("")), |cell| cell.text(texts));
        // A decoder puts this in place of bytes that it does not know.
        let text = text.filter(|text| !(self.is_decoded && text.contains(char::REPLACEMENT_CHARACTER)));
        let text = text.ok_or_else(|| rejection(RejectCode::Encoding, NOT_UTF8.to_owned()))?;
        if !self.has_spreadsheet_days && field.has_bare_day_number(&text) {
            return Err(rejection(RejectCode::Type, BARE_DAYS.to_owned()));
        }
        if let Some(currency) = currency(field, &text).filter(|currency| !currencies.contains(*currency)) {
            currencies.insert(currency.to_owned());
        }
        let is_number = cell.is_some_and(Cell::is_number);
        let has_guessed_century =
            || field.cleaned(&text).is_some_and(|cleaned| field.parser.guessed_year(&cleaned).is_some());
        // The survey does not check the century of a field that has a `max`, so a wrong century shows up here.
        let advice = if field.max.is_some() && has_guessed_century() { GUESSED_CENTURY } else { "" };
        let value = match text {
            Cow::Borrowed(text) if is_number => field.read_native(text),
            Cow::Borrowed(text) => field.read(text, style),
            Cow::Owned(text) if is_number => field.read_native(&text).map(Value::into_owned),
            Cow::Owned(text) => field.read(&text, style).map(Value::into_owned),
        };
        value.map_err(|invalid| rejection(invalid.code, invalid.reason + advice))
    }
}

fn currency<'t>(field: &Field, text: &'t str) -> Option<&'t str> {
    let is_bare = || text.bytes().all(|byte| byte.is_ascii_digit() || b"-.,".contains(&byte));
    if field.column.ty.is_numeric() && !is_bare() { Parser::currency(text.trim()) } else { None }
}

/// Rejects a record that could not be split, has too many cells, or ends before a required field.
#[inline]
pub(super) fn check_shape(stream: &Stream, plan: &ReadPlan, record: &Record<'_>) -> Result<(), Box<Rejection>> {
    let rejection = |column, reason| Err(Box::new(Rejection { code: RejectCode::Shape, column, value: None, reason }));
    let found = record.cells.len();
    let width = plan.layout.width;
    match &record.flaw {
        Some(SplitError::UnclosedQuote) => {
            return rejection(None, "a quote opens a cell, and is not closed at the end of one".to_owned());
        }
        Some(SplitError::Malformed(reason)) => return rejection(None, reason.clone()),
        None => {}
    }
    if plan.overflows(record) {
        return rejection(
            None,
            format!("the row has {found} cells, not {width}; put quotes around a value that holds the delimiter"),
        );
    }
    // A sheet leaves out the empty cells at the end of a row.
    if found >= width || !matches!(plan.syntax, Syntax::Csv(_)) {
        return Ok(());
    }
    let mut cut_off =
        stream.fields.iter().zip(&plan.layout.cells).filter(|(_, cell)| cell.is_some_and(|cell| cell >= found));
    match cut_off.find(|(field, _)| !field.may_be_absent()) {
        Some((field, _)) => {
            rejection(Some(field.column.name.clone()), format!("is missing: the row has {found} cells, not {width}"))
        }
        None => Ok(()),
    }
}
