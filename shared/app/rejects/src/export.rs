//! Takes a stream's open rejects and gives a CSV file, which a user can repair and replay.

use std::io::Write;

use indexmap::{IndexMap, IndexSet};
use serde_json::value::RawValue;
use tidemark_formats::export::escape_formulas;
use tidemark_types::Style;

use crate::{LoadHistory, Reject, Rejects, Result};

pub(crate) const ID_COLUMN: &str = "_reject";
/// Columns that are exported only for the user to read, and are ignored when the file is replayed.
pub(crate) const REMARK_COLUMNS: [&str; 2] = ["_reason", "_original"];
/// The most columns to export besides the stream's fields, since the keys of JSON records can be data. Any further
/// keys are only in `_original`.
const MAX_OTHER_COLUMNS: usize = 500;

/// A row's values as JSON, by the name of their field or column.
pub(crate) type Cells = IndexMap<String, Box<RawValue>>;

fn cells(reject: &Reject<'_>) -> Cells {
    serde_json::from_str(reject.cells).unwrap_or_default()
}

impl Rejects<'_> {
    /// Writes the open rejects as CSV, and returns how many there are. A row that could not be split has only its
    /// `_original`, from which its cells are to be filled in.
    pub fn export(&self, history: &LoadHistory, out: impl Write) -> Result<u64> {
        let fields = &self.stream.fields;
        let mut columns: IndexSet<_> = fields.iter().map(|field| field.column.name.clone()).collect();
        self.each(history, |reject| {
            columns.extend(cells(&reject).into_keys().filter(|name| !name.starts_with('_')));
            columns.truncate(fields.len() + MAX_OTHER_COLUMNS);
            Ok(())
        })?;

        let mut out = csv::Writer::from_writer(out);
        let mut written = 0;
        let has_decimal_comma = fields.iter().any(|field| field.parser.style == Some(Style::DecimalComma));
        let [reason_column, original_column] = REMARK_COLUMNS;
        let names = columns.iter().map(String::as_str);
        let header = [ID_COLUMN, reason_column].into_iter().chain(names).chain([original_column]);
        out.write_record(header.map(escape_formulas))?;
        self.each(history, |reject| {
            let cells = cells(&reject);
            let values = columns
                .iter()
                .map(|name| cells.get(name).map(|value| cell_text(value, has_decimal_comma)).unwrap_or_default());
            let row =
                [reject.id.to_owned(), reject.why()].into_iter().chain(values).chain([reject.original.to_owned()]);
            written += 1;
            Ok(out.write_record(row.map(|cell| escape_formulas(&cell)))?)
        })?;
        out.flush()?;
        Ok(written)
    }
}

/// Returns a JSON value as the text of a cell. A number must be written in the style that the stream declares.
fn cell_text(value: &RawValue, has_decimal_comma: bool) -> String {
    match serde_json::from_str::<Option<String>>(value.get()) {
        Ok(text) => text.unwrap_or_default(),
        Err(_) if has_decimal_comma && value.get().parse::<f64>().is_ok() => value.get().replace('.', ","),
        Err(_) => value.get().to_owned(),
    }
}
