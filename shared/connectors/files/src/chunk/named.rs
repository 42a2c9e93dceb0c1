//! Writes a row as a JSON object, which is how a reject keeps its cells. The object is replayed without its file, so it
//! must not depend on the file's header, nor on the file's way of writing dates and numbers.

use std::borrow::Cow;

use indexmap::IndexMap;
use serde_json::value::{RawValue, to_raw_value};
use tidemark_plan::{Field, Stream};
use tidemark_types::{Parser, Style, Type, Value};

use crate::json;
use crate::layout::distinct_names;
use crate::plan::ReadPlan;
use crate::record::{Cell, Record};
use crate::typed::TextCells;

/// Returns the row as a JSON object. Fields stand under their own names, and columns that no field takes keep the names
/// that the file gave them. Ambiguous values are spelled out: `01/02/2024` in a day-first column becomes `2024-02-01`.
pub(crate) fn named_cells(stream: &Stream, plan: &ReadPlan, record: &Record<'_>) -> Option<String> {
    let (mut members, others) = match record.typed {
        Some(row) => {
            let TextCells { raw, cells } = &row.spelled().ok()?;
            let spelled = Record { line: record.line, raw, cells, flaw: None, typed: None };
            (field_members(stream, plan, &spelled), other_keys(plan, &row.json().ok()?))
        }
        None if plan.syntax.is_keyed() => (field_members(stream, plan, record), other_keys(plan, record.raw)),
        None => (field_members(stream, plan, record), other_columns(plan, record)),
    };
    for (name, value) in others {
        members.entry(name).or_insert(value);
    }
    // Nested values are copied as written, and may span lines. JSON has no raw line end within a string, so replacing
    // them changes no value.
    Some(serde_json::to_string(&members).ok()?.replace(['\r', '\n'], " "))
}

fn field_members(stream: &Stream, plan: &ReadPlan, record: &Record<'_>) -> IndexMap<String, Box<RawValue>> {
    let member = |((field, cell), style): ((&Field, &Option<usize>), &Option<Style>)| {
        let cell = record.cells.get((*cell)?).filter(|cell| record.is_filled(cell))?;
        let text = cell.shown(record.raw);
        let spelled = if plan.has_spreadsheet_days() && field.has_bare_day_number(&text) {
            spell_out_days(&text)
        } else if cell.is_number() {
            None
        } else {
            style.and_then(|style| field.spell_out(&text, style))
        };
        let value = spelled.map_or_else(|| as_written(cell, text), |spelled| to_raw_value(&spelled).ok());
        Some((field.column.name.clone(), value?))
    };
    stream.fields.iter().zip(&plan.layout.cells).zip(&plan.styles).filter_map(member).collect()
}

/// A spreadsheet's days as a date and time, without a zone.
fn spell_out_days(text: &str) -> Option<String> {
    let Ok(Value::Timestamp(time)) = Parser::new(Type::Timestamp).parse(text.trim(), None) else { return None };
    Some(time.utc().naive_utc().to_string())
}

fn as_written(cell: &Cell, text: Cow<'_, str>) -> Option<Box<RawValue>> {
    if cell.is_number() { RawValue::from_string(text.into_owned()).ok() } else { to_raw_value(&text).ok() }
}

fn other_keys(plan: &ReadPlan, object: &[u8]) -> Vec<(String, Box<RawValue>)> {
    json::members_where(object, |key| plan.names.matching(key).is_empty())
}

fn other_columns(plan: &ReadPlan, record: &Record<'_>) -> Vec<(String, Box<RawValue>)> {
    let mut header = plan.layout.header.as_ref().map(|header| header.names.clone()).unwrap_or_default();
    header.resize(header.len().max(record.cells.len()), String::new());
    let cells = distinct_names(&header).into_iter().zip(record.cells).enumerate();
    let unclaimed =
        cells.filter(|(index, (_, cell))| record.is_filled(cell) && !plan.layout.cells.contains(&Some(*index)));
    unclaimed.filter_map(|(_, (name, cell))| Some((name, as_written(cell, cell.shown(record.raw))?))).collect()
}
