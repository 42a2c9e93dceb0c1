use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use indexmap::{IndexMap, IndexSet};
use serde_json::value::RawValue;
use tidemark_output::defused;
use tidemark_values::Style;

use super::{Reject, Rejects};
use crate::text::count;

pub(super) const ID: &str = "_reject";
pub(super) const REMARKS: [&str; 2] = ["_reason", "_original"];
/// Keys of JSON records can be data. Beyond this many, `_original` has them.
const MAX_OTHER_COLUMNS: usize = 500;

pub(super) type Cells = IndexMap<String, Box<RawValue>>;

fn cells(reject: &Reject<'_>) -> Cells {
    serde_json::from_str(reject.cells).unwrap_or_default()
}

/// A row that could not be split has only its `_original`, from which its cells are to be filled in.
pub(super) fn export(rejects: &Rejects<'_>, output: Option<&Path>) -> Result<ExitCode> {
    let (history, fields) = (rejects.catch_up_if_running()?, &rejects.stream.fields);
    let mut columns: IndexSet<_> = fields.iter().map(|field| field.column.name.clone()).collect();
    rejects.each(&history, |reject| {
        columns.extend(cells(&reject).into_keys().filter(|name| !name.starts_with('_')));
        columns.truncate(fields.len() + MAX_OTHER_COLUMNS);
        Ok(())
    })?;

    let out: Box<dyn Write> = match output {
        Some(path) => {
            let mut file = File::create_new(path).with_context(|| format!("cannot create {}", path.display()))?;
            // Without this mark, Excel takes UTF-8 for the machine's code page.
            file.write_all("\u{feff}".as_bytes())?;
            Box::new(file)
        }
        None => Box::new(std::io::stdout().lock()),
    };
    let (mut out, mut written) = (csv::Writer::from_writer(out), 0);
    let has_commas = fields.iter().any(|field| field.parser.style == Some(Style::DecimalComma));
    out.write_record(
        [ID, REMARKS[0]].into_iter().chain(columns.iter().map(String::as_str)).chain([REMARKS[1]]).map(defused),
    )?;
    rejects.each(&history, |reject| {
        let cells = cells(&reject);
        let values =
            columns.iter().map(|name| cells.get(name).map(|value| text(value, has_commas)).unwrap_or_default());
        let row = [reject.id.to_owned(), reject.why()].into_iter().chain(values).chain([reject.original.to_owned()]);
        written += 1;
        Ok(out.write_record(row.map(|cell| defused(&cell)))?)
    })?;
    out.flush()?;
    output.inspect(|path| eprintln!("Wrote {} to {}.", count(written, "reject"), path.display()));
    Ok(ExitCode::SUCCESS)
}

/// A number becomes text here, and so has to be in the style that the stream declares.
fn text(value: &RawValue, has_commas: bool) -> String {
    match serde_json::from_str::<Option<String>>(value.get()) {
        Ok(text) => text.unwrap_or_default(),
        Err(_) if has_commas && value.get().parse::<f64>().is_ok() => value.get().replace('.', ","),
        Err(_) => value.get().to_owned(),
    }
}
