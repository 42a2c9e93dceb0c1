//! A receipt, for people.

use std::path::Path;

use tidemark_reader::{Load, RowError, Status};

use crate::text::{count, grouped, inert};

const ERRORS_SHOWN: usize = 5;

pub fn load(path: &Path, load: &Load) -> String {
    let Load { pipeline, stream, receipt, .. } = load;
    let head = format!("{} -> {pipeline}.{stream}:", path.display());
    if receipt.duplicate {
        return inert(&format!("{head} already loaded, as {}; --force loads it again", receipt.load_id));
    }
    if receipt.status == Status::Refused {
        return inert(&format!("{head} refused: {}", receipt.error.as_deref().unwrap_or_default()));
    }
    let filtered =
        if receipt.filtered > 0 { format!(", {} filtered", grouped(receipt.filtered)) } else { String::new() };
    let (received, accepted, rejected) =
        (count(receipt.received, "row"), grouped(receipt.accepted), grouped(receipt.rejected));
    let mut lines = vec![format!("{head} {received}, {accepted} accepted, {rejected} rejected{filtered}")];
    for (what, names) in [("ignored", &receipt.ignored_columns), ("missing", &receipt.missing_columns)] {
        lines.extend((!names.is_empty()).then(|| format!("  {what} columns: {}", names.join(", "))));
    }
    lines.extend(receipt.errors.iter().take(ERRORS_SHOWN).map(error));
    if receipt.errors.len() > ERRORS_SHOWN {
        lines.push(format!("  all of them are in the table {pipeline}.{stream}_rejects"));
    }
    lines.iter().map(|line| inert(line)).collect::<Vec<_>>().join("\n")
}

fn error(RowError { line, column, value, reason }: &RowError) -> String {
    let column = column.as_ref().map(|column| format!("{column} ")).unwrap_or_default();
    let value = value.as_ref().filter(|value| !value.is_empty()).map(|value| format!("`{value}` ")).unwrap_or_default();
    format!("  line {line}: {column}{value}{reason}")
}
