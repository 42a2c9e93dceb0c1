//! A receipt, for people.

use tidemark_schema::{ReadAs, Receipt, RowError, Status};

use crate::text::{count, grouped, inert};

const SHOWN: usize = 5;

pub fn receipt(what: &str, table: &str, receipt: &Receipt) -> String {
    let head = format!("{what} -> {table}:");
    if receipt.duplicate {
        return inert(&format!("{head} already loaded, as {}; --force loads it again", receipt.load_id));
    }
    let mut lines = match receipt.status {
        Status::Refused => vec![format!("{head} refused: {}", receipt.error.as_deref().unwrap_or_default())],
        _ => vec![format!("{head} {}", counts(receipt))],
    };
    lines.extend(receipt.read_as.iter().filter_map(surprises).map(|found| format!("  read as {found}")));
    let skipped = receipt.skipped.iter().map(|skipped| skipped.line.to_string()).collect();
    for (what, items) in [
        ("ignored columns", &receipt.ignored_columns),
        ("missing columns", &receipt.missing_columns),
        ("skipped lines", &skipped),
    ] {
        lines.extend((!items.is_empty()).then(|| format!("  {what}: {}", items.join(", "))));
    }
    lines.extend(receipt.unmatched.iter().map(|(stream, rows)| format!("  {}", rows.describe(stream))));
    lines.extend(receipt.warnings.iter().map(|warning| format!("  warning: {warning}")));
    lines.extend(receipt.errors.iter().take(SHOWN).map(error));
    if receipt.errors.len() > SHOWN && receipt.status != Status::Refused {
        lines.push(format!("  `tidemark rejects list {table}` sums them all up"));
    }
    lines.iter().map(|line| inert(line)).collect::<Vec<_>>().join("\n")
}

fn counts(receipt: &Receipt) -> String {
    let filtered =
        if receipt.filtered > 0 { format!(", {} filtered", grouped(receipt.filtered)) } else { String::new() };
    format!(
        "{}, {} accepted, {} rejected{filtered}",
        count(receipt.received, "row"),
        grouped(receipt.accepted),
        grouped(receipt.rejected)
    )
}

/// What was inferred about a file, as far as it could have been otherwise.
fn surprises(found: &ReadAs) -> Option<String> {
    let parts = [("file", &found.member), ("sheet", &found.sheet), ("array", &found.records)];
    let parts = parts.into_iter().filter_map(|(what, name)| Some(format!("the {what} {}", name.as_ref()?)));
    let encoding = found.encoding.clone().filter(|encoding| !encoding.starts_with("utf"));
    let dates = found.date_order.iter().map(|(column, order)| format!("{column} in the order {order}"));
    let numbers = found
        .decimal
        .iter()
        .filter(|(_, mark)| *mark != "point" || found.delimiter.as_deref().is_some_and(|own| own != ","));
    let numbers = numbers.map(|(column, mark)| format!("{column} with a decimal {mark}"));
    let all: Vec<_> = parts
        .chain(encoding)
        .chain(found.quotes.map(|_| "quotes as text".to_owned()))
        .chain(dates)
        .chain(numbers)
        .collect();
    (!all.is_empty()).then(|| all.join(", "))
}

pub fn error(error: &RowError) -> String {
    format!("  {error}")
}
