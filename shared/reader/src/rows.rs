//! Telling a file's rows from its titles, comments, blank lines and footnotes.

use std::sync::Arc;

use tidemark_pipeline::Stream;

use crate::layout::{Layout, is_typed};
use crate::plan::{Plan, Records, Syntax};
use crate::record::{Cell, Record};
use crate::{ReadError, Refusal};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const NOTE_STARTS: [&str; 22] = [
    "*",
    "†",
    "©",
    "(",
    "[",
    "source",
    "note",
    "footnote",
    "generated",
    "exported",
    "created",
    "printed",
    "downloaded",
    "copyright",
    "confidential",
    "end of",
    "last updated",
    "page ",
    "quelle",
    "stand",
    "fuente",
    "remarque",
];
const TOTALS: [&str; 7] = ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale"];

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
        return Ok(if record.raw.is_empty() { Line::Silent } else { Line::Row });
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
    let ([b'#', text @ ..] | [b'/', b'/', text @ ..]) = first else { return false };
    let is_prose = matches!(text, [] | [b' ' | b'#' | b'\t', ..]);
    let is_short = record.cells.len() < plan.layout.width || record.filled().count() == 1;
    let is_alone = plan.layout.width > 1 && record.cells.len() == 1;
    (is_alone || (is_prose && (is_short || stream.fields.iter().any(is_typed))))
        && !has_values(stream, &plan.layout, record.raw, record.cells)
}

/// Whether the cells have a number, a date or a truth value, and nothing else where those belong.
fn has_values(stream: &Stream, layout: &Layout, raw: &[u8], cells: &[Cell]) -> bool {
    let typed = stream.fields.iter().zip(&layout.cells).filter(|(field, _)| is_typed(field));
    let is_value = typed.filter_map(|(field, cell)| Some((field, cells.get((*cell)?)?))).map(|(field, cell)| {
        field.read_somehow(&cell.shown(raw)).map(|value| !value.is_null() && !cell.bytes(raw).is_empty())
    });
    is_value.collect::<Result<Vec<_>, _>>().is_ok_and(|values| values.contains(&true))
}

/// Whether a row would be a footnote if only others like it followed. A row that is merely broken is not: it is rejected.
pub(crate) fn is_note(stream: &Stream, plan: &Plan, record: &Record<'_>, is_set_apart: bool) -> bool {
    let Some(first) = record.filled().next().filter(|_| plan.layout.width > 1 && !plan.syntax.is_keyed()) else {
        return false;
    };
    let is_sparse = record.filled().nth(1).is_none()
        || (matches!(plan.syntax, Syntax::Csv(_)) && record.cells.len() < plan.layout.width);
    // Nearly every row ends here.
    if !is_sparse && !first.bytes(record.raw).first().is_some_and(|letter| b"TtGgSs".contains(letter)) {
        return false;
    }
    let is_total = |word: &&str| {
        first
            .bytes(record.raw)
            .trim_ascii()
            .strip_suffix(b":")
            .unwrap_or(first.bytes(record.raw).trim_ascii())
            .eq_ignore_ascii_case(word.as_bytes())
    };
    if TOTALS.iter().any(is_total) {
        return is_sparse || is_line_of_totals(stream, &plan.layout, record);
    }
    if !is_sparse || has_values(stream, &plan.layout, record.raw, record.cells) {
        return false;
    }
    let text = first.shown(record.raw).trim().to_lowercase();
    let starts_with = |start: &&str| {
        text.strip_prefix(*start).is_some_and(|rest| {
            !start.ends_with(char::is_alphabetic) || !rest.trim_start_matches('s').starts_with(char::is_alphabetic)
        })
    };
    is_set_apart
        || NOTE_STARTS.iter().any(starts_with)
        || text.contains(": ")
        || [" rows", " records"].iter().any(|end| text.ends_with(end))
}

/// Beside its label it has only numbers, and it leaves empty some column that is not of numbers.
fn is_line_of_totals(stream: &Stream, layout: &Layout, record: &Record<'_>) -> bool {
    let others = stream.fields.iter().zip(&layout.cells).filter(|(field, _)| !field.column.ty.is_numeric());
    let filled: Vec<_> = others
        .filter_map(|(field, cell)| Some((field, record.cells.get((*cell)?)?)))
        .map(|(field, cell)| (is_typed(field), record.is_filled(cell)))
        .collect();
    let labels = filled.iter().filter(|(_, is_filled)| *is_filled).count();
    labels <= 1 && (labels < filled.len() || labels == 0 || filled.iter().any(|(is_typed, _)| *is_typed))
}
