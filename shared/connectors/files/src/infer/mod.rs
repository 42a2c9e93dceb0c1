//! Takes a file and infers its columns, without a pipeline to say what to look for.

mod keys;
mod table;

use std::collections::HashMap;

use tidemark_plan::Dialect;
use tidemark_types::Type;

use crate::container::Part;
use crate::plan::{Text, candidate_syntaxes};
use crate::sample::Sample;
use crate::{Input, Options, ReadError, Refusal};

#[derive(Default)]
pub struct InferredSchema {
    /// The columns, by the names that `from` knows them by. Without a header, `column 1` and so on.
    pub columns: Vec<String>,
    pub has_header: bool,
    /// Whether lines above the header could pass for data.
    pub has_preamble: bool,
    /// How many rows below the names belong to the header too, as one of units does.
    pub further_header_rows: usize,
    pub delimiter: Option<char>,
    /// A sentence for the user about each guess, most with the setting that overrides it.
    pub doubts: Vec<String>,
    /// `member`, `sheet` and `records` are set where the file has several parts, and name the part that was taken.
    pub member: Option<String>,
    pub sheet: Option<String>,
    pub records: Option<String>,
    /// The names of the parts that were not taken.
    pub other_parts: Vec<String>,
    /// The columns that a Parquet or Avro schema declares as text or as a decimal. Their values alone would mislead:
    /// the text `1234` looks like a number.
    pub declared: HashMap<String, Type>,
}

impl InferredSchema {
    /// Infers the schema of a file. Of several parts, takes the first of those with the most columns.
    pub fn of(input: &Input, options: &Options) -> Result<Self, ReadError> {
        let parts = Part::all(input, &Dialect::default(), options)?;
        let mut best: Option<Self> = None;
        let mut failure = None;
        for part in &parts {
            match Self::of_part(part, options) {
                Ok(schema) if best.as_ref().is_none_or(|best| schema.columns.len() > best.columns.len()) => {
                    let name_if_ambiguous = |name: fn(&Part) -> Option<&str>| {
                        name(part)
                            .filter(|taken| parts.iter().any(|other| name(other) != Some(taken)))
                            .map(str::to_owned)
                    };
                    let others = parts.iter().filter(|other| !std::ptr::eq(*other, part));
                    best = Some(Self {
                        member: name_if_ambiguous(|part| part.member.as_deref()),
                        sheet: name_if_ambiguous(Part::sheet),
                        other_parts: others
                            .filter_map(|other| other.sheet().or(other.member.as_deref()).map(str::to_owned))
                            .collect(),
                        declared: part.declared_types(options.limits)?,
                        ..schema
                    });
                }
                outcome => failure = failure.or(outcome.err()),
            }
        }
        best.ok_or(failure.unwrap_or(Refusal::Empty.into()))
    }

    fn of_part(part: &Part, options: &Options) -> Result<Self, ReadError> {
        let limits = options.limits;
        if part.is_typed() {
            return Ok(Self { columns: keys::of_batches(part, limits)?, has_header: true, ..Self::default() });
        }
        // As with `header: true`, the header may be far down.
        let dialect = Dialect { header: Some(true), ..Dialect::default() };
        let (text, head) = Text::open(part, &dialect, None, limits)?;
        match text.as_json(&head, None, &|object| keys::fit(&head, object))? {
            Some(located) if located.json.is_keyed => keys::of_json(&text, &head, located),
            located => {
                let syntaxes = candidate_syntaxes(located.map(|located| located.json), &head, &dialect);
                let samples = Sample::all(&head, syntaxes, &dialect, limits)?;
                Ok(table::infer_schema(samples).ok_or(Refusal::Empty)?)
            }
        }
    }
}
