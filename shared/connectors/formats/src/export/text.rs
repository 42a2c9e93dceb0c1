//! Escapes users' text in results, so that a spreadsheet does not run it as a formula (CSV injection).

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

/// Passes every name and value that holds users' text through `change`. Lists and the like become text on the way.
pub fn map_text(rows: &RecordBatch, change: fn(&str) -> String) -> Result<RecordBatch, ArrowError> {
    let mut fields = Vec::new();
    let mut columns = Vec::new();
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

/// A spreadsheet that is set to split at semicolons or tabs ignores our commas and quotes, and so begins a cell after
/// any of these.
const CELL_BREAKS: [char; 4] = [';', '\t', '\r', '\n'];
/// Some locales take the full-width forms for the plain ones.
const FORMULA_SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Escapes formulas for CSV with an apostrophe: a spreadsheet shows a cell that starts with one as text.
pub fn escape_formulas(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (index, cell) in text.split_inclusive(CELL_BREAKS).enumerate() {
        if is_formula(cell) || (index == 0 && starts_with_a_control(text)) {
            escaped.push('\'');
        }
        escaped.push_str(cell);
    }
    escaped
}

/// Undoes [`escape_formulas`].
pub fn unescape_formulas(text: &str) -> String {
    let mut unescaped = String::with_capacity(text.len());
    for (index, cell) in text.split_inclusive(CELL_BREAKS).enumerate() {
        let was_escaped = is_formula(cell) || (index == 0 && starts_with_a_control(text));
        let original = if was_escaped { cell.strip_prefix('\'').unwrap_or(cell) } else { cell };
        unescaped.push_str(original);
    }
    unescaped
}

/// Whether a spreadsheet would run the cell. Leading apostrophes are ignored, so a user's own `'=1` is escaped too, as
/// `''=1`. Otherwise [`unescape_formulas`] could not tell it from an escaped `=1`.
fn is_formula(cell: &str) -> bool {
    let cell = cell.trim_start_matches(['\'', '"', ' ']);
    cell.starts_with(FORMULA_SIGNS) && cell.chars().nth(1).is_some() && cell.parse::<f64>().is_err()
}

/// Whether a text begins with a tab or a line end, which a spreadsheet may skip to find a formula behind it.
fn starts_with_a_control(text: &str) -> bool {
    let text = text.trim_start_matches(['\'', ' ']);
    text.starts_with(['\t', '\r', '\n']) && text.len() > 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formula_is_defused_wherever_a_spreadsheet_could_begin_a_cell() {
        for (text, expected) in [
            ("=1+1", "'=1+1"),
            ("'=1+1", "''=1+1"),
            ("x;=1+1", "x;'=1+1"),
            ("x; \"@cmd\";+a", "x;' \"@cmd\";'+a"),
            ("x\t=1+1", "x\t'=1+1"),
            ("x\r\n-2+3", "x\r\n'-2+3"),
            ("\t=1+1", "'\t'=1+1"),
            ("＝1+1", "'＝1+1"),
            ("x;＠cmd", "x;'＠cmd"),
            ("-5.5", "-5.5"),
            ("a;b = c; 'd'", "a;b = c; 'd'"),
            ("-", "-"),
        ] {
            assert_eq!(escape_formulas(text), expected);
            assert_eq!(unescape_formulas(expected), text);
        }
    }
}
