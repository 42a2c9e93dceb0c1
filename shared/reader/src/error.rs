use arrow::error::ArrowError;

use crate::records::MAX_ROW_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("cannot read the input: {0}")]
    Io(#[from] std::io::Error),
    #[error("cannot build rows: {0}")]
    Arrow(#[from] ArrowError),
}

/// Why no row of a file can be taken.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the input is empty; send CSV with at least one row")]
    Empty,
    #[error("the input is {what}, not CSV; {advice}")]
    NotCsv { what: &'static str, advice: &'static str },
    #[error(
        "the header on line {line} is missing the required column {}; it has: {}. If one of these is meant, add its \
         name to the field's `from`",
        missing.join(", "), found.join(", ")
    )]
    MissingColumns { line: u64, missing: Vec<String>, found: Vec<String> },
    #[error(
        "line {line} looks like a header, but names none of the columns {}; it has: {}. Add these names to the \
         fields' `from`, or set `csv: {{header: false}}` if the line is data",
        expected.join(", "), found.join(", ")
    )]
    UnknownHeader { line: u64, expected: Vec<String>, found: Vec<String> },
    #[error("the header on line {line} has two columns for `{field}`; remove or rename one")]
    RepeatedColumn { line: u64, field: String },
    #[error(
        "there is no header, and line {line} has {found} cells where {} are expected, so a column is missing or \
         extra. Send the columns in the order {}, or add a header",
        expected.len(), expected.join(", ")
    )]
    Width { line: u64, found: usize, expected: Vec<String> },
    #[error("the input is one line that starts with a header; `curl -d` removes line ends, so use `--data-binary`")]
    LineEndsRemoved,
    #[error("the row on line {line} is longer than {} MiB; look there for a quote that is never closed", MAX_ROW_BYTES >> 20)]
    RowTooLong { line: u64 },
}
