//! The rows that an operator sends out.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, StringArray, UInt64Array};
use arrow::compute::{filter_record_batch, take_record_batch};
use arrow::error::ArrowError;
use tidemark_pipeline::{Window, columns};
use tidemark_values::{Timestamp, Value};

use crate::WindowError;
use crate::state::{Group, decode_by};

/// Those of a window's rows that belong in the lake.
pub fn final_rows(rows: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    filter_record_batch(rows, rows.column(rows.schema_ref().index_of(columns::FINAL)?).as_boolean())
}

/// A group as a row of the window's table.
pub(crate) fn result_row<'a>(
    window: &Window,
    start: Timestamp,
    by: &[u8],
    group: &'a Group,
) -> Result<Vec<Value<'a>>, WindowError> {
    let mut row = decode_by(by)?;
    row.extend([Value::Timestamp(start), Value::Timestamp(start + window.size)]);
    let mut errors = Vec::new();
    for (accumulator, (name, aggregate)) in group.accumulators.iter().zip(&window.aggregates) {
        row.push(accumulator.result(aggregate).unwrap_or_else(|_| {
            errors.push(format!("`{name}` does not fit the type {}", aggregate.ty));
            Value::Null
        }));
    }
    let error = (!errors.is_empty()).then(|| errors.join("; "));
    row.extend([Value::Bool(group.is_final), Value::Int(group.revision), error.into()]);
    Ok(row)
}

/// The given rows of a batch, each with its reason, as rows of the window's late table.
pub(crate) fn late_rows(
    window: &Window,
    rows: &RecordBatch,
    diverted: Vec<(usize, String)>,
) -> Result<RecordBatch, ArrowError> {
    let indices: UInt64Array = diverted.iter().map(|(row, _)| *row as u64).collect();
    let mut columns = take_record_batch(rows, &indices)?.columns().to_vec();
    columns.push(Arc::new(StringArray::from_iter_values(diverted.into_iter().map(|(_, reason)| reason))));
    RecordBatch::try_new(window.late.schema(), columns)
}
