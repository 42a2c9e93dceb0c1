//! Judging one record by its cells.

use std::borrow::Cow;

use serde_json::value::{RawValue, to_raw_value};
use tidemark_pipeline::{Field, RejectCode, Stream};
use tidemark_values::{Style, Value};

use super::Fault;
use crate::json::Members;
use crate::layout::distinct_names;
use crate::plan::{Plan, Syntax};
use crate::record::{Cell, Flaw, Kind, Record};
use crate::text::excerpt;

const NOT_UTF8: &str = "is not in the encoding of the rest of the file; save all of it as UTF-8";

/// The value of each field, or the first fault.
pub(super) fn read<'a>(stream: &Stream, plan: &Plan, record: &Record<'a>) -> Result<Vec<Value<'a>>, Fault> {
    check_shape(stream, plan, record)?;
    let is_decoded = plan.text.encoding != encoding_rs::UTF_8;
    let read_field = |((field, cell), &style): ((&Field, &Option<usize>), &Option<Style>)| {
        let cell = cell.and_then(|index| record.cells.get(index));
        let fault = |code, reason| Fault {
            code,
            column: Some(field.column.name.clone()),
            value: cell.map(|cell| excerpt(cell.shown(record.raw).as_bytes())),
            reason,
        };
        let text = cell.map_or(Some(Cow::Borrowed("")), |cell| cell.text(record.raw));
        // A decoder puts this in place of bytes that it does not know.
        let text = text.filter(|text| !(is_decoded && text.contains(char::REPLACEMENT_CHARACTER)));
        let value = match text.ok_or_else(|| fault(RejectCode::Encoding, NOT_UTF8.to_owned()))? {
            Cow::Borrowed(text) if cell.is_some_and(|cell| cell.kind == Kind::Number) => field.read_native(text),
            Cow::Borrowed(text) => field.read(text, style),
            Cow::Owned(text) => field.read(&text, style).map(Value::into_owned),
        };
        value.map_err(|invalid| fault(invalid.code, invalid.reason))
    };
    stream.fields.iter().zip(&plan.layout.cells).zip(&plan.styles).map(read_field).collect()
}

fn check_shape(stream: &Stream, plan: &Plan, record: &Record<'_>) -> Result<(), Fault> {
    let fault = |column, reason| Err(Fault { code: RejectCode::Shape, column, value: None, reason });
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
