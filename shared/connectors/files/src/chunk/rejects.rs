//! Builds the rejects table's rows from a chunk's rejected rows, with what it takes to fix and replay them.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use tidemark_plan::Stream;
use tidemark_schema::{RejectCode, RowError};
use tidemark_types::{ColumnView, RowsBuilder, Value, printable};

use super::{RawChunk, Rejection, named_cells};
use crate::plan::ReadPlan;
use crate::record::Record;
use crate::typed::TypedRow;

/// The most that a reject's `original` and `cells` may take together once they are escaped as JSON, so that the reject
/// fits in a Kafka message. Beyond that, `original` is cut short and `cells` is left out.
const MAX_REJECT_BYTES: usize = 14 << 20;

/// Returns the rejects as rows of the rejects table, as errors for the receipt, and as codes for the metrics.
pub(super) fn collect(
    chunk: RawChunk,
    lineage: &[ArrayRef],
) -> Result<(RecordBatch, Vec<RowError>, Vec<RejectCode>), ArrowError> {
    let RawChunk { stream, segments, texts, ends, lines, mut rejections, .. } = chunk;
    let lineage = lineage.iter().map(|values| ColumnView::new(values)).collect::<Result<Vec<_>, _>>()?;
    let mut rejects = RowsBuilder::new(&stream.rejects.columns);
    let mut errors = Vec::new();
    let mut codes = Vec::new();
    for segment in &segments {
        for row in segment.rows.clone() {
            let Some(rejection) = rejections[row].take() else { continue };
            let Rejection { code, column, value, reason } = *rejection;
            // Garbled cells are not what the row meant, and must not be replayed.
            let is_garbled = matches!(code, RejectCode::Shape | RejectCode::Encoding);
            let plan = if is_garbled { None } else { segment.plan.as_deref() };
            let start = row.checked_sub(1).map_or(0, |before| ends[before]);
            let raw = &texts[start..ends[row]];
            let why = [code.as_str().into(), column.as_deref().into(), value.as_deref().into(), reason.as_str().into()];
            let content = original_and_cells(&stream, plan, raw, segment.typed_row(row));
            let origin = lineage.iter().map(|view| view.get(row));
            // A row from a load has no `_topic`, `_partition` or `_offset`.
            let no_position = [const { Value::Null }; 3];
            rejects.push(why.into_iter().chain(content).chain(origin).chain(no_position))?;
            errors.push(RowError { line: lines[row].cast_unsigned(), column, value, reason });
            codes.push(code);
        }
    }
    Ok((rejects.finish()?, errors, codes))
}

/// A reject's `original` and `cells`. Few rows are rejected, so the row is split again rather than all its cells kept.
fn original_and_cells<'a>(
    stream: &Stream,
    plan: Option<&ReadPlan>,
    raw: &[u8],
    typed: Option<TypedRow<'_>>,
) -> [Value<'a>; 2] {
    let cells = plan.and_then(|plan| match typed {
        Some(_) => named_cells(stream, plan, &Record { line: 0, raw, cells: &[], flaw: None, typed }),
        None => plan.with_record(raw, |record| named_cells(stream, plan, record))?,
    });
    let mut text = printable(typed.and_then(|row| row.json().ok()).as_deref().unwrap_or(raw));
    let mut room = MAX_REJECT_BYTES;
    // Takes a text's escaped size out of `room`, and returns the offset of the first character that does not fit.
    let mut overflow_at =
        |text: &str| text.find(|c: char| room.checked_sub(escaped_len(c)).map(|left| room = left).is_none());
    text.truncate(overflow_at(&text).unwrap_or(text.len()));
    let cells = cells.filter(|cells| overflow_at(cells).is_none());
    [text.into(), cells.into()]
}

fn escaped_len(c: char) -> usize {
    match c {
        '"' | '\\' => 2,
        '\0'..' ' => 6,
        _ => c.len_utf8(),
    }
}
