//! Which of a table's rows the lake holds, and the names under which SQL finds them.

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::error::ArrowError;
use tidemark_schema::{Table, TableKind, columns, quote};

/// A suffix in SQL: `orders$versions` shows every version of the rows of a stream with a primary key.
pub(crate) const ALL_VERSIONS: &str = "$versions";

/// Returns the rows that belong in the lake. Of a window's results, those are only the final ones. Running totals are
/// never final, so all of theirs belong.
pub fn rows_to_store(table: &Table, rows: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    // Only running totals have no partitions, and they never close.
    let can_close = table.kind == TableKind::Window && table.partitioning.is_some();
    match rows.column_by_name(columns::FINAL) {
        Some(is_final) if can_close => filter_record_batch(rows, is_final.as_boolean()),
        _ => Ok(rows.clone()),
    }
}

/// Returns the SQL name under which the table shows every row, including rows that a newer one has superseded.
pub fn all_versions_name(table: &Table) -> String {
    let suffix = if table.has_primary_key { ALL_VERSIONS } else { "" };
    format!("{}.{}", quote(&table.namespace), quote(&format!("{}{suffix}", table.name)))
}
