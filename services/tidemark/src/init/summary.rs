//! Describes how a file was read, so that a wrong guess is seen before anything is loaded.

use anyhow::Result;
use arrow::array::RecordBatch;
use arrow::util::pretty::pretty_format_batches;
use tidemark_formats::export::map_text;
use tidemark_schema::ReadAs;
use tidemark_types::Type;

use super::yaml::{EventTime, PipelineDraft};
use crate::text::escape_controls;

const ROWS_SHOWN: usize = 5;
const COLUMNS_SHOWN: usize = 12;
const CHARACTERS_SHOWN: usize = 30;

/// Describes the file's format, and shows the start of `rows`, the first rows that the draft has accepted.
pub(super) fn reading(read_as: &ReadAs, rows: &RecordBatch) -> Result<String> {
    let mut facts = vec![read_as.format.clone()];
    facts.extend(read_as.encoding.iter().map(|encoding| format!("in {encoding}")));
    facts.extend(
        read_as.delimiter.iter().map(|delimiter| format!("with `{}` between cells", escape_controls(delimiter))),
    );
    match read_as.header_line {
        Some(line) => facts.push(format!("its header on line {line}")),
        None if read_as.delimiter.is_some() => facts.push("without a header".to_owned()),
        None => {}
    }
    let fields = rows.schema_ref().fields().iter().enumerate();
    let user_fields = fields.filter(|(_, field)| !field.name().starts_with('_'));
    let user_columns: Vec<_> = user_fields.map(|(index, _)| index).collect();
    let shown_columns = &user_columns[..user_columns.len().min(COLUMNS_SHOWN)];
    let shown = rows.slice(0, rows.num_rows().min(ROWS_SHOWN)).project(shown_columns)?;
    let table = pretty_format_batches(&[map_text(&shown, shortened)?])?;
    let of_all = if user_columns.len() > COLUMNS_SHOWN {
        format!(", in {COLUMNS_SHOWN} of {} columns", user_columns.len())
    } else {
        String::new()
    };
    Ok(format!("The file was read as {}. Its first rows{of_all}:\n{table}", facts.join(", ")))
}

/// A line for each guess that could well be wrong.
pub(super) fn uncertain_guesses(draft: &PipelineDraft<'_>) -> Vec<String> {
    let mut doubts = draft.schema.doubts.clone();
    for (column, choice) in &draft.columns {
        let name = &column.name;
        if choice.ty == Type::Text
            && let Some(word) = column.odd_one_out()
        {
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
    let mut decimals = Vec::new();
    for (column, choice) in &draft.columns {
        if matches!(choice.ty, Type::Decimal { .. }) && column.is_money_by_looks() {
            decimals.push(format!("`{}`", column.name));
        }
    }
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
    doubts.iter().map(|doubt| format!("Not sure: {}", escape_controls(doubt))).collect()
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(CHARACTERS_SHOWN) {
        Some((end, _)) => format!("{}…", escape_controls(&text[..end])),
        None => escape_controls(text),
    }
}
