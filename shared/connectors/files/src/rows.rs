//! Telling a file's rows from its titles, comments and blank lines.

use std::sync::Arc;

use tidemark_plan::Stream;

use crate::csv::Csv;
use crate::layout::{Layout, is_typed};
use crate::plan::{ReadPlan, Records, Syntax};
use crate::record::{Cell, Record};
use crate::{ReadError, Refusal, json};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LineKind {
    Row,
    HeaderOrBlank,
    /// A title, a comment, or a repeat of the header. The receipt lists such lines.
    Skipped,
}

/// A file's records, each with its [`LineKind`].
pub(crate) struct Rows {
    pub stream: Arc<Stream>,
    pub plan: Arc<ReadPlan>,
    pub records: Records,
    /// For each byte, whether a line that begins with it needs a closer look.
    is_suspect: [bool; 256],
}

impl Rows {
    pub fn open(stream: &Arc<Stream>, plan: &Arc<ReadPlan>) -> Result<Self, ReadError> {
        let records = plan.records(stream)?;
        let is_suspect = suspect_first_bytes(stream, plan);
        Ok(Self { stream: Arc::clone(stream), plan: Arc::clone(plan), records, is_suspect })
    }

    /// Calls `visit` with the next record. `None` at the end of the file. The record goes to a callback and is not
    /// returned, since moving it would take a good part of the time that a row costs.
    #[inline(always)]
    pub fn visit_next<T>(
        &mut self,
        visit: impl FnOnce(LineKind, &Record<'_>) -> Result<T, ReadError>,
    ) -> Result<Option<T>, ReadError> {
        let Self { stream, plan, records, is_suspect } = self;
        let is_row = |raw: &[u8], cells: &[Cell]| {
            cells.len() == plan.layout.width && has_values(stream, &plan.layout, raw, cells)
        };
        let next = records.next(&is_row);
        let Ok(Some(record)) = &next else { return next.map(|_| None) };
        // The line right after the header may be a rule of dashes, so it always gets a closer look.
        let is_in_body = plan.layout.header.as_ref().is_none_or(|header| record.line > header.last_line + 1);
        let is_plain = is_in_body && record.raw.first().is_some_and(|first| !is_suspect[usize::from(*first)]);
        let kind = if is_plain && record.flaw.is_none() { LineKind::Row } else { classify(stream, plan, record)? };
        visit(kind, record).map(Some)
    }
}

/// The first bytes for which a line below the header has to go through [`classify`]. A line that is not a row begins
/// with something other than a letter or digit, or with the first byte of a column name, a title or the comment mark.
fn suspect_first_bytes(stream: &Stream, plan: &ReadPlan) -> [bool; 256] {
    let is_csv = matches!(plan.syntax, Syntax::Csv(Csv { delimiter, .. }) if !delimiter.is_ascii_alphanumeric());
    let mut is_suspect = std::array::from_fn(|byte| !is_csv || !(byte as u8).is_ascii_alphanumeric());
    let header = plan.layout.header.iter();
    let starts = header.flat_map(|header| {
        let names = header.names.iter().map(String::as_bytes);
        names.chain(header.titles.iter().map(Vec::as_slice))
    });
    let comment_mark = stream.dialect.comment.as_deref().map(str::as_bytes);
    for first in starts.chain(comment_mark).filter_map(<[u8]>::first) {
        is_suspect[usize::from(first.to_ascii_lowercase())] = true;
        is_suspect[usize::from(first.to_ascii_uppercase())] = true;
    }
    is_suspect
}

fn classify(stream: &Stream, plan: &ReadPlan, record: &Record<'_>) -> Result<LineKind, Refusal> {
    if plan.syntax.is_keyed() {
        return Ok(match record.raw {
            _ if record.typed.is_some() => LineKind::Row,
            [] => LineKind::HeaderOrBlank,
            raw if json::is_comment(raw) => LineKind::Skipped,
            _ => LineKind::Row,
        });
    }
    let header = plan.layout.header.as_ref();
    let Some(first) = record.filled().next() else {
        let is_row = record.flaw.is_some() && header.is_none_or(|header| record.line > header.line);
        return Ok(if is_row { LineKind::Row } else { LineKind::HeaderOrBlank });
    };
    if is_comment(stream, plan, record) && header.is_none_or(|header| record.line != header.line) {
        return Ok(LineKind::Skipped);
    }
    let Some(header) = header else { return Ok(LineKind::Row) };
    if record.line <= header.last_line {
        return Ok(if record.line == header.line { LineKind::HeaderOrBlank } else { LineKind::Skipped });
    }
    // SQL clients and Markdown draw a line under the header.
    if record.line == header.line + 1
        && record.raw.windows(2).any(|pair| pair == b"--")
        && record.filled().all(|cell| cell.bytes(record.raw).iter().all(|byte| b"-+: ".contains(byte)))
    {
        return Ok(LineKind::Skipped);
    }
    // Files joined end to end repeat their titles, their header, and perhaps their byte-order mark.
    let first = first.bytes(record.raw);
    let first = first.strip_prefix(BYTE_ORDER_MARK).unwrap_or(first).trim_ascii();
    let first = first.strip_prefix(b"\"").and_then(|first| first.strip_suffix(b"\"")).unwrap_or(first);
    let may_repeat = header.names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(first));
    let repeats_in_order = if may_repeat {
        header.repeats_in_order(record.cells.iter().map(|cell| cell.shown(record.raw).into_owned()))
    } else {
        None
    };
    match repeats_in_order {
        Some(false) => Err(Refusal::ReorderedHeader { line: record.line }),
        // In a single column, a value may well be spelled like its header.
        Some(true) if plan.layout.width > 1 || is_typed(&stream.fields[0]) => Ok(LineKind::Skipped),
        _ if header.titles.iter().any(|title| title == record.raw) => Ok(LineKind::Skipped),
        _ => Ok(LineKind::Row),
    }
}

/// Whether a line is a comment. Unless the pipeline file sets the comment mark, only a line that could not be a row is
/// a comment: `#1 Hit,5` is a row.
fn is_comment(stream: &Stream, plan: &ReadPlan, record: &Record<'_>) -> bool {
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

/// Whether the cells of the number, date and boolean fields are all valid, and at least one of them has a value.
pub(crate) fn has_values(stream: &Stream, layout: &Layout, raw: &[u8], cells: &[Cell]) -> bool {
    let typed = stream.fields.iter().zip(&layout.cells).filter(|(field, _)| is_typed(field));
    let is_value = typed.filter_map(|(field, cell)| Some((field, cells.get((*cell)?)?))).map(|(field, cell)| {
        field.read_in_any_style(&cell.shown(raw)).map(|value| !value.is_null() && !cell.bytes(raw).is_empty())
    });
    is_value.collect::<Result<Vec<_>, _>>().is_ok_and(|values| values.contains(&true))
}
