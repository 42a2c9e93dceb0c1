//! Showing how a file was read, so that a wrong guess is seen before anything is loaded.

use anyhow::Result;
use arrow::array::RecordBatch;
use arrow::util::pretty::pretty_format_batches;
use tidemark_formats::export::with_text;
use tidemark_schema::ReadAs;
use tidemark_types::Type;

use super::yaml::{Draft, EventTime};
use crate::text::inert;

const ROWS_SHOWN: usize = 5;
const COLUMNS_SHOWN: usize = 12;
const CHARACTERS_SHOWN: usize = 30;

/// `rows` are the first that the draft has accepted.
pub(super) fn reading(read_as: &ReadAs, rows: &RecordBatch) -> Result<String> {
    let mut facts = vec![read_as.format.clone()];
    facts.extend(read_as.encoding.iter().map(|encoding| format!("in {encoding}")));
    facts.extend(read_as.delimiter.iter().map(|delimiter| format!("with `{}` between cells", inert(delimiter))));
    match read_as.header_line {
        Some(line) => facts.push(format!("its header on line {line}")),
        None if read_as.delimiter.is_some() => facts.push("without a header".to_owned()),
        None => {}
    }
    let fields = rows.schema_ref().fields().iter().enumerate();
    let own: Vec<_> = fields.filter(|(_, field)| !field.name().starts_with('_')).map(|(index, _)| index).collect();
    let shown = rows.slice(0, rows.num_rows().min(ROWS_SHOWN)).project(&own[..own.len().min(COLUMNS_SHOWN)])?;
    let table = pretty_format_batches(&[with_text(&shown, shortened)?])?;
    let of_all = if own.len() > COLUMNS_SHOWN {
        format!(", in {COLUMNS_SHOWN} of {} columns", own.len())
    } else {
        String::new()
    };
    Ok(format!("The file was read as {}. Its first rows{of_all}:\n{table}", facts.join(", ")))
}

/// What was guessed, and could well be otherwise.
pub(super) fn doubts(draft: &Draft<'_>) -> Vec<String> {
    let mut doubts = draft.outline.doubts.clone();
    for (column, choice) in &draft.columns {
        let name = &column.name;
        if let Some(word) = column.odd_one_out().filter(|_| choice.ty == Type::Text) {
            doubts.push(format!(
                "`{name}` is text because of `{word}`. If that means no value, add it to the field's `nulls`."
            ));
        }
        if let Some(year) = choice.two_digit_years {
            doubts.push(format!(
                "`{name}` has years of two digits, which `two_digit_years` reads as {year} to {}.",
                year + 99
            ));
        }
    }
    let decimals =
        draft.columns.iter().filter(|(it, choice)| matches!(choice.ty, Type::Decimal { .. }) && it.is_money_by_looks());
    let decimals: Vec<_> = decimals.map(|(column, _)| format!("`{}`", column.name)).collect();
    if !decimals.is_empty() {
        doubts.push(format!(
            "Two digits after the point were taken for money in {}. For a measurement, write `float`.",
            decimals.join(", ")
        ));
    }
    if let Some(EventTime { name, column, clock: Some(clock) }) = draft.event_time() {
        doubts.push(format!(
            "`{}` was taken for the time of day of `{}`, and `{name}` joins them.",
            clock.name, column.name
        ));
    }
    doubts.iter().map(|doubt| format!("Not sure: {}", inert(doubt))).collect()
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(CHARACTERS_SHOWN) {
        Some((end, _)) => format!("{}…", inert(&text[..end])),
        None => inert(text),
    }
}
