//! Turns the receipt of a load into text for the terminal.

use tidemark_schema::{ReadAs, Receipt, RowError, Status};

use crate::text::{count, escape_controls, grouped};

const ERRORS_SHOWN: usize = 5;

/// `what` names the input, usually by its path, and begins the first line: `orders.csv -> shop.orders: 3 rows, …`.
pub fn receipt(what: &str, table: &str, receipt: &Receipt) -> String {
    let head = format!("{what} -> {table}:");
    if receipt.duplicate {
        return escape_controls(&format!("{head} already loaded, as {}; --force loads it again", receipt.load_id));
    }
    let mut lines = match receipt.status {
        Status::Refused => vec![format!("{head} refused: {}", receipt.error.as_deref().unwrap_or_default())],
        _ => vec![format!("{head} {}", counts(receipt))],
    };
    lines.extend(receipt.read_as.iter().filter_map(notable_inferences).map(|read_as| format!("  read as {read_as}")));
    let skipped = receipt.skipped.iter().map(|skipped| skipped.line.to_string()).collect();
    for (what, items) in [
        ("ignored columns", &receipt.ignored_columns),
        ("missing columns", &receipt.missing_columns),
        ("skipped lines", &skipped),
    ] {
        if !items.is_empty() {
            lines.push(format!("  {what}: {}", items.join(", ")));
        }
    }
    lines.extend(receipt.unmatched.iter().map(|(stream, rows)| format!("  {}", rows.describe(stream))));
    lines.extend(receipt.warnings.iter().map(|warning| format!("  warning: {warning}")));
    lines.extend(receipt.errors.iter().take(ERRORS_SHOWN).map(error));
    if receipt.errors.len() > ERRORS_SHOWN && receipt.status != Status::Refused {
        lines.push(format!("  `tidemark rejects list {table}` sums them all up"));
    }
    lines.iter().map(|line| escape_controls(line)).collect::<Vec<_>>().join("\n")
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

/// Describes what was inferred about a file and could have been otherwise. `None` if there is nothing of the kind.
fn notable_inferences(read_as: &ReadAs) -> Option<String> {
    let parts = [("file", &read_as.member), ("sheet", &read_as.sheet), ("array", &read_as.records)];
    let parts = parts.into_iter().filter_map(|(what, name)| Some(format!("the {what} {}", name.as_ref()?)));
    let encoding = read_as.encoding.clone().filter(|encoding| !encoding.starts_with("utf"));
    let dates = read_as.date_order.iter().map(|(column, order)| format!("{column} in the order {order}"));
    let has_other_delimiter = read_as.delimiter.as_deref().is_some_and(|delimiter| delimiter != ",");
    // A decimal point is worth a mention only where a decimal comma was likely, as in a file with `;` between cells.
    let numbers = read_as.decimal.iter().filter(|(_, separator)| *separator != "point" || has_other_delimiter);
    let numbers = numbers.map(|(column, separator)| format!("{column} with a decimal {separator}"));
    let quotes = read_as.quotes.map(|_| "quotes as text".to_owned());
    let inferences: Vec<_> = parts.chain(encoding).chain(quotes).chain(dates).chain(numbers).collect();
    (!inferences.is_empty()).then(|| inferences.join(", "))
}

pub fn error(error: &RowError) -> String {
    format!("  {error}")
}
