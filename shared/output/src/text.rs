//! Keeping users' text from being taken for anything else.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

/// Passes every name and value that holds users' text through `change`. Lists and the like become text on the way.
pub fn with_text(rows: &RecordBatch, change: fn(&str) -> String) -> Result<RecordBatch, ArrowError> {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (field, column) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let column: ArrayRef = if field.data_type().is_primitive() || field.data_type() == &DataType::Boolean {
            Arc::clone(column)
        } else {
            let shown = ArrayFormatter::try_new(column, &FormatOptions::default())?;
            let cells = (0..column.len()).map(|row| shown.value(row).try_to_string().map(|text| Some(change(&text))));
            Arc::new(cells.collect::<Result<StringArray, _>>()?)
        };
        fields.push(Field::new(change(field.name()), column.data_type().clone(), true));
        columns.push(column);
    }
    RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)
}

/// For CSV: a spreadsheet shows a cell that starts with an apostrophe as text.
pub fn defused(text: &str) -> String {
    if would_run(text) { format!("'{text}") } else { text.to_owned() }
}

/// Undoes [`defused`].
pub fn rearmed(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| would_run(rest)).unwrap_or(text)
}

/// Apostrophes that are there already are looked past, so that one can always be taken off again.
fn would_run(text: &str) -> bool {
    let text = text.trim_start_matches(['\'', ' ']);
    text.starts_with(['=', '+', '-', '@', '\t', '\r', '\n']) && text.len() > 1 && text.parse::<f64>().is_err()
}
