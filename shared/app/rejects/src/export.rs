use std::io::Write;

use indexmap::{IndexMap, IndexSet};
use serde_json::value::RawValue;
use tidemark_formats::export::defused;
use tidemark_types::Style;

use crate::{History, Reject, Rejects, Result};

pub(crate) const ID: &str = "_reject";
pub(crate) const REMARKS: [&str; 2] = ["_reason", "_original"];
/// Keys of JSON records can be data. Beyond this many, `_original` has them.
const MAX_OTHER_COLUMNS: usize = 500;

pub(crate) type Cells = IndexMap<String, Box<RawValue>>;

fn cells(reject: &Reject<'_>) -> Cells {
    serde_json::from_str(reject.cells).unwrap_or_default()
}

impl Rejects<'_> {
    /// Writes them as CSV, and returns how many there are. A row that could not be split has only its `_original`, from
    /// which its cells are to be filled in.
    pub fn export(&self, history: &History, out: impl Write) -> Result<u64> {
        let fields = &self.stream.fields;
        let mut columns: IndexSet<_> = fields.iter().map(|field| field.column.name.clone()).collect();
        self.each(history, |reject| {
            columns.extend(cells(&reject).into_keys().filter(|name| !name.starts_with('_')));
            columns.truncate(fields.len() + MAX_OTHER_COLUMNS);
            Ok(())
        })?;

        let (mut out, mut written) = (csv::Writer::from_writer(out), 0);
        let has_commas = fields.iter().any(|field| field.parser.style == Some(Style::DecimalComma));
        out.write_record(
            [ID, REMARKS[0]].into_iter().chain(columns.iter().map(String::as_str)).chain([REMARKS[1]]).map(defused),
        )?;
        self.each(history, |reject| {
            let cells = cells(&reject);
            let values =
                columns.iter().map(|name| cells.get(name).map(|value| text(value, has_commas)).unwrap_or_default());
            let row =
                [reject.id.to_owned(), reject.why()].into_iter().chain(values).chain([reject.original.to_owned()]);
            written += 1;
            Ok(out.write_record(row.map(|cell| defused(&cell)))?)
        })?;
        out.flush()?;
        Ok(written)
    }
}

/// A number becomes text here, and so has to be in the style that the stream declares.
fn text(value: &RawValue, has_commas: bool) -> String {
    match serde_json::from_str::<Option<String>>(value.get()) {
        Ok(text) => text.unwrap_or_default(),
        Err(_) if has_commas && value.get().parse::<f64>().is_ok() => value.get().replace('.', ","),
        Err(_) => value.get().to_owned(),
    }
}
