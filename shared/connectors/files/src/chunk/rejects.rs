//! The rows that have a fault, with what it takes to mend and replay them.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use tidemark_plan::Stream;
use tidemark_schema::{RejectCode, RowError};
use tidemark_types::{RowsBuilder, Value, View, printable};

use super::{Fault, Unread, named_cells};
use crate::plan::Plan;
use crate::record::Record;
use crate::typed::TypedRow;

/// A reject must fit in a Kafka message, where a control character takes six bytes and a backslash two.
const MAX_REJECT_BYTES: usize = 14 << 20;

/// As rows of the rejects table, for the receipt, and for the metrics.
pub(super) fn collect(
    Unread { stream, runs, texts, ends, lines, mut faults, .. }: Unread,
    lineage: &[ArrayRef],
) -> Result<(RecordBatch, Vec<RowError>, Vec<RejectCode>), ArrowError> {
    let lineage = lineage.iter().map(|values| View::new(values)).collect::<Result<Vec<_>, _>>()?;
    let (mut rejects, mut errors, mut codes) = (RowsBuilder::new(&stream.rejects.columns), Vec::new(), Vec::new());
    for run in &runs {
        for row in run.rows.clone() {
            let Some(fault) = faults[row].take() else { continue };
            let Fault { code, column, value, reason } = *fault;
            // Such cells are not what the row meant, and must not be replayed.
            let plan = run.plan.as_deref().filter(|_| !matches!(code, RejectCode::Shape | RejectCode::Encoding));
            let raw = &texts[row.checked_sub(1).map_or(0, |before| ends[before])..ends[row]];
            let why = [code.as_str().into(), column.as_deref().into(), value.as_deref().into(), reason.as_str().into()];
            let (origin, no_position) = (lineage.iter().map(|view| view.get(row)), [const { Value::Null }; 3]);
            rejects.push(
                why.into_iter()
                    .chain(evidence(&stream, plan, raw, run.typed_row(row)))
                    .chain(origin)
                    .chain(no_position),
            )?;
            errors.push(RowError { line: lines[row].cast_unsigned(), column, value, reason });
            codes.push(code);
        }
    }
    Ok((rejects.finish()?, errors, codes))
}

/// A reject's `original` and `cells`. Few rows are rejected, so the row is split again rather than all its cells kept.
fn evidence<'a>(stream: &Stream, plan: Option<&Plan>, raw: &[u8], typed: Option<TypedRow<'_>>) -> [Value<'a>; 2] {
    let cells = plan.and_then(|plan| match typed {
        Some(_) => named_cells(stream, plan, &Record { line: 0, raw, cells: &[], flaw: None, typed }),
        None => plan.with_record(raw, |record| named_cells(stream, plan, record))?,
    });
    let mut text = printable(typed.and_then(|row| row.json().ok()).as_deref().unwrap_or(raw));
    let mut room = MAX_REJECT_BYTES;
    let mut fit = |text: &str| text.find(|c: char| room.checked_sub(escaped_len(c)).map(|left| room = left).is_none());
    text.truncate(fit(&text).unwrap_or(text.len()));
    let cells = cells.filter(|cells| fit(cells).is_none());
    [text.into(), cells.into()]
}

fn escaped_len(c: char) -> usize {
    match c {
        '"' | '\\' => 2,
        '\0'..' ' => 6,
        _ => c.len_utf8(),
    }
}
