//! Judging records by their cells.

use std::borrow::Cow;

use arrow::array::ArrayRef;
use arrow::error::ArrowError;
use serde_json::value::{RawValue, to_raw_value};
use tidemark_pipeline::{Field, RejectCode, Stream};
use tidemark_values::{Builder, Style, Value};

use super::{Fault, Unread};
use crate::json::Members;
use crate::layout::distinct_names;
use crate::plan::{Plan, Syntax};
use crate::record::{Cell, Flaw, Kind, Record};
use crate::text::excerpt;

const MANY_ROWS: usize = 1024;
const NOT_UTF8: &str = "is not in the encoding of the rest of the file; save all of it as UTF-8";

/// Where a cell lies in its chunk.
#[derive(Clone, Copy)]
pub(super) struct Place {
    start: u32,
    end: u32,
    /// `None` if the row has no such cell.
    kind: Option<Kind>,
}

impl Place {
    /// `record` is where the cell's record begins.
    pub fn of(cell: Option<&Cell>, record: usize) -> Self {
        let (range, kind) = cell.map_or((0..0, None), |cell| (cell.range.clone(), Some(cell.kind)));
        Self { start: (record + range.start) as u32, end: (record + range.end) as u32, kind }
    }

    fn cell(self) -> Option<Cell> {
        self.kind.map(|kind| Cell { range: self.start as usize..self.end as usize, kind })
    }

    /// `None` if it takes a closer look.
    #[inline(always)]
    fn read_plain<'a>(self, field: &Field, chunk: &'a str, style: Option<Style>) -> Option<Value<'a>> {
        let style = match self.kind? {
            Kind::Plain | Kind::Quoted => style,
            Kind::Number => Some(Style::DecimalPoint),
            Kind::DoubledQuotes | Kind::BackslashedQuotes | Kind::Escaped => return None,
        };
        field.read_plain(chunk.get(self.start as usize..self.end as usize)?, style)
    }
}

/// A column for each field. A row keeps its first fault, and its values then mean nothing.
pub(super) fn read(
    Unread { stream, runs, texts, faults, places, .. }: &mut Unread,
) -> Result<Vec<ArrayRef>, ArrowError> {
    // Checked as a whole. If that fails, or a decoder has had to replace a byte, each cell is looked at.
    let clean =
        std::str::from_utf8(texts).ok().filter(|text| text.is_ascii() || !text.contains(char::REPLACEMENT_CHARACTER));
    let mut columns = Vec::with_capacity(stream.fields.len());
    for (index, (field, places)) in stream.fields.iter().zip(places.iter()).enumerate() {
        // A pattern is fast only on the first thread that uses it, and a copy takes some rows to pay for.
        let own = (field.pattern.is_some() && places.len() >= MANY_ROWS).then(|| field.clone());
        let field = own.as_ref().unwrap_or(field);
        let mut values = Builder::with_capacity(field.column.ty, places.len());
        for run in runs.iter() {
            let style = run.plan.as_ref().and_then(|plan| plan.styles[index]);
            let is_decoded = run.plan.as_ref().is_some_and(|plan| plan.text.encoding != encoding_rs::UTF_8);
            for (place, fault) in places[run.rows.clone()].iter().zip(&mut faults[run.rows.clone()]) {
                if let Some(value) = clean.and_then(|clean| place.read_plain(field, clean, style)) {
                    values.push(&value)?;
                    continue;
                }
                let read = fault.is_none().then(|| read_cell(field, place.cell(), texts, style, is_decoded));
                let value = read.and_then(|read| read.map_err(|found| *fault = Some(found)).ok());
                values.push(&value.unwrap_or(Value::Null))?;
            }
        }
        columns.push(values.finish());
    }
    Ok(columns)
}

fn read_cell<'a>(
    field: &Field,
    cell: Option<Cell>,
    texts: &'a [u8],
    style: Option<Style>,
    is_decoded: bool,
) -> Result<Value<'a>, Box<Fault>> {
    let cell = cell.as_ref();
    let fault = |code, reason| {
        let value = cell.map(|cell| excerpt(cell.shown(texts).as_bytes()));
        Box::new(Fault { code, column: Some(field.column.name.clone()), value, reason })
    };
    let text = cell.map_or(Some(Cow::Borrowed("")), |cell| cell.text(texts));
    // A decoder puts this in place of bytes that it does not know.
    let text = text.filter(|text| !(is_decoded && text.contains(char::REPLACEMENT_CHARACTER)));
    let value = match text.ok_or_else(|| fault(RejectCode::Encoding, NOT_UTF8.to_owned()))? {
        Cow::Borrowed(text) if cell.is_some_and(|cell| cell.kind == Kind::Number) => field.read_native(text),
        Cow::Borrowed(text) => field.read(text, style),
        Cow::Owned(text) => field.read(&text, style).map(Value::into_owned),
    };
    value.map_err(|invalid| fault(invalid.code, invalid.reason))
}

#[inline]
pub(super) fn check_shape(stream: &Stream, plan: &Plan, record: &Record<'_>) -> Result<(), Box<Fault>> {
    let fault = |column, reason| Err(Box::new(Fault { code: RejectCode::Shape, column, value: None, reason }));
    let (found, width) = (record.cells.len(), plan.layout.width);
    match &record.flaw {
        Some(Flaw::UnclosedQuote) => {
            return fault(None, "a quote opens a cell, and is not closed at the end of one".to_owned());
        }
        Some(Flaw::Malformed(reason)) => return fault(None, reason.clone()),
        None => {}
    }
    if plan.overflows(record) {
        return fault(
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
            fault(Some(field.column.name.clone()), format!("is missing: the row has {found} cells, not {width}"))
        }
        None => Ok(()),
    }
}

/// A row as a JSON object that reads the same without its file: fields under their own names, and values that have two
/// readings spelled out. Columns that no field takes keep the names that the file gave them.
pub(crate) fn named(stream: &Stream, plan: &Plan, record: &Record<'_>) -> String {
    let json = |cell: &Cell, spelled: Option<String>| {
        let text = spelled.map_or_else(|| cell.shown(record.raw), Cow::Owned);
        if cell.kind == Kind::Number { RawValue::from_string(text.into_owned()).ok() } else { to_raw_value(&text).ok() }
    };
    let mut members = indexmap::IndexMap::new();
    for ((field, cell), style) in stream.fields.iter().zip(&plan.layout.cells).zip(&plan.styles) {
        if let Some(cell) = cell.and_then(|cell| record.cells.get(cell)).filter(|cell| record.is_filled(cell)) {
            let spelled = style
                .filter(|_| cell.kind != Kind::Number)
                .and_then(|style| field.spell_out(&cell.shown(record.raw), style));
            members.insert(field.column.name.clone(), json(cell, spelled));
        }
    }
    let others: Vec<_> = if plan.syntax.is_keyed() {
        let own = serde_json::from_slice(record.raw).map_or(Vec::new(), |Members(members)| members).into_iter();
        own.filter(|(key, _)| plan.names.matching(key).is_empty())
            .map(|(key, value)| (key.into_owned(), Some(value.to_owned())))
            .collect()
    } else {
        let mut header = plan.layout.header.as_ref().map(|header| header.names.clone()).unwrap_or_default();
        header.resize(header.len().max(record.cells.len()), String::new());
        let cells = distinct_names(&header).into_iter().zip(record.cells).enumerate();
        let unclaimed =
            cells.filter(|(index, (_, cell))| record.is_filled(cell) && !plan.layout.cells.contains(&Some(*index)));
        unclaimed.map(|(_, (name, cell))| (name, json(cell, None))).collect()
    };
    for (name, value) in others {
        members.entry(name).or_insert(value);
    }
    // Nested values keep their layout, and line ends can stand only between their tokens.
    serde_json::to_string(&members).unwrap_or_default().replace(['\r', '\n'], " ")
}
