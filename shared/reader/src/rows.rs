//! Telling a file's rows from its titles, comments and blank lines.

use std::sync::Arc;

use tidemark_pipeline::Stream;

use crate::layout::{Layout, is_typed};
use crate::plan::{Plan, Records};
use crate::record::{Cell, Record};
use crate::{ReadError, Refusal, json};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Line {
    Row,
    /// The header, or a blank line.
    Silent,
    /// A title, a comment, or the header again.
    Skipped,
}

pub(crate) struct Rows {
    pub stream: Arc<Stream>,
    pub plan: Arc<Plan>,
    pub records: Records,
}

impl Rows {
    pub fn open(stream: &Arc<Stream>, plan: &Arc<Plan>) -> Result<Self, ReadError> {
        Ok(Self { stream: Arc::clone(stream), plan: Arc::clone(plan), records: plan.records()? })
    }

    pub fn next(&mut self) -> Result<Option<(Line, Record<'_>)>, ReadError> {
        let Self { stream, plan, records } = self;
        let is_row = |raw: &[u8], cells: &[Cell]| {
            cells.len() == plan.layout.width && has_values(stream, &plan.layout, raw, cells)
        };
        let Some(record) = records.next(&is_row)? else { return Ok(None) };
        Ok(Some((classify(stream, plan, &record)?, record)))
    }
}

fn classify(stream: &Stream, plan: &Plan, record: &Record<'_>) -> Result<Line, Refusal> {
    if plan.syntax.is_keyed() {
        return Ok(match record.raw {
            [] => Line::Silent,
            raw if json::is_comment(raw) => Line::Skipped,
            _ => Line::Row,
        });
    }
    let header = plan.layout.header.as_ref();
    let Some(first) = record.filled().next() else {
        let is_row = record.flaw.is_some() && header.is_none_or(|header| record.line > header.line);
        return Ok(if is_row { Line::Row } else { Line::Silent });
    };
    if is_comment(stream, plan, record) && header.is_none_or(|header| record.line != header.line) {
        return Ok(Line::Skipped);
    }
    let Some(header) = header else { return Ok(Line::Row) };
    if record.line <= header.line {
        return Ok(if record.line == header.line { Line::Silent } else { Line::Skipped });
    }
    // SQL clients and Markdown draw a line under the header.
    if record.line == header.line + 1
        && record.raw.windows(2).any(|pair| pair == b"--")
        && record.filled().all(|cell| cell.bytes(record.raw).iter().all(|byte| b"-+: ".contains(byte)))
    {
        return Ok(Line::Skipped);
    }
    // Files joined end to end repeat their titles, their header, and perhaps their byte-order mark.
    let first = first.bytes(record.raw);
    let first = first.strip_prefix(BYTE_ORDER_MARK).unwrap_or(first).trim_ascii();
    let first = first.strip_prefix(b"\"").and_then(|first| first.strip_suffix(b"\"")).unwrap_or(first);
    let may_repeat = header.names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(first));
    match may_repeat
        .then(|| header.is_repeated(record.cells.iter().map(|cell| cell.shown(record.raw).into_owned())))
        .flatten()
    {
        Some(false) => Err(Refusal::ReorderedHeader { line: record.line }),
        // In a single column, a value may well be spelled like its header.
        Some(true) if plan.layout.width > 1 || is_typed(&stream.fields[0]) => Ok(Line::Skipped),
        _ if header.titles.iter().any(|title| title == record.raw) => Ok(Line::Skipped),
        _ => Ok(Line::Row),
    }
}

/// `#1 Hit,5` is a row. Unless the pipeline file says otherwise, a comment is one that could not be.
fn is_comment(stream: &Stream, plan: &Plan, record: &Record<'_>) -> bool {
    if let Some(mark) = &stream.dialect.comment {
        return record.raw.starts_with(mark.as_bytes());
    }
    let first = record.cells.first().map_or(&[][..], |cell| cell.bytes(record.raw));
    if record.cells.len() == 1 && first.starts_with(b"```") {
        return true;
    }
    let ([b'#', text @ ..] | [b'/', b'/', text @ ..]) = first else { return false };
    let is_prose = matches!(text, [] | [b' ' | b'#' | b'\t', ..]);
    let is_short = record.cells.len() < plan.layout.width || record.filled().count() == 1;
    let is_alone = plan.layout.width > 1 && record.cells.len() == 1;
    (is_alone || (is_prose && (is_short || stream.fields.iter().any(is_typed))))
        && !has_values(stream, &plan.layout, record.raw, record.cells)
}

/// Whether the cells have a number, a date or a truth value, and nothing else where those belong.
pub(crate) fn has_values(stream: &Stream, layout: &Layout, raw: &[u8], cells: &[Cell]) -> bool {
    let typed = stream.fields.iter().zip(&layout.cells).filter(|(field, _)| is_typed(field));
    let is_value = typed.filter_map(|(field, cell)| Some((field, cells.get((*cell)?)?))).map(|(field, cell)| {
        field.read_somehow(&cell.shown(raw)).map(|value| !value.is_null() && !cell.bytes(raw).is_empty())
    });
    is_value.collect::<Result<Vec<_>, _>>().is_ok_and(|values| values.contains(&true))
}
