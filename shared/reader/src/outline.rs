//! A file's columns, found without a pipeline to say what to look for.

use std::collections::HashMap;

use indexmap::IndexMap;
use tidemark_pipeline::Dialect;
use tidemark_values::{Parser, Type};

use crate::container::Part;
use crate::json::{self, Framing, Json};
use crate::layout::distinct_names;
use crate::plan::{Syntax, Text};
use crate::sample::{Row, Sample};
use crate::{Input, Options, ReadError, Refusal};

#[derive(Default)]
pub struct Outline {
    /// By the names that `from` knows them by. Without a header, `column 1` and so on.
    pub columns: Vec<String>,
    pub has_header: bool,
    /// These are given where the file has several parts, and then name the one that was taken.
    pub member: Option<String>,
    pub sheet: Option<String>,
    pub records: Option<String>,
    /// The names of the parts that were not taken.
    pub other_parts: Vec<String>,
    /// The columns that the file itself declares as text or as a decimal, which their values would not show.
    pub declared: HashMap<String, Type>,
}

impl Outline {
    /// Of several parts, takes the first of those with the most columns.
    pub fn of(input: &Input, options: &Options) -> Result<Self, ReadError> {
        let parts = Part::all(input, &Dialect::default(), options)?;
        let (mut best, mut failure) = (None::<Self>, None);
        for part in &parts {
            match Self::of_part(part, options) {
                Ok(outline) if best.as_ref().is_none_or(|best| outline.columns.len() > best.columns.len()) => {
                    let is_one_of = |name: fn(&Part) -> Option<&str>| {
                        name(part).filter(|own| parts.iter().any(|other| name(other) != Some(own))).map(str::to_owned)
                    };
                    best = Some(Self {
                        member: is_one_of(|part| part.member.as_deref()),
                        sheet: is_one_of(Part::sheet),
                        other_parts: (parts.iter().filter(|other| !std::ptr::eq(*other, part)))
                            .filter_map(|other| other.sheet().or(other.member.as_deref()).map(str::to_owned))
                            .collect(),
                        declared: part.declared_types(options.limits)?,
                        ..outline
                    });
                }
                outcome => failure = failure.or(outcome.err()),
            }
        }
        best.ok_or(failure.unwrap_or(Refusal::Empty.into()))
    }

    fn of_part(part: &Part, options: &Options) -> Result<Self, ReadError> {
        let (dialect, limits) = (Dialect::default(), options.limits);
        let (text, head) = Text::open(part, &dialect, None, limits)?;
        // The document itself counts only where it has no array of objects, and of those the one with the largest.
        let is_document = |record: &[u8]| record.as_ptr() == head.trim_ascii_start().as_ptr();
        let syntaxes = text.syntaxes(&head, &dialect, &|record| if is_document(record) { 0 } else { record.len() })?;
        let outline = |columns, has_header, records| Self { columns, has_header, records, ..Self::default() };
        if let [syntax @ Syntax::Json(Json { framing, is_keyed: true })] = syntaxes.as_slice() {
            let records = if let Framing::Array { path, .. } = framing {
                Some(path.clone()).filter(|path| !path.is_empty())
            } else {
                None
            };
            return Ok(outline(paths(&text, syntax)?, true, records));
        }
        let samples = Sample::all(&head, syntaxes, &dialect, limits)?;
        // Among equals, the comma comes last: it is the one that also turns up within values.
        let rows = &samples.iter().max_by_key(|sample| regularity(&sample.rows)).ok_or(Refusal::Empty)?.rows;
        let width = usual_width(rows).ok_or(Refusal::Empty)?.0;
        let start = first_of_table(rows, width);
        let (first, rest) = rows[start..].split_first().ok_or(Refusal::Empty)?;
        let is_used = |column: usize| {
            2 * rest.iter().filter(|row| row.cells.get(column).is_some_and(|cell| !cell.is_empty())).count()
                > rest.len()
        };
        if !is_header(first, rest) {
            return Ok(outline(distinct_names(&vec![String::new(); width.max(first.cells.len())]), false, None));
        }
        let names = distinct_names(&first.cells).into_iter().enumerate();
        Ok(outline(
            names
                .filter(|(column, _)| !first.cells[*column].is_empty() || is_used(*column))
                .map(|(_, name)| name)
                .collect(),
            true,
            None,
        ))
    }
}

/// Every path of every record, in the order in which they first appear.
fn paths(text: &Text, syntax: &Syntax) -> Result<Vec<String>, ReadError> {
    let (mut records, mut found) =
        (syntax.records(text.window()?, None, text.limits)?, IndexMap::<String, bool>::new());
    while let Some(record) = records.next(&|_, _| false)? {
        json::leaves(record.raw).into_iter().for_each(|(path, is_null)| *found.entry(path).or_default() |= !is_null);
        if found.len() > text.limits.columns {
            return Err(Refusal::TooManyColumns { line: record.line, limit: text.limits.columns }.into());
        }
    }
    // An object that is null in some records is no column itself.
    let is_parent = |path: &String| {
        found.keys().any(|other| other.strip_prefix(path.as_str()).is_some_and(|rest| rest.starts_with('.')))
    };
    let columns: Vec<_> = found
        .iter()
        .filter(|(path, has_value)| **has_value || !is_parent(path))
        .map(|(path, _)| path.clone())
        .collect();
    if columns.is_empty() { Err(Refusal::Empty.into()) } else { Ok(columns) }
}

/// The commonest number of cells, and how many rows have it.
fn usual_width(rows: &[Row]) -> Option<(usize, usize)> {
    let mut counts = HashMap::<_, usize>::new();
    let is_all_marked = rows.iter().all(|row| row.is_marked);
    rows.iter()
        .filter(|row| is_all_marked || !row.is_marked)
        .for_each(|row| *counts.entry(row.cells.len()).or_default() += 1);
    let unmarked = rows.iter().filter(|row| !row.is_marked).count();
    counts.into_iter().max_by_key(|&(width, count)| {
        (
            6 * count > unmarked && start_of_plain_table(rows, width).is_some(),
            width > 1 && 3 * count > unmarked,
            count,
            width,
        )
    })
}

/// A full row of words, with values in the rows below. In a short bank statement, the lines above it outnumber those.
fn start_of_plain_table(rows: &[Row], width: usize) -> Option<usize> {
    let start = rows.iter().position(|row| row.cells.len() == width)?;
    let (first, rest) = rows[start..].split_first()?;
    let rest = &rest[..rest.iter().take_while(|row| row.cells.len() == width).count()];
    let is_all_words = first.filled() >= 3.max(width.saturating_sub(1)) && !has_values(&rows[start..=start]);
    let is_apart = start == 0 || rows[start - 1].line + 1 < first.line;
    (!first.is_marked && is_all_words && is_apart && has_values(rest)).then_some(start)
}

/// A delimiter is right if it splits the first row of the table like the others. A list in a cell does not.
fn regularity(rows: &[Row]) -> (bool, bool, bool, usize) {
    let (width, count) = usual_width(rows).unwrap_or_default();
    let start = first_of_table(rows, width);
    let has_header = rows[start.min(rows.len())..].split_first().is_some_and(|(first, rest)| is_header(first, rest));
    let is_lone_column =
        has_header && rows.iter().skip(1).all(|row| matches!(&row.cells[..], [cell] if is_value(cell)));
    (
        width > 1 && (start == 0 || has_header),
        width > 1 && has_header,
        is_lone_column,
        if width > 1 { count } else { 0 },
    )
}

/// What comes before are titles and comments.
fn first_of_table(rows: &[Row], width: usize) -> usize {
    let filled = rows.iter().filter(|row| row.cells.len() == width).map(Row::filled).max().unwrap_or(width);
    let is_comment = |(at, row): (usize, &Row)| {
        row.is_marked
            && (row.cells.len() != width
                || rows.get(at + 1).is_some_and(|next| {
                    next.is_marked || is_header(next, &rows[at + 2..]) && has_values(&rows[at + 2..])
                }))
    };
    let first_full =
        || rows.iter().enumerate().position(|(at, row)| 2 * row.filled() > filled && !is_comment((at, row)));
    start_of_plain_table(rows, width).filter(|start| *start > 0).or_else(first_full).unwrap_or(0)
}

fn is_value(cell: &str) -> bool {
    let reads = |parser: Parser| {
        parser.open_styles().into_iter().flatten().any(|style| parser.parse(cell, Some(style)).is_ok())
    };
    [Type::Float, Type::Timestamp].map(Parser::new).into_iter().any(reads)
}

fn has_values(rows: &[Row]) -> bool {
    rows.iter().any(|row| row.cells.iter().any(|cell| is_value(cell)))
}

/// A row is data if it has numbers and dates wherever the others do, unless they are years that count up.
fn is_header(first: &Row, rest: &[Row]) -> bool {
    let is_typed = |column: usize| {
        let cells = || rest.iter().filter_map(|row| row.cells.get(column)).filter(|cell| !cell.is_empty());
        2 * cells().filter(|cell| is_value(cell)).count() > cells().count()
    };
    let is_word = |cell: &String| !["", "NA", "N/A", "-", r"\N", "null"].contains(&cell.as_str()) && !is_value(cell);
    let years: Vec<_> = first.cells.iter().filter_map(|cell| cell.parse::<u16>().ok()).collect();
    let counts_years = years.len() > 1
        && years.is_sorted_by(|one, next| one < next)
        && years.iter().all(|year| (1800..2200).contains(year));
    let has_word_over_values = first.cells.iter().enumerate().any(|(column, cell)| is_word(cell) && is_typed(column));
    counts_years || has_word_over_values || !first.cells.iter().any(|cell| is_value(cell))
}
